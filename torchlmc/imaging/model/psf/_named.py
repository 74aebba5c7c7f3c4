"""PSFs that are given by name."""

import contextlib
import functools
import math
from pathlib import Path

import torch
from torch import Tensor

from .... import _checks

_LARGEST = 4096
_MOST_VALUES = 2**25


def _box(text: str) -> Tensor:
    side = _checks.count("side", int(text))
    return torch.full((min(side, _LARGEST + 1),), 1 / side, dtype=torch.float64)


def _gaussian(text: str) -> Tensor:
    std = _checks.positive("std", float(text))
    reach = min(math.ceil(4 * std), _LARGEST)
    profile = (torch.arange(-reach, reach + 1, dtype=torch.float64) / std).square().div(-2).exp()
    return profile / profile.sum()


_PROFILES = {"box": (_box, _LARGEST), "gaussian": (_gaussian, _LARGEST + 1)}


def named_kernel(text: str) -> Tensor | None:
    """The kernel of a name such as `gaussian:1.5` or `gaussian:3,1,1`; None if it is a path."""
    kind, _, numbers = text.partition(":")
    if kind not in _PROFILES or Path(text).exists():
        return None
    (profile, longest), sizes = _PROFILES[kind], numbers.split(",")
    with contextlib.suppress(ValueError):
        profiles = [profile(size) for size in (sizes * 2 if len(sizes) == 1 else sizes)]
        sides = [len(profile) for profile in profiles]
        # Two numbers could be one with a decimal comma.
        if len(sizes) in (1, 3) and max(sides) <= longest and math.prod(sides) <= _MOST_VALUES:
            return functools.reduce(lambda a, b: a[..., None] * b, profiles)
    raise ValueError(
        f"{text} is no PSF; give box:SIDE with a whole side of 1 to {_LARGEST}, or gaussian:STD "
        f"with a positive STD of up to {_LARGEST // 8}, or for a stack three numbers, as Z,Y,X"
    )
