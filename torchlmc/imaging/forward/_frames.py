"""Several frames of one scene, each with its own PSF, noise and shift, as one measurement."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from ...linops import LinearOperator
from ..model import Observation, filled
from ..model.psf import transfer
from ._base import Window
from ._operator import EncodedObservation, Operator
from ._scanner import Scanner, scanner_for

_FINE = 20  # Shifts are rounded to 1 / _FINE of a pixel.


class _FrameBlurs(LinearOperator):
    """Maps a scene to frames (count, Y, X), each divided by its noise level in `sigmas`.

    Attributes:
        gain, sky: The gain and background of each later frame, relative to the first frame.
    """

    input_shape: tuple[int, ...]

    def __init__(self, kernels: Sequence[Tensor], shifts: Array, sigmas: Tensor) -> None:
        from scipy.fft import next_fast_len

        super().__init__()
        self.rim = max(max(k.shape) // 2 for k in kernels) + math.ceil(np.abs(shifts).max()) + 2
        self.input_shape = tuple(size + 2 * self.rim for size in sigmas.shape[1:])
        self._grid = grid = [next_fast_len(side, real=True) for side in self.input_shape]
        rows, columns = np.fft.fftfreq(grid[0])[:, None], np.fft.rfftfreq(grid[1])
        spectra = np.stack([
            transfer(kernel.numpy(), grid) * np.exp(-2j * np.pi * (rows * down + columns * right))
            for kernel, (down, right) in zip(kernels, shifts, strict=True)
        ])  # fmt: skip
        # Keep only the Hermitian part of each spectrum, so that conjugating gives the exact
        # adjoint.
        passed = torch.fft.rfft2(torch.from_numpy(np.fft.irfft2(spectra, grid)).to(sigmas))
        self.passed, self.sigmas = nn.Buffer(passed), nn.Buffer(sigmas)
        self.gain, self.sky = (nn.Parameter(sigmas.new_full([len(sigmas) - 1], v)) for v in (1, 0))

    def _weights(self, later: Tensor, first: float) -> Tensor:
        return nn.functional.pad(later, (1, 0), value=first)[:, None, None] / self.sigmas

    def background(self) -> Tensor:
        """The data of a dark scene."""
        return self._weights(self.sky, 0)

    def forward(self, x: Tensor) -> Tensor:
        images = torch.fft.irfft2(torch.fft.rfft2(x, self._grid)[:, None] * self.passed, self._grid)
        height, width = self.sigmas.shape[1:]
        return images[..., self.rim :, self.rim :][..., :height, :width] * self._weights(
            self.gain, 1
        )

    def adjoint(self, y: Tensor) -> Tensor:
        padded = nn.functional.pad(y * self._weights(self.gain, 1), (self.rim, 0, self.rim, 0))
        spectrum = (torch.fft.rfft2(padded, self._grid) * self.passed.conj()).sum(1)
        height, width = self.input_shape
        return torch.fft.irfft2(spectrum, self._grid)[:, :height, :width]


def frames_scanner(kernels: Sequence[Tensor], shifts: Array, sigmas: Tensor) -> Scanner:
    """Build the operator that `Frames` uses."""
    blurs = _FrameBlurs(kernels, shifts, sigmas)
    scanner = scanner_for(blurs, sigmas)[0]
    scanner.rim = blurs.rim
    return scanner


class Frames(Operator):
    """Frames of one scene, stacked along the rows. Each has its own gain and background."""

    source: _FrameBlurs
    has_rough_start = False

    def expected(self, scenes: Tensor, window: Window) -> Tensor:
        return self.operator(scenes) + self.source.background().flatten(0, 1)

    def observe(self, y: Tensor, windows: Sequence[Window], **options: Any) -> Observation:
        observation = EncodedObservation(y, self, **options)
        observation.haze = sky = self.source.background().flatten(0, 1)
        # The data's zero level is arbitrary, so missing pixels are filled in the first frame's
        # units, and intensity is measured from the darkest pixel.
        weights, keep = observation.of_level(1.0), observation.keep
        frames = (y - sky) / weights if keep is None else filled((y - sky) / weights, keep)
        observation.y = y.where(~y.isnan(), frames * weights + sky)
        observation.beyond = frames.min() * weights + sky  # type: ignore[assignment]
        return observation


def measured_shift(first: Array, other: Array) -> Array:
    """The offset of `other` from `first`, in pixels down and to the right, by least squares.

    Cross-correlation gives the integer part, and Gauss-Newton iterations give the subpixel part.
    """
    from scipy import ndimage

    known = [np.isfinite(frame) for frame in (first, other)]
    a, b = (
        ndimage.gaussian_filter(np.nan_to_num(frame - np.nanmean(frame)), 1.0)
        for frame in (first, other)
    )
    window = np.outer(*map(np.hanning, a.shape))
    spectra = [np.fft.rfft2(window * (one - ndimage.gaussian_filter(one, 6))) for one in (a, b)]
    lags = np.fft.irfft2(spectra[1] * spectra[0].conj(), a.shape)
    half = np.array(a.shape) // 2
    shift = ((np.unravel_index(lags.argmax(), a.shape) + half) % a.shape - half).astype(float)
    for _ in range(5):
        moved = ndimage.shift(a, shift, mode="nearest")
        valid = ndimage.binary_erosion(
            known[1] & ndimage.shift(known[0], shift, order=0), iterations=3
        )
        # The last three columns absorb differences in gain, background and blur.
        columns = [*np.gradient(-(moved + b) / 2), moved, np.ones_like(a), ndimage.laplace(moved)]
        shift += np.linalg.lstsq(
            np.stack([c[valid] for c in columns], 1), (b - moved)[valid], rcond=None
        )[0][:2]
    return np.round(shift * _FINE) / _FINE
