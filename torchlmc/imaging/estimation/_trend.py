"""Robust polynomial fits across the frame, to values measured at scattered positions."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

_OUTLIER = 4.0  # A value so many robust standard deviations off, such as a galaxy's, is left out.
_PER_TERM, _ROUNDS = 3, 6  # Each term of the polynomial needs so many values.


class Trend(NamedTuple):
    """A polynomial in places from -1 to 1.

    Attributes:
        scatter: The rms distance of a value from it.
        chance: The p-value of the F test against no trend.
        is_kept: False at the outliers.
    """

    coefficients: Array
    scatter: float
    chance: float
    is_kept: Array

    def at(self, places: Array) -> Array:
        """Its values at places (..., 2)."""
        return _terms(places)[..., : len(self.coefficients)] @ self.coefficients


def _terms(places: Array) -> Array:
    """The polynomial's terms: field tilt and curvature first, and astigmatism last."""
    y, x = np.moveaxis(places, -1, 0)
    return np.stack((y**0, y, x, y**2 + x**2, y**2 - x**2, y * x), -1)


def trend(places: Array, values: Array, errors: Array) -> Trend:
    """By weighted least squares, with as many terms as there are values for."""
    from scipy import stats

    count = max((n for n in (3, 4, 6) if len(values) >= _PER_TERM * n), default=1)
    design, misfit = _terms(places)[:, :count], values - np.median(values)
    for _ in range(_ROUNDS):
        spreads = np.hypot(errors, 1.48 * np.median(np.abs(misfit)))
        weights = (1 - (misfit / spreads / _OUTLIER) ** 2).clip(0) / spreads
        coefficients = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=1e-2)[0]
        misfit = values - design @ coefficients
    is_kept, weights = weights > 0, (weights > 0) / spreads**2
    level, freedom = np.average(values, weights=weights), max(is_kept.sum() - count, 1)
    left, total = (np.average(one**2, weights=weights) for one in (misfit, values - level))
    ratio = (total - left) / max(count - 1, 1) / (left / freedom + 1e-12)
    chance = stats.f.sf(ratio, count - 1, freedom) if count > 1 else 1.0
    return Trend(coefficients, float(left * is_kept.sum() / freedom) ** 0.5, float(chance), is_kept)
