"""Whether an image holds finer detail than its PSF could have let through.

The image's power is fitted as noise plus the blurred power of a scene, of which only one thing is
assumed: that it does not rise with the frequency. If a narrower PSF fits far better, the given one
is too wide. A PSF that is too narrow cannot be told from a smooth scene here, so calibration
tests for that.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..estimation import periodograms, smeared
from ..model import Trait
from ..model.psf import core_size
from ._base import Check, CheckInputs, Findings, Judgement
from ._residual import ResidualCheck

# Set by judgement, and checked on the scenes of studies/verdicts.py.
WIDTHS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35)
_SEGMENTS = {2: (96, 96), 3: (32, 48, 48)}
_MOST_SEGMENTS = 40
_ROUNDS = 60
_LOWEST = 2.5  # cycles in a segment; below, the window spreads the mean and the trend
_BANDS, _BAND_WIDTH = (0.6, 0.3, 0.15, 0.07, 0.03, 0.012), 6  # by the amplitude that a PSF passes
_OUTLIER = 8.0  # times the fitted power; a pattern's sharp peak counts for no more


@dataclass
class PsfCheck(Check):
    """The results of `_spectral_width` and of `_lost_detail`."""

    psf_width: float
    psf_gain: float
    lost_detail: float | None = None

    name = "PSF"
    needs = Trait.PSF
    max_width, min_gain, max_lost_detail = 0.9, 0.15, 1.15  # chosen on studies/verdicts.py

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self:
        (light, variance), kernel = inputs.light, inputs.term.forward.point_response()
        record = cls(
            *_spectral_width(light, kernel, float(variance.mean()) * inputs.term.read.is_compressed)
        )
        # In a widefield stack these bands hold only out-of-focus light, which the residual
        # check already covers.
        if inputs.mean_residual is not None and Trait.HAZE not in inputs.traits:
            record.lost_detail = _lost_detail(inputs.mean_residual, kernel, inputs.observed_values)
        return record

    def is_fatal(self, found: Findings) -> bool:
        return found.fails(self.name)

    def _is_too_wide(self) -> bool:
        return self.psf_width <= self.max_width and self.psf_gain >= self.min_gain

    def where(self, inputs: CheckInputs, found: Findings) -> Tensor | None:
        """A misfit in one place leaves detail in the residual too."""
        return None if self._is_too_wide() else found.of(ResidualCheck).where(inputs, found)

    def judge(self, found: Findings) -> Judgement:
        residual = found.of(ResidualCheck)
        is_lost = residual.is_white and (self.lost_detail or 0) > self.max_lost_detail
        leaves_detail = is_lost or residual.correlation_over_limit(found) > 1
        if self._is_too_wide():
            sign = f"finer detail than it lets through, as under {self.psf_width:g} times its width"
        elif leaves_detail and not found.fails("noise model"):
            sign = "detail that no scene can explain under this PSF"
        else:
            text = "The blur fits: the image has no detail that it could not have let through."
            return Judgement(self.name, True, text)
        text = (
            f"The PSF seems too wide: the image has {sign}, so the result has ringing. Check the "
            "PSF and its pixel size; the number in gaussian:1.5 is a standard deviation, which is "
            "the FWHM over 2.355. If the image was denoised or demosaiced, use the raw data."
        )
        return Judgement(self.name, False, text)


def _spectral_width(image: Tensor, kernel: Tensor, floor: float) -> tuple[float, float]:
    """The widest scaling of the PSF that the image allows, and how much better that fits.

    The second is a gain in log likelihood for each frequency that holds more than noise.

    Args:
        floor: The least variance of the noise.
    """
    values, taps = image.detach().cpu().double().numpy(), kernel.detach().cpu().double().numpy()
    sides = zip(values.shape, _SEGMENTS[values.ndim], core_size(kernel), strict=True)
    shape = tuple(min(size, max(usual, 12 * extent)) for size, usual, extent in sides)
    scale = float(values.std()) or 1.0
    power, count = _periodogram(values / scale, shape)
    lines = (np.fft.fftfreq(n, 1 / n)[:kept] for n, kept in zip(shape, power.shape, strict=True))
    cycles = np.meshgrid(*lines, indexing="ij", sparse=True)
    used = (np.sqrt(sum(c**2 for c in cycles)) >= _LOWEST) & (cycles[-1] >= 0)
    if used.sum() < 50:
        return 1.0, 0.0
    scenes = _scene_spectra([c / n for c, n in zip(cycles, shape, strict=True)])

    def fit(width: float) -> tuple[float, int]:
        passed = _transfer(taps, shape, width)[..., : power.shape[-1]]
        parts = np.stack([smeared(passed * scene, shape)[used] for scene in scenes])
        return _fit(power[used].astype(np.float32), parts.astype(np.float32), floor / scale**2)

    losses, informative = zip(*map(fit, WIDTHS), strict=True)
    bins = max(informative[int(np.argmin(losses))], 1)
    by_chance = 40 / count  # Hann's window ties neighbouring frequencies together
    gains = (np.array(losses) - min(losses) - by_chance) / bins
    if gains[0] <= 0:
        return 1.0, 0.0
    return WIDTHS[int(np.argmax(gains <= 0.1 * gains[0]))], float(gains[0])


def _periodogram(values: Array, shape: tuple[int, ...]) -> tuple[Array, float]:
    """Welch's periodogram, and the approximate number of independent segments in it."""
    starts = [
        np.linspace(0, size - n, math.ceil(2 * size / n) - 1).astype(int)
        for size, n in zip(values.shape, shape, strict=True)
    ]
    corners = list(itertools.product(*starts))
    corners = corners[:: math.ceil(len(corners) / _MOST_SEGMENTS)]
    blocks = np.lib.stride_tricks.sliding_window_view(values, shape)[*np.transpose(corners)]
    return periodograms(blocks).mean(0), min(len(corners), values.size / math.prod(shape))


def _transfer(taps: Array, shape: tuple[int, ...], width: float) -> Array:
    """The power that the PSF would pass if it were `width` times as wide."""
    for axis, size in enumerate(shape):
        phases = np.outer(width * np.fft.fftfreq(size), np.arange(taps.shape[axis]))
        taps = np.moveaxis(np.tensordot(np.exp(-2j * np.pi * phases), taps, (1, axis)), 0, axis)
    return np.abs(taps) ** 2


def _scene_spectra(frequencies: list[Array]) -> list[Array]:
    """Decaying basis spectra: isotropic ones, and a ridge along each axis for straight edges."""
    squares = [f**2 for f in frequencies]
    lateral, whole = squares[-2] + squares[-1], functools.reduce(np.add, squares)
    spectra = [np.ones_like(whole)]
    spectra += [1 / (1 + whole / corner**2) ** 2 for corner in (0.01, 0.03, 0.07, 0.15)]
    spectra += [np.exp(-whole / corner**2) for corner in (0.05, 0.1, 0.2)]
    if len(squares) == 3:
        spectra += [spectra[0] / (1 + lateral / corner**2) ** 2 for corner in (0.03, 0.1)]
    for square in squares:
        spectra.append(np.exp(-(whole - square) / 0.02**2) / (1 + square / 0.03**2))
    return spectra


def _fit(power: Array, parts: Array, floor: float) -> tuple[float, int]:
    """Whittle's loss at the best positive mix with white noise, and the bins with a signal."""
    parts = np.vstack((parts / (parts.max(1, keepdims=True) + 1e-30), np.ones_like(power)))
    noise = np.median(power)
    weights = np.array([0.1 * (part @ power) / (part @ part + 1e-30) for part in parts], np.float32)
    weights[-1] = noise
    for _ in range(_ROUNDS):
        inverse = 1 / (weights @ parts + np.float32(floor + 1e-12))
        ratio = np.minimum(power * inverse, _OUTLIER)
        weights *= (parts @ (ratio * inverse)) / (parts @ inverse + 1e-30)
    fitted = weights @ parts + floor + 1e-12
    ratio = power / fitted
    robust = np.minimum(ratio, _OUTLIER) + _OUTLIER * np.log(np.maximum(ratio / _OUTLIER, 1))
    loss = float(np.sum(np.log(fitted) + robust, dtype=float))
    return loss, int(np.sum(fitted > 2 * (weights[-1] + floor)))


def _lost_detail(residual: Tensor, kernel: Tensor, count: int) -> float:
    """The power of the mean's residual over the noise's, where the PSF begins to cut detail off.

    Under the right model it is at most 1 at every frequency. This is the most in any band, less
    three standard errors.
    """
    shape = [max(sizes) for sizes in zip(residual.shape[-kernel.ndim :], kernel.shape, strict=True)]
    power = torch.fft.rfftn(residual.cpu().float(), shape).abs().square_().flatten() / count
    passed = torch.fft.rfftn((kernel / kernel.sum()).cpu().float(), shape).abs().flatten()
    noise, most = max(float(power[passed <= passed.median()].mean()), 1.0), 0.0
    for top in _BANDS:
        band = power[(passed < top) & (passed > top / _BAND_WIDTH)]
        if len(band):
            independent = len(band) * count / math.prod(shape)
            most = max(most, float(band.mean()) / noise * math.exp(-3 / math.sqrt(independent)))
    return most
