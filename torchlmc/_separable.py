"""Whether a kernel is an outer product of lines, and so can be applied one axis at a time."""

import functools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

MOST_DIRECT_TAPS = 400  # of a kernel that is not separable; with more, the FFT beats a direct sum


def lines(taps: NDArray[Any]) -> list[NDArray[Any]] | None:
    """A line for each axis, whose outer product is `taps` to their rounding; or else None."""
    peak = np.unravel_index(np.abs(taps).argmax(), taps.shape)
    first, *others = (taps[(*peak[:n], slice(None), *peak[n + 1 :])] for n in range(taps.ndim))
    found = [first.copy(), *(line / (taps[peak] or 1) for line in others)]
    error = np.abs(functools.reduce(np.multiply.outer, found) - taps).max()
    return found if error <= 4 * len(others) * np.finfo(taps.dtype).eps * abs(taps[peak]) else None


def factors(taps: Tensor) -> list[Tensor]:
    """What a direct sum should use: the `lines`, else the taps alone, and nothing for the FFT.

    This reads the taps back from their device.
    """
    if (found := lines(taps.numpy(force=True))) is not None:
        return [torch.from_numpy(line).to(taps.device) for line in found]
    return whole(taps)


def whole(taps: Tensor) -> list[Tensor]:
    """`factors`, without reading the taps."""
    return [taps] if taps.numel() <= MOST_DIRECT_TAPS else []
