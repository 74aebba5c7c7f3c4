"""Blurs a stack on the CPU, by FFTs within planes, which fit the cache, and a direct sum in z."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ... import _fast

_BLOCK = 256  # It must equal `BLOCK` in `_kernels/planes.py`.
_VALUES_AT_ONCE = 2**19


class PlanewiseFilter:
    """out[i] = sum over j of taps[j] x[i + j - before], with x zero beyond its ends.

    Args:
        sizes, out_sizes: The shapes of x and of the result.
    """

    def __init__(
        self, taps: Tensor, before: Sequence[int], sizes: Sequence[int], out_sizes: Sequence[int]
    ) -> None:
        self._first, self._out_sizes = -before[0], tuple(out_sizes)
        axes = zip(taps.shape[1:], before[1:], sizes[1:], out_sizes[1:], strict=True)
        self._grid = [_fast_length(max(n + b, m + k - 1 - b, k, n, m)) for k, b, n, m in axes]
        more = (0, self._grid[1] - taps.shape[2], 0, self._grid[0] - taps.shape[1])
        moved = functional.pad(taps, more).roll([-b for b in before[1:]], (1, 2))
        spectra = torch.fft.rfft2(moved).conj().resolve_conj()
        self._half, self._floats = spectra.shape[1:], 2 * spectra[0].numel()
        self._blocks = math.ceil(self._floats / _BLOCK)
        parts = torch.view_as_real(spectra).flatten(1, 2).repeat_interleave(2, 1)
        parts = functional.pad(parts, (0, 0, 0, self._blocks * _BLOCK - self._floats))
        self._taps = parts.unflatten(1, (-1, _BLOCK)).permute(1, 0, 3, 2).flatten(1).contiguous()
        self._at_once = max(_VALUES_AT_ONCE // math.prod(self._grid), 2)

    def __call__(self, x: Tensor, out: Tensor, scale: float) -> None:
        """Filter one stack, and write the result times `scale` to `out`."""
        spectra, summed = self._rows(len(x), x), self._rows(min(self._at_once, len(out)), x)
        for planes, rows in zip(x.split(self._at_once), spectra.split(self._at_once), strict=True):
            self._as_spectra(rows).copy_(torch.fft.rfft2(planes, self._grid))
        scale, (height, width) = scale / math.prod(self._grid), self._out_sizes[1:]
        for number, target in enumerate(out.split(self._at_once)):
            rows, first = summed[: len(target)], self._first + number * self._at_once
            _fast.run("planes.convolve", rows.numel(), spectra, self._taps, rows, first)
            planes = torch.fft.irfft2(self._as_spectra(rows), self._grid, norm="forward")
            torch.mul(planes[:, :height, :width], scale, out=target)

    def _rows(self, count: int, like: Tensor) -> Tensor:
        rows = like.new_empty(count, self._blocks * _BLOCK)
        rows[:, self._floats :] = 0
        return rows

    def _as_spectra(self, rows: Tensor) -> Tensor:
        return torch.view_as_complex(rows[:, : self._floats].unflatten(1, (*self._half, 2)))


def _fast_length(least: int) -> int:
    """The next multiple of 4 with no prime factor above 7."""
    lengths = itertools.count(4 * math.ceil(least / 4), 4)
    return next(n for n in lengths if pow(2 * 3 * 5 * 7, n.bit_length(), n) == 0)
