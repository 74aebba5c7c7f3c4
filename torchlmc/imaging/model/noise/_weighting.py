"""Generalised least squares, for noise with a map of its size or a spectrum."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....noise import NoiseStream


class Spectrum(NamedTuple):
    """The power of stationary noise within a plane, over that at frequency 0.

    It is white + (1 - white) exp(-down sy^power - across sx^power), with s = sin^2(pi frequency).

    Attributes:
        least: The likelihood counts on no less power than this, since errors of the PSF would
            stand out where the noise has none. At 1 it takes the noise as white, and errs wide.
    """

    down: float
    across: float
    power: float
    white: float
    least: float = 0.1

    def density(self, shape: tuple[int, ...]) -> np.ndarray:
        """The power spectral density on the frequencies of `rfft2`."""
        sy = np.sin(np.pi * np.fft.fftfreq(shape[0]))[:, None] ** 2
        sx = np.sin(np.pi * np.fft.rfftfreq(shape[1])) ** 2
        falling = np.exp(-self.down * sy**self.power - self.across * sx**self.power)
        return self.white + (1 - self.white) * falling

    def autocovariance(self) -> np.ndarray:
        """The autocovariance, by the lags along Y and X."""
        return np.fft.irfft2(self.density((32, 32)))


def passed_power(kernel: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    """The most of each frequency of `rfft2` that a blur passes within a plane."""
    planes = kernel.detach().cpu().double().numpy().reshape(-1, *kernel.shape[-2:])
    frequencies = np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])
    down, across = (
        np.exp(-2j * np.pi * np.outer(f, np.arange(side)))
        for f, side in zip(frequencies, planes.shape[1:], strict=True)
    )
    return (sum(np.abs(down @ plane @ across.T) for plane in planes) / planes.sum()) ** 2


class Weighting:
    """The energy r' C^-1 r / 2, for r = (expected - observed) / spread and the correlations C.

    Args:
        usable: 1 where r counts, and else 0.
    """

    def __init__(
        self, spread: Tensor, usable: Tensor, spectrum: Spectrum | None, kernel: Tensor
    ) -> None:
        self.spread, self._weights, self._inverse = spread, usable / spread, None
        if spectrum is not None:
            from scipy.fft import next_fast_len

            self._grid = tuple(next_fast_len(n + 8, real=True) for n in spread.shape[-2:])
            self._true = torch.from_numpy(spectrum.density(self._grid)).to(spread)
            # With no less noise than the blur passes, the curvature stays at most 1.
            passed = torch.from_numpy(passed_power(kernel, self._grid)).to(spread).clamp_max(1)
            self._inverse = 1 / self._true.maximum(passed).clamp_min(spectrum.least)

    def _filtered(self, x: Tensor, gain: Tensor) -> Tensor:
        wide = torch.fft.irfft2(torch.fft.rfft2(x, self._grid).mul_(gain), self._grid)
        return wide[..., : x.shape[-2], : x.shape[-1]]

    def slope(self, misfit: Tensor) -> Tensor:
        """The energy's derivative, at expected - observed."""
        misfit = misfit * self._weights
        if self._inverse is not None:
            misfit = self._filtered(misfit, self._inverse)
        return misfit * self._weights

    def _missing(self, assumed: Tensor | float) -> Tensor:
        """Seeded noise of the power by which the true noise falls short of an assumed one."""
        shape = (*self.spread.shape[:-2], *self._grid)
        noise = NoiseStream(1).normal(self.spread.new_empty(shape))
        made = self._filtered(noise, (assumed - self._true).clamp_min(0).sqrt())
        return made[..., : self.spread.shape[-2], : self.spread.shape[-1]]

    def whitened(self, residual: Tensor) -> Tensor:
        """A residual in standard deviations, made white if the model is right."""
        if self._inverse is None:
            return residual
        return self._filtered(residual + self._missing(1 / self._inverse), self._inverse.sqrt())

    def whitening_noise(self) -> Tensor | float:
        """What, added to the image, would leave it with white noise; in standard deviations."""
        return 0.0 if self._inverse is None else self._missing(1.0)
