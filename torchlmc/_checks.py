"""Checks of arguments. Each error names the argument, its value and what is wanted."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor


def positive(name: str, value: Any, *, or_zero: bool = False) -> Any:
    """Return a finite number above zero as a float, or a tensor of such numbers as it is."""
    wanted = "zero or positive" if or_zero else "positive"
    if isinstance(value, Tensor):
        if value.is_meta:
            return value
        bad = ~(value.isfinite() & (value >= 0 if or_zero else value > 0))
        if bad.any():
            raise ValueError(f"{name} must be finite and {wanted}, but holds {value[bad][0]:g}")
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a {wanted} number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be finite and {wanted}, not {value}")
    return number


def fraction(name: str, value: Any, *, or_one: bool = False) -> float:
    """Return a number in [0, 1), or in [0, 1]."""
    number = float(positive(name, value, or_zero=True))
    if number > 1 or (number == 1 and not or_one):
        raise ValueError(f"{name} must be {'at most' if or_one else 'below'} 1, not {value}")
    return number


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """Return one of `options`."""
    if not any(type(value) is type(option) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def real_or_complex_tensor(name: str, value: Any) -> Tensor:
    """Return a floating or complex tensor. Python numbers keep their double precision."""
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be a tensor or an array of numbers, not {value!r:.80}")
        # torch takes neither foreign byte orders nor negative strides nor read-only memory.
        value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    is_inexact = value.is_floating_point() or value.is_complex()
    return value if is_inexact else value.to(torch.get_default_dtype())


def real_tensor(name: str, value: Any) -> Tensor:
    """Return a floating tensor."""
    if (value := real_or_complex_tensor(name, value)).is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    return value


def finite(name: str, value: Tensor, remedy: str = "replace such values") -> Tensor:
    """Return a tensor that holds no NaN or infinity."""
    if not value.is_meta and not value.isfinite().all():
        bad = ~value.isfinite()
        where = tuple(bad.nonzero()[0].tolist())
        found = "NaN" if value[where].isnan() else "an infinite value"
        raise ValueError(f"{name} has {found} at {where} ({int(bad.sum())} not finite); {remedy}")
    return value
