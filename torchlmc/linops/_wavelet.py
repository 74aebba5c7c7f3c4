"""Orthogonal wavelet transforms, with a periodic boundary."""

import functools
import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _checks, _fast, _precision
from ._base import by_parts, with_adjoint
from ._simple import KnownNorm

_MOMENTS = {"haar": 1} | {f"db{moments}": moments for moments in range(2, 9)}


class Wavelet(KnownNorm):
    """The orthogonal, periodic wavelet transform of the last `dims` axes. `.T` is its inverse.

    The coefficients are those of PyWavelets' `wavedecn` with `mode="periodization"`, packed in the
    shape of the input as by its `coeffs_to_array`: the coarsest approximation comes first.

    Args:
        name: `"haar"`, or Daubechies' `"db2"` to `"db8"`.
        levels: How often to halve each axis, whose length must be a multiple of 2**levels.
        dims: 1 for signals, 2 for images, 3 for stacks.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Wavelet("haar", 2, dims=1)(torch.tensor([1.0, 1, 3, 3])).round(decimals=3).abs()
        tensor([4., 2., 0., 0.])
    """

    is_orthogonal = True

    def __init__(self, name: str, levels: int, dims: int = 2) -> None:
        super().__init__()
        self.name = _checks.choice("name", name, _MOMENTS)
        self.levels, self.dims = _checks.count("levels", levels), _checks.count("dims", dims)
        # It is no buffer, so that `to` cannot round it or send float64 to a device that has none.
        self._filters = torch.tensor(_filters(_MOMENTS[name]), device="cpu")

    def forward(self, x: Tensor) -> Tensor:
        return with_adjoint(self._transform, x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return with_adjoint(self._transform, y, True)

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        sides, multiple = x.shape[-self.dims :], 2**self.levels
        if len(sides) < self.dims or any(side % multiple for side in sides):
            raise ValueError(
                f"{self.levels} levels need {self.dims} last axes whose lengths are multiples of "
                f"{multiple}, not the shape {tuple(x.shape)}; crop or pad it, or take fewer levels"
            )
        if x.is_complex():
            return by_parts(lambda parts: self._in_place(parts.contiguous(), inverse), x)
        if not x.is_floating_point():
            raise ValueError(f"Wavelet needs floating-point values, not {x.dtype}")
        return self._in_place(x.clone(memory_format=torch.contiguous_format), inverse)

    def _in_place(self, x: Tensor, inverse: bool) -> Tensor:
        sides = x.shape[-self.dims :]
        filters = self.constant_like("_filters", x)
        for level in reversed(range(self.levels)) if inverse else range(self.levels):
            if self.dims == 2 and _fast.usable(x):
                name, size = "merge" if inverse else "split", [side >> level for side in sides]
                work = x.numel() >> 2 * level
                _fast.run(f"wavelet.{name}", work, _fast.images(x), filters, *size)
                continue
            index: Any = (..., *(slice(side >> level) for side in sides))
            corner = band = x[index]
            for _ in sides:
                band = (_merge if inverse else _split)(band, filters).movedim(-1, -self.dims)
            corner.copy_(band)
        return x


def _windows(x: Tensor, start: int, size: int) -> Tensor:
    """Windows of a periodic last axis, two entries apart. The first begins at `start`."""
    length = x.shape[-1]
    start %= length
    repeated = torch.cat([x] * math.ceil((start + length + size - 2) / length), -1)
    return repeated[..., start : start + length + size - 2].unfold(-1, size, 2)


def _split(x: Tensor, filters: Tensor) -> Tensor:
    """One level along the last axis: the approximation, and then the detail."""
    taps = filters.shape[1]
    return _precision.product(_windows(x, 1 - taps // 2, taps), filters.T).mT.flatten(-2)


def _merge(x: Tensor, filters: Tensor) -> Tensor:
    """The inverse of `_split`."""
    taps = filters.shape[1]
    pairs = x.unflatten(-1, (2, -1)).mT.flatten(-2)
    # Each even or odd output takes every other tap of both filters, in reverse.
    phases = filters.unflatten(1, (-1, 2)).flip(1).transpose(0, 1).reshape(taps, 2)
    merged = _precision.product(_windows(pairs, 2 - taps, taps), phases).flatten(-2)
    return merged.roll(1 - taps // 2, -1)


@functools.cache
def _filters(moments: int) -> NDArray[np.float64]:
    """Daubechies' low-pass and high-pass filters, by her spectral factorisation."""
    ys = np.roots([math.comb(moments - 1 + k, k) for k in reversed(range(moments))])
    # Each root y = (2 - z - 1 / z) / 4 has two z, and the one inside the unit circle is kept.
    zeros = [min(np.roots([1, 4 * y - 2, 1]), key=abs) for y in ys]
    low = np.poly([-1.0] * moments + zeros).real
    low *= math.sqrt(2) / low.sum()
    return np.stack((low, low[::-1] * (-1.0) ** np.arange(len(low))))
