"""The spectrum of correlated noise, from Welch's periodogram of an image's emptiest blocks.

Their power is fitted as noise plus a blurred scene. If the given PSF is too wide, the scene's fine
detail could be mistaken for correlated noise. It is told apart because its spectrum falls as
steeply as a PSF's, or because its power varies across the image.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ..model import rounded
from ..model.noise import Noise, Spectrum, passed_power
from ._periodogram import periodograms, smeared

_SIDE, _MOST_BLOCKS, _FEWEST_BLOCKS = 16, 1500, 16
_EMPTY_SHARE = 0.35
# Each limit lies between the white noise of studies/verdicts.py and resampled noise.
_LEAST_GAIN = 12.0  # in chi-square, over white noise
# Dense texture under a sharp PSF can mimic noise whose power at frequency 0 is over `_STRONG` times
# its mean. Such noise must therefore improve the chi-square by more. Both limits were chosen on
# white noise added to nine photographs.
_STRONG, _LEAST_STRONG_GAIN = 2.2, 100.0
_LEAST_CORRELATION = 0.1
_SOFTEST = 0.2  # sin^2(pi f) at half the power; a Gaussian of 1 pixel has 0.16
_MOST_UNEVENNESS = 2.2  # the blocks' median power over that of the emptiest


class Correlation(NamedTuple):
    """A spectrum, and its power at frequency 0 over the variance of a noise model."""

    spectrum: Spectrum
    level: float


def measured_correlation(
    planes: Array, noise: Noise, kernel: Tensor, narrower: Sequence[float] = (0.7, 0.5)
) -> Correlation | None:
    """The noise spectrum of planes (count, Y, X), in which NaN is missing; None if it is white.

    Args:
        narrower: Factors on the PSF's width. Correlated noise is accepted only if it fits better
            than white noise, even with these narrower PSFs.
    """
    from scipy.optimize import least_squares

    if (powers := _periodograms(planes, noise)) is None:
        return None
    shape = (_SIDE, _SIDE)
    radius = np.hypot(np.fft.fftfreq(_SIDE)[:, None], np.fft.rfftfreq(_SIDE))
    is_used, passed = radius > 1.5 / _SIDE, passed_power(kernel, shape)
    # The blocks are chosen by the frequencies that are left out of the fit.
    order = powers[:, ~is_used].sum(1).argsort(kind="stable")
    emptiest = order[: max(int(_EMPTY_SHARE * len(order)), _FEWEST_BLOCKS // 2)]
    mean = powers[emptiest].mean(0)
    # The depth of a spectral minimum hardly affects the likelihood, so a floor keeps it from
    # dominating the fit.
    floor = 0.01 * float(np.median(mean[(radius > 0.2) & (radius < 0.3)])) + 1e-12
    log_power = np.log(mean + floor)[is_used]

    def scene(size: float, slope: float, width: float = 1.0) -> Array:
        power = np.exp(size) * (radius.clip(1 / _SIDE) / 0.15) ** -slope
        return smeared(power * passed ** (width**2), shape)

    def misfit(p: Array, width: float = 1.0) -> Array:
        noise = np.exp(p[2]) * (
            smeared(Spectrum(*p[3:]).density(shape), shape) if p[3:].size else 1
        )
        return np.log(noise + scene(p[0], p[1], width) + floor)[is_used] - log_power

    low, high = np.array(
        [(-30, 30), (1.5, 6), (-30, 30), (-1.5, 40), (-1.5, 40), (1, 4), (0, 0.9)]
    ).T
    top, middle = float(log_power.max().clip(-20, 20)), float(np.median(log_power).clip(-20, 20))
    white = min(
        (
            least_squares(
                misfit, [top, 3, middle], bounds=(low[:3], high[:3]), ftol=1e-3, args=(width,)
            )
            for width in (1.0, *narrower)
        ),
        key=lambda fit: fit.cost,
    )
    # This allows for the blocks' overlap. The cap allows for the error of the model itself.
    independent = min(len(emptiest), 100) / 6
    if 2 * white.cost * independent < _LEAST_GAIN:
        return None
    starts = ([top - 1, 3, middle + 1, 1, 1, 1.5, 0.1], [top - 1, 3, top - 1, 8, 8, 3, 0.01])
    best = min(
        (least_squares(misfit, p, bounds=(low, high), ftol=1e-3) for p in starts),
        key=lambda f: f.cost,
    )
    spectrum, level = Spectrum(*(rounded(p, 2) for p in best.x[3:])), float(np.exp(best.x[2]))
    lags, density = spectrum.autocovariance(), level * smeared(spectrum.density(shape), shape)
    is_noise = is_used & (density > 2 * scene(*best.x[:2]))
    band = is_noise & (radius > 0.22) & (density > 3 * floor)
    band = band if band.any() else is_used
    quartiles = np.quantile((powers[:, band] / density[band]).mean(1), (0.15, 0.5))
    least_gain = _LEAST_STRONG_GAIN if _STRONG * lags[0, 0] < 1 else _LEAST_GAIN
    is_correlated = (
        2 * (white.cost - best.cost) * independent > least_gain
        and max(abs(lags[0, 1]), abs(lags[1, 0])) > _LEAST_CORRELATION * lags[0, 0]
        and max(spectrum.down, spectrum.across) * _SOFTEST**spectrum.power < np.log(2)
        and quartiles[1] < _MOST_UNEVENNESS * quartiles[0]
    )
    return Correlation(spectrum, rounded(level, 3)) if is_correlated else None


def _periodograms(planes: Array, noise: Noise) -> Array | None:
    """The periodograms of whole blocks, less their slopes, over the model's variance."""
    if min(planes.shape[1:]) < _SIDE:
        return None
    windows = sliding_window_view(planes, (_SIDE, _SIDE), (1, 2))[:, :: _SIDE // 2, :: _SIDE // 2]
    count = int(np.prod(windows.shape[:3]))
    chosen = np.linspace(0, count - 1, min(count, _MOST_BLOCKS)).astype(int)
    blocks = windows[np.unravel_index(chosen, windows.shape[:3])]
    blocks = blocks[np.isfinite(blocks).all((1, 2)) & (np.ptp(blocks, (1, 2)) > 0)]
    if len(blocks) < _FEWEST_BLOCKS:
        return None
    variances = noise.spread(torch.from_numpy(blocks)).square().numpy()
    return periodograms(blocks, variances, detrend=True)
