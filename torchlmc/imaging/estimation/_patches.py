"""The noise level function, variance against brightness, by PCA of small patches."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ._leaks import leaked_shares
from ._level import grey_step
from ._pca import principal_axes, quiet_count, zero_sum_basis

# Set by judgement, and checked on the scenes of studies/verdicts.py.
_SIDES = (6, 4, 3, 2)  # The first size that gives enough patches is used.
_MOST_PATCHES, _BRIGHT_PATCHES = 60_000, 6_000
_OUTLIER = 30.0  # in a chi-square of one patch; such a patch holds an edge or a cosmic ray
# The variance clearly rises if it grows by this factor, and by this many standard errors.
_CLEAR_RISE, _CLEAR_SCORE = 1.5, 5.0
_MOST_LEAK, _LEAST_KEPT = 0.3, 0.1
_FEW_PATCHES = 100  # Fewer patches, which overlap, cannot show how the noise rises.


class NoiseCurve(NamedTuple):
    """The noise variance at each brightness, its degrees of freedom, and `Patches`' caveats.

    Attributes:
        was_fitted: Whether the noise model's parameters were estimated from this curve.
    """

    levels: Array
    variances: Array
    freedom: Array
    lets_detail_through: bool
    blind_above: float | None
    may_hide_photon_noise: bool
    was_fitted: bool = True


class Patches:
    """Small patches of planes (count, Y, X), in which NaN is missing.

    In a blurred image, the smallest principal components of the patches hold almost no signal. They
    are found in one half of the patches, with the PSF as a guide, and the noise along them is
    measured in the other half.

    Attributes:
        values: The pixels that were measured.
        levels, variances: The brightness of each patch, and the noise's variance there.
        rounding: The variance of rounding to the image's grey levels.
        lets_detail_through: Whether the blur is so slight that texture may be mistaken for noise.
    """

    def __init__(self, planes: Tensor, kernel: Tensor) -> None:
        self.planes = planes.double().numpy()
        self.values = self.planes[np.isfinite(self.planes)]
        low, high = float(self.values.min()), float(self.values.max())
        self.rounding = grey_step(planes, low, high) ** 2 / 12 if low < high else 0.0
        self.levels = self.variances = np.zeros(0)
        self._range, self._freedom, self._independent = high - low, 1, 0.0
        self._is_mostly_flat = False
        # This is the level of any bright parts that are too textured to show their noise.
        self._unseen: float | None = None
        self.lets_detail_through = bool(_spectrum(kernel).min() > 0.02)
        for side in _SIDES:
            if min(self.planes.shape[1:]) >= side and self._measure(side, kernel):
                break

    def _measure(self, side: int, kernel: Tensor) -> bool:
        windows = sliding_window_view(self.planes, (side, side), (1, 2))
        places = math.prod(windows.shape[:3])
        chosen = np.arange(places)
        if places > _MOST_PATCHES:  # few bright patches must not be missed
            corner = np.nan_to_num(windows[..., side // 2, side // 2].ravel(), nan=-np.inf)
            bright = np.argpartition(corner, -10 * _BRIGHT_PATCHES)[-10 * _BRIGHT_PATCHES :]
            some = np.random.default_rng(0).choice(places, _MOST_PATCHES, replace=False)
            chosen = np.union1d(some, _brightest(np.sort(bright), windows))
        index = np.unravel_index(chosen, windows.shape[:3])
        patches = windows[index].reshape(-1, side * side)
        is_whole, is_flat = np.isfinite(patches).all(1), (patches == patches[:, :1]).all(1)
        usable = is_whole & ~is_flat
        self._is_mostly_flat |= bool(is_flat.sum() > usable.sum())
        half = ((index[0] + index[1] // (2 * side) + index[2] // (2 * side)) % 2 == 0)[usable]
        patches = patches[usable]
        if len(patches) < 16 * side * side:
            return False
        half = half if 0.2 < half.mean() < 0.8 else np.arange(len(half)) < len(half) // 2
        basis = zero_sum_basis(np.eye(side * side))
        detail = (patches - patches.mean(1, keepdims=True)) @ basis
        guide = basis.T @ _blurred_covariance(kernel, side) @ basis
        self._freedom = quiet_count(side * side)
        self.levels, self.variances = np.empty((2, len(patches)))
        textures = np.empty((2, len(patches)))
        for own in (half, ~half):
            axes = principal_axes(detail[~own], guide)
            squares, quiet = (detail[own] @ axes) ** 2, axes[:, : self._freedom]
            self.variances[own] = squares[:, : self._freedom].mean(1)
            self.levels[own] = patches[own] @ np.mean((basis @ quiet) ** 2, 1)
            textures[:, own] = [
                squares[:, self._freedom : end].mean(1) for end in (side**2 // 2, None)
            ]
        self._leave_out_detail(textures)
        self._independent = min(1.0, 2 * places / len(chosen) / side**2) * self._freedom
        return True

    def _leave_out_detail(self, textures: Array) -> None:
        """Correct for texture, which leaks into the smallest components under a narrow PSF."""
        rises = np.maximum(self.levels - self.darkest(), 0)
        shares = leaked_shares(rises, self.variances, textures)
        is_kept = shares <= max(_MOST_LEAK, np.quantile(shares, _LEAST_KEPT))
        if (highest := _top(self.levels)) - _top(self.levels[is_kept]) > _top(rises) / 3:
            self._unseen = highest
        # A small fraction is kept, since it may be the photon noise of a bright, textured patch.
        self.variances *= np.where(shares > _MOST_LEAK / 2, 1 - shares, 1)
        self.levels, self.variances = self.levels[is_kept], self.variances[is_kept]

    def rescale(self, factor: float) -> None:
        """Multiply the measured variances, as for noise that is larger at coarser scales."""
        self.variances = self.variances * factor

    def _require(self) -> None:
        """Raise if no patch is usable, unless most are flat and rounding is the only noise."""
        is_rounded = self._is_mostly_flat and self.rounding > (1e-6 * self._range) ** 2
        if not (len(self.levels) or is_rounded):
            raise ValueError(
                "the image is too small, too flat or too full of gaps to measure its noise; give "
                "it, as noise=Gaussian(sigma) or Camera(gain, ...) (--sigma or --gain)"
            )

    def _inliers(self, fitted: Array | float) -> Array:
        return self.variances * self._freedom <= (_OUTLIER + self._freedom) * fitted

    def constant(self) -> float:
        """The variance, if it is the same everywhere. It is at least that of rounding."""
        self._require()
        variance = float(np.median(self.variances)) if len(self.levels) else 0.0
        for _ in range(3 * (variance > 0)):
            variance = float(self.variances[self._inliers(variance)].mean())
        if max(variance, self.rounding) <= (1e-6 * self._range) ** 2:
            raise ValueError(
                "the image shows no noise; give as noise=Gaussian(sigma) (--sigma) the error that "
                "you would allow a pixel"
            )
        return max(variance, self.rounding)

    def groups(self) -> tuple[Array, Array, Array]:
        """The level, the variance and the degrees of freedom of groups of like brightness.

        Each group spans more than the noise in a patch's brightness, which would otherwise bias the
        slope towards zero.
        """
        if not len(self.levels):
            return np.zeros(0), np.zeros(0), np.zeros(0)
        order = np.argsort(self.levels, kind="stable")
        levels, variances, found, start = self.levels[order], self.variances[order], [], 0
        least = min(math.ceil(30 / self._independent), len(levels))
        while len(levels) - start >= least:
            # The very lowest levels are mostly downward fluctuations of the noise.
            anchor = start + (len(levels) // 20 if start == 0 else 0)
            spread = math.sqrt(variances[start : anchor + least].mean())
            width = max(1.5 * spread, (levels[anchor] - levels[0]) / 4, self._range / 1e4)
            end = max(int(np.searchsorted(levels, levels[anchor] + width, "right")), start + least)
            end = end if len(levels) - end >= least else len(levels)
            own, typical = variances[start:end], np.median(variances[start:end])
            for _ in range(2):
                kept = own * self._freedom <= (_OUTLIER + self._freedom) * typical
                typical = own[kept].mean()
            found.append((levels[start:end][kept].mean(), typical, kept.sum() * self._independent))
            start = end
        level, variance, freedom = np.array(found).T
        return level, np.maximum(variance, 1e-12 * self._range**2), freedom

    def regress(
        self, design: Callable[[Array], Array], positive: bool = False
    ) -> tuple[Array, Array]:
        """The coefficients of variance = design(level) @ coefficients, and their covariance."""
        from scipy.optimize import nnls

        levels, variances, freedom = self.groups()
        columns, fitted = design(levels), variances
        # The model is never exact, so each group's error is at least 2%.
        precision = 1 / np.sqrt(2 / freedom + 0.02**2)
        for _ in range(8):
            misfit = np.abs(variances / fitted - 1) * precision
            weights = precision / fitted / np.sqrt(np.maximum(misfit / 2.5, 1))
            left, right = columns * weights[:, None], variances * weights
            norms = np.linalg.norm(left, axis=0) + 1e-300
            solve = nnls if positive else lambda a, b: np.linalg.lstsq(a, b, rcond=None)
            coefficients = solve(left / norms, right)[0] / norms
            fitted = np.maximum(columns @ coefficients, variances / 3)
        scaled = left / norms
        return coefficients, np.linalg.pinv(scaled.T @ scaled) / np.outer(norms, norms)

    def line(self) -> tuple[float, float, bool]:
        """(gain, zero) of variance = gain * (level - zero), and whether it clearly rises."""
        levels = self.groups()[0]
        if len(levels) < 2:
            return 0.0, 0.0, False
        (gain, first), covariance = self.regress(_straight)
        rises = gain * (levels[-1] - levels[0]) > (_CLEAR_RISE - 1) * first
        if not (rises and gain > _CLEAR_SCORE * math.sqrt(covariance[0, 0])):
            return 0.0, 0.0, False
        return float(gain), float(levels[0] - max(first, 0) / gain), True

    def blind_above(self) -> float | None:
        """The brightness above which the noise could not be measured, and may be far larger."""
        is_blind = self._unseen is not None and self._may_double_by(self._unseen)
        return _top(self.levels) if is_blind else None

    def may_hide_photon_noise(self) -> bool:
        """Whether there are too few bright patches to detect photon noise."""
        return bool(len(self.levels)) and self._may_double_by(float(self.values.max()))

    def _may_double_by(self, level: float) -> bool:
        if self.line()[2]:
            return False
        if len(levels := self.groups()[0]) <= 2:
            return True
        (gain, first), covariance = self.regress(_straight)
        return bool((gain + 2 * math.sqrt(covariance[0, 0])) * (level - levels[0]) >= first)

    def largest_gain(self) -> float:
        """An upper confidence bound on the slope of variance against brightness."""
        if len(self.groups()[0]) <= 2:
            return math.inf
        (gain, _), covariance = self.regress(_straight)
        return float(gain + 3 * math.sqrt(covariance[0, 0]))

    def zero_at(self, gain: float) -> float:
        """The brightness at which the variance extrapolates to zero, for a known gain."""
        self._require()
        levels, variances, freedom = self.groups()
        if not len(levels):
            return self.darkest()
        return float(np.average(levels - variances / gain, weights=freedom / variances**2))

    def darkest(self) -> float:
        """The level of the darkest parts."""
        return float(np.quantile(self.levels if len(self.levels) else self.values, 0.02))

    def curve(self) -> NoiseCurve:
        """Noise variance against intensity, for the noise check."""
        levels, variances, freedom = self.groups()
        doubts = self.lets_detail_through, self.blind_above(), self.may_hide_photon_noise()
        return NoiseCurve(levels, np.maximum(variances, self.rounding), freedom, *doubts)


def _straight(levels: Array) -> Array:
    return np.stack((levels - levels[0], np.ones_like(levels)), 1)


def _top(levels: Array) -> float:
    """The highest level that more than a few patches reach."""
    return float(np.sort(levels)[-1 - min(_FEW_PATCHES, len(levels) // 20)])


def _brightest(bright: Array, windows: Array) -> Array:
    """The patches with the highest means. One noisy pixel is not enough to rank them."""
    means = windows[np.unravel_index(bright, windows.shape[:3])].mean((1, 2))
    return bright[np.argsort(np.nan_to_num(means, nan=-np.inf), kind="stable")[-_BRIGHT_PATCHES:]]


def _spectrum(kernel: Tensor) -> Array:
    """The power that a blur passes at each frequency within a plane."""
    planes = kernel.detach().cpu().double().numpy().reshape(-1, *kernel.shape[-2:])
    size = [max(64, side) for side in planes.shape[1:]]
    return (np.abs(np.fft.fft2(planes, size)) ** 2).sum(0) / planes.sum() ** 2


def _blurred_covariance(kernel: Tensor, side: int) -> Array:
    """The covariance of a blurred patch, of a scene whose power falls as 1 / f^2."""
    passed = _spectrum(kernel)
    down, across = (np.sin(np.pi * np.arange(n) / n) ** 2 for n in passed.shape)
    lags = np.fft.ifft2(passed / (down[:, None] + across + 0.01)).real
    rows, columns = np.divmod(np.arange(side * side), side)
    return lags[rows[:, None] - rows, columns[:, None] - columns]
