"""Convolution in two or three axes by the FFT, and the choice between it and a direct sum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _fast, _separable
from ...linops import Blur, LinearOperator
from ..model import AxisPadding, axis_padding
from ._planewise import PlanewiseFilter

# The FFT is faster than a direct sum for a non-separable kernel with more taps than this.
_MOST_DIRECT_TAPS = 150
# Margins are reduced only if the scene would exceed both this size and this multiple of the frame.
_MOST_VALUES, _MOST_GROWTH = 600_000, 2.5
_LEAST_MARGIN = 6
_PADDING: dict[str, Any] = {"circular": "wrap", "reflect": "reflect"}

Margins = Sequence[tuple[int, int]]


def reaches(kernel_shape: Sequence[int]) -> Margins:
    """How many scene pixels before and after a data pixel contribute to it, along each axis."""
    return [((side - 1) // 2, side // 2) for side in kernel_shape]


def margins_for(kernel_shape: Sequence[int], frame: Sequence[int], boundary: str) -> Margins:
    """How far the scene extends beyond the frame: the PSF's full reach, if that is affordable."""
    most = max(_MOST_VALUES, _MOST_GROWTH * math.prod(frame))
    widest = max(kernel_shape) if boundary == "valid" else 0
    while True:
        margins = [(min(a, widest), min(b, widest)) for a, b in reaches(kernel_shape)]
        size = math.prod(n + a + b for n, (a, b) in zip(frame, margins, strict=True))
        if size <= most or widest <= _LEAST_MARGIN:
            return margins
        widest -= 1


def blur_for(kernel: Tensor, frame: Sequence[int], boundary: str) -> LinearOperator:
    """The operator that takes a scene, with any margin, to a frame of this size."""
    margins = margins_for(kernel.shape, frame, boundary)
    fits = all(side <= size for side, size in zip(kernel.shape, frame, strict=True))
    whole = boundary != "valid" or margins == reaches(kernel.shape)
    if kernel.ndim == 2 and fits and whole:
        strengths = torch.linalg.svdvals(kernel)
        if kernel.numel() <= _MOST_DIRECT_TAPS or strengths[1:].sum() < 1e-12 * strengths[0]:
            return Blur(kernel, boundary)
    return FourierBlur(kernel, frame, margins, boundary)


class FourierBlur(LinearOperator):
    """`Blur` for any number of axes, between a scene and a frame of fixed sizes.

    Under the boundaries `valid` and `zero`, the scene is zero beyond the `margins`.
    """

    kernel: Tensor

    def __init__(
        self, kernel: Tensor, frame: Sequence[int], margins: Margins, boundary: str
    ) -> None:
        from scipy.fft import next_fast_len

        super().__init__()
        self.hold_constant("kernel", kernel)
        self.boundary, self.margins, self._axes = boundary, margins, tuple(range(-kernel.ndim, 0))
        self._scene = [n + a + b for n, (a, b) in zip(frame, margins, strict=True)]
        if boundary in _PADDING:
            margins = reaches(kernel.shape)
        self._frame, self._size, self._window, taps = list(frame), [], [], []
        self._centres = []
        for n, (before, after), side in zip(frame, margins, kernel.shape, strict=True):
            # Drop the taps that connect no pixel of the scene to a pixel of the frame.
            first, last = max(side // 2 - (n + after - 1), 0), min(side // 2 + n + before, side)
            ahead, behind = side // 2 - first, last - 1 - side // 2
            length = n + max(before + ahead, after + behind, before + after)
            self._size.append(2 * next_fast_len((max(length, last - first) + 1) // 2, real=True))
            self._window.append(slice(n + before + after))
            self._centres.append(ahead + before)
            taps.append(slice(first, last))
        self._taps = tuple(taps)
        self._spectra: dict[Any, tuple[Tensor, Tensor]] = {}
        self._planewise: dict[Any, PlanewiseFilter] = {}
        self._factors: dict[Any, list[Tensor]] = {}

    def _paddings(self, x: Tensor) -> list[tuple[int, AxisPadding]]:
        """Each axis with its padding, under a boundary that repeats the scene."""
        if self.boundary not in _PADDING:
            return []
        sides = zip(self._axes, self._frame, reaches(self.kernel.shape), strict=True)
        mode = _PADDING[self.boundary]
        return [(axis, axis_padding(n, *reach, mode, x.device)) for axis, n, reach in sides]

    def _spectrum(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The transfer functions of the blur and its adjoint, with the frame at the origin."""
        if (key := (x.device, x.dtype)) not in self._spectra:
            taps = self.kernel.detach().cpu().numpy()[self._taps]
            padded = np.pad(taps, [(0, n - k) for n, k in zip(self._size, taps.shape, strict=True)])
            moved = np.roll(padded, [-centre for centre in self._centres], self._axes)
            spectrum = torch.from_numpy(np.fft.rfftn(moved)).to(x.dtype.to_complex()).to(x.device)
            self._spectra[key] = spectrum, spectrum.conj().resolve_conj()
        return self._spectra[key]

    def _filtered(self, x: Tensor, spectrum: Tensor) -> Tensor:
        product = torch.fft.rfftn(x, self._size, self._axes).mul_(spectrum)
        return torch.fft.irfftn(product, self._size, self._axes)

    def _is_planewise(self, x: Tensor) -> bool:
        return self.kernel.ndim == 3 and self.boundary not in _PADDING and _fast.usable(x)

    def _correlated_with(self, x: Tensor, adjoint: bool) -> Tensor:
        """The taps that express the blur or its adjoint as a zero-padded correlation."""
        taps = self.kernel.detach()[self._taps].to(x)
        return taps if adjoint else taps.flip(self._axes)

    def _before(self, adjoint: bool) -> list[int]:
        """How many of the correlation's taps lie before a pixel, along each axis."""
        lengths = (part.stop - part.start for part in self._taps)
        pairs = zip(lengths, self._centres, strict=True)
        return self._centres if adjoint else [length - 1 - centre for length, centre in pairs]

    def _direct_factors(self, x: Tensor, offset: Tensor | None, adjoint: bool) -> list[Tensor]:
        """The kernel's factors for Triton's direct sum; empty if that cannot run or is slower."""
        if self.boundary in _PADDING or not _CORRELATE.takes(x, offset):
            return []
        if (key := (adjoint, x.device)) not in self._factors:
            self._factors[key] = _separable.factors(self._correlated_with(x, adjoint))
        return self._factors[key]

    def _by_planes(self, x: Tensor, scale: float, adjoint: bool, out: Tensor | None) -> Tensor:
        sizes = (self._frame, self._scene) if adjoint else (self._scene, self._frame)
        if (key := (adjoint, x.dtype)) not in self._planewise:
            taps = self._correlated_with(x, adjoint)
            self._planewise[key] = PlanewiseFilter(taps, self._before(adjoint), *sizes)
        shape = (*x.shape[:-3], *sizes[1])
        out = x.new_empty(shape) if out is None or not out.is_contiguous() else out
        for stack, target in zip(x.reshape(-1, *sizes[0]), out.view(-1, *sizes[1]), strict=True):
            self._planewise[key](stack, target, scale)
        return out

    def affine(
        self,
        x: Tensor,
        scale: float,
        offset: Tensor | None = None,
        offset_scale: float = 1.0,
        *,
        adjoint: bool = False,
        out: Tensor | None = None,
    ) -> Tensor:
        if factors := self._direct_factors(x, offset, adjoint):
            plan = factors, self._before(adjoint), self._scene if adjoint else self._frame, "zero"
            return _CORRELATE(x, *plan, scale, offset, offset_scale, out)
        if not self._is_planewise(x):
            return super().affine(x, scale, offset, offset_scale, adjoint=adjoint)
        result = self._by_planes(x, scale, adjoint, None if out is offset else out)
        return result if offset is None else result.add_(offset, alpha=offset_scale)

    def forward(self, x: Tensor) -> Tensor:
        if self._is_planewise(x) or self._direct_factors(x, None, False):
            return self.affine(x, 1.0)
        for axis, padding in self._paddings(x):
            x = padding.pad(x, axis)
        frame: Any = (..., *map(slice, self._frame))
        return self._filtered(x, self._spectrum(x)[0])[frame]

    def adjoint(self, y: Tensor) -> Tensor:
        if self._is_planewise(y) or self._direct_factors(y, None, True):
            return self.affine(y, 1.0, adjoint=True)
        window: Any = (..., *self._window)
        x = self._filtered(y, self._spectrum(y)[1])[window]
        for axis, padding in self._paddings(x):
            x = padding.fold(x, axis)
        return x

    def norm_bound(self, x: Tensor) -> float:
        if self.boundary in _PADDING:
            return super().norm_bound(x)
        return float(self.kernel.abs().sum())


def _trial(x: Tensor) -> list[Tensor]:
    rough, line = x[0, :2, :3, :4], x[0, 0, 0, :3].exp()
    kernels = rough, line[:, None, None] * line[:, None] * line
    scene, frame, margins = x[..., :9, :], (2, 7, x.shape[-1]), [(1, 0), (1, 1), (0, 0)]
    return [FourierBlur(kernel, frame, margins, "valid")(scene) for kernel in kernels]


_CORRELATE = _fast.Triton("blur.correlate", _trial)
