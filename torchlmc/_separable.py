"""Whether a kernel is an outer product of lines, and so can be applied one axis at a time."""

import functools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# The limit for a non-separable kernel. With more taps, the FFT is faster than a direct sum.
MOST_DIRECT_TAPS = 400


def lines(taps: NDArray[Any]) -> list[NDArray[Any]] | None:
    """A 1-D filter per axis whose outer product equals `taps` up to rounding, or else None."""
    peak = np.unravel_index(np.abs(taps).argmax(), taps.shape)
    first, *others = (taps[(*peak[:n], slice(None), *peak[n + 1 :])] for n in range(taps.ndim))
    found = [first.copy(), *(line / (taps[peak] or 1) for line in others)]
    error = np.abs(functools.reduce(np.multiply.outer, found) - taps).max()
    return found if error <= 4 * len(others) * np.finfo(taps.dtype).eps * abs(taps[peak]) else None


def factors(taps: Tensor) -> list[Tensor]:
    """The filters for a direct sum: the `lines`, else just the taps; none if the FFT is used.

    This reads the taps back from their device.
    """
    if (found := lines(taps.numpy(force=True))) is not None:
        return [torch.from_numpy(line).to(taps.device) for line in found]
    return whole(taps)


def whole(taps: Tensor) -> list[Tensor]:
    """`factors`, without reading the taps."""
    return [taps] if taps.numel() <= MOST_DIRECT_TAPS else []
