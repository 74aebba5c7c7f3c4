"""Packs arrays for `viewer/data.js`, as integers that are deflated and encoded in base 64.

Each value is stored as an integer multiple of a power of ten. The page therefore shows exactly the
digits that were rounded here, which agree with the result files.
"""

import base64
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MOST_NAMES = 2**16
# A value with no error bar keeps `_PLAIN_DIGITS` significant digits.
_PLAIN_DIGITS, _MOST_DIGITS = 5, 14


def packed(numbers: Tensor) -> dict[str, Any]:
    """Pack integers or NaNs. Bytes of equal significance are grouped, which compresses better."""
    numbers = numbers.double().nan_to_num(torch.nan, torch.nan, torch.nan).flatten()
    # The code 0 means NaN, and the codes 1, 2, 3, ... mean 0, -1, 1, ... (zigzag encoding).
    codes = numbers.abs().mul_(2).add_(numbers >= 0).nan_to_num_(0).numpy().astype("<u8")
    count = max((int(codes.max()).bit_length() + 7) // 8, 1)
    planes = codes.view(np.uint8).reshape(-1, 8)[:, :count].T
    return {"codes": base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode(), "bytes": count}


def last_digits(mean: Tensor, std: Tensor) -> Tensor:
    """The power of ten to round each value to, which keeps two digits of its error bar."""
    size, error = (part.double().abs().log10_().floor_() for part in (mean, std))
    powers = torch.where(error.isfinite(), error - 1, size + 1 - _PLAIN_DIGITS)
    return powers.fmax(size + 1 - _MOST_DIGITS).nan_to_num_(0, 0, 0).clamp_(-300, 300)


def in_units(values: Tensor, powers: Tensor) -> Tensor:
    """Round values to integers in units of `10**powers`."""
    return (values.double() * 10.0**-powers).round_().clamp_(-(10**_MOST_DIGITS), 10**_MOST_DIGITS)


def ranked(labels: Tensor) -> tuple[Tensor, list[str]]:
    """Replace labels by their ranks, and list each rank's label unless there are too many."""
    distinct, ranks = labels.unique(return_inverse=True)
    if distinct[0] > 0:
        distinct, ranks = torch.cat((0 * distinct[:1], distinct)), ranks + 1
    return ranks, [*map(str, distinct.tolist())] if len(distinct) <= _MOST_NAMES else []
