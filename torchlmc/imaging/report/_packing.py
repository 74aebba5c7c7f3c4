"""Arrays as text that `viewer/data.js` unpacks: whole numbers, deflated, in base 64.

A value is stored as a whole number of a power of ten. The page then shows the very digits that were
rounded here, and they agree with the result's files.
"""

import base64
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MOST_NAMES = 2**16
_PLAIN_DIGITS, _MOST_DIGITS = 5, 14  # A value with no error bar has the first number of digits.


def packed(numbers: Tensor) -> dict[str, Any]:
    """Whole numbers or NaN. All their lowest bytes come first, since those deflate better apart."""
    numbers = numbers.double().nan_to_num(torch.nan, torch.nan, torch.nan).flatten()
    # The code 0 is NaN, and 1, 2, 3 and so on are 0, -1, 1 and so on.
    codes = numbers.abs().mul_(2).add_(numbers >= 0).nan_to_num_(0).numpy().astype("<u8")
    count = max((int(codes.max()).bit_length() + 7) // 8, 1)
    planes = codes.view(np.uint8).reshape(-1, 8)[:, :count].T
    return {"codes": base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode(), "bytes": count}


def last_digits(mean: Tensor, std: Tensor) -> Tensor:
    """The power of ten at which each value ends: that of its error bar's second digit."""
    size, error = (part.double().abs().log10_().floor_() for part in (mean, std))
    powers = torch.where(error.isfinite(), error - 1, size + 1 - _PLAIN_DIGITS)
    return powers.fmax(size + 1 - _MOST_DIGITS).nan_to_num_(0, 0, 0).clamp_(-300, 300)


def in_units(values: Tensor, powers: Tensor) -> Tensor:
    """As whole numbers of those powers of ten."""
    return (values.double() * 10.0**-powers).round_().clamp_(-(10**_MOST_DIGITS), 10**_MOST_DIGITS)


def ranked(labels: Tensor) -> tuple[Tensor, list[str]]:
    """Labels by their rank, and the name of each rank. Too many labels get no names."""
    distinct, ranks = labels.unique(return_inverse=True)
    if distinct[0] > 0:
        distinct, ranks = torch.cat((0 * distinct[:1], distinct)), ranks + 1
    return ranks, [*map(str, distinct.tolist())] if len(distinct) <= _MOST_NAMES else []
