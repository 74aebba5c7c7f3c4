"""The PSF that an image's stars or beads show, by a fit of Moffat's profile to each."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from ..model.psf.families import MoffatFamily

_LEAST_SCORE = 12.0  # A fainter peak, in units of the noise, does not give its width to within 10%.
_SHAPE_ERROR = 0.03  # of its peak, by which a real star may differ from the profile
_ALIKE = 0.1  # in the log of the width, as a PSF varies across a field


class PointSources(NamedTuple):
    """The narrowest group of sources with similar widths.

    Attributes:
        theta, errors: The parameters of `MoffatFamily`, and their errors.
        share: The fraction of all fitted sources that are in the group.
    """

    theta: Array
    errors: Array
    members: int
    share: float


class Star(NamedTuple):
    """A source's position, and its `MoffatFamily` parameters with their standard errors."""

    place: Array
    theta: Array
    errors: Array


def fitted_stars(light: Array, variance: Array, known: Array, most: int = 24) -> list[Star]:
    """Fit the brightest round, isolated sources of a plane in linear intensity."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(light, 0.7)
    height = smooth - ndimage.uniform_filter(ndimage.grey_opening(smooth, 15), 15)
    is_peak = smooth == ndimage.maximum_filter(smooth, 7)
    scores = height / np.sqrt(ndimage.minimum_filter(variance, 9))
    is_whole = ndimage.minimum_filter(known, 3, mode="constant")
    peaks = np.argwhere(is_peak & is_whole & (scores > _LEAST_SCORE))
    peaks = peaks[np.argsort(-scores[*peaks.T], kind="stable")][:most]
    return [star for peak in peaks if (star := _fitted(light, variance, known, height, peak))]


def point_sources(stars: list[Star]) -> PointSources | None:
    """Average the narrowest group of similar stars, or return None if there are no stars."""
    if not stars:
        return None
    _, thetas, errors = (np.array(part) for part in zip(*stars, strict=True))
    apart = np.abs(thetas[:, :1] - thetas[:, 0]) < _ALIKE + errors[:, 0]
    # Galaxies and clumps are wider, and may well be the majority.
    sizes = apart.sum(1)
    group = apart[np.where(sizes >= min(3, sizes.max()), thetas[:, 0], np.inf).argmin()]
    group = np.abs(thetas[:, 0] - np.median(thetas[group, 0])) < _ALIKE + errors[:, 0]
    weights = errors[group] ** -2.0
    theta = np.average(thetas[group], 0, weights)
    scatter = np.average((thetas[group] - theta) ** 2, 0, weights)
    spread = np.sqrt(scatter + 1 / weights.sum(0))
    return PointSources(theta, spread, int(group.sum()), float(group.mean()))


def _fitted(light: Array, variance: Array, known: Array, height: Array, peak: Array) -> Star | None:
    """Fit a Moffat profile to one peak. Return None if it is elongated or fits badly."""
    from scipy import ndimage, optimize

    def around(reach: int) -> tuple[slice, ...]:
        return tuple(
            slice(max(at - reach, 0), min(at + reach + 1, n))
            for at, n in zip(peak, light.shape, strict=True)
        )

    parts = ndimage.label(height[around(7)] > height[*peak] / 2)[0]
    area = np.sum(parts == parts[*np.minimum(peak, 7)])
    width = math.sqrt(max(area / (2 * math.pi * math.log(2)) - 0.7**2, 0.3))
    box, family = around(max(round(4.5 * width), 4)), MoffatFamily()
    down, right = (at[known[box]] - centre for at, centre in zip(np.mgrid[box], peak, strict=True))
    values = light[box][known[box]]
    floor = _SHAPE_ERROR**2 * height[*peak] * height[box][known[box]].clip(0)
    weights = (variance[box][known[box]] + floor) ** -0.5

    def misfit(p: Array) -> Array:
        star = family.factors(*map(torch.from_numpy, (p, down - p[4], right - p[5])))[0].numpy()
        design = np.stack((star, down**0, down, right), 1) * weights[:, None]
        sizes = np.linalg.solve(design.T @ design, design.T @ (values * weights))
        return design @ sizes - values * weights

    low, high = np.transpose([*((p.low, p.high) for p in family.parameters), (-2, 2), (-2, 2)])
    try:
        fit = optimize.least_squares(
            misfit,
            [math.log(width), 0, 0, 0.2, 0, 0],
            bounds=(low, high),
            loss="soft_l1",
            max_nfev=15,
            ftol=1e-3,
        )
    except np.linalg.LinAlgError:  # the box holds too few pixels
        return None
    power = float(np.mean(np.minimum(fit.fun**2, 25)))
    errors = np.sqrt(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)) * max(power, 1))[:4] + 1e-3
    is_star = power < 3 and math.hypot(*fit.x[1:3]) < 0.4 and errors[0] < _ALIKE
    return Star(peak, fit.x[:4], errors) if is_star else None
