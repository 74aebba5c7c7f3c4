"""Read noise that was clipped at zero, as when an offset is subtracted from unsigned counts."""

import numpy as np
from numpy import ndarray as Array

_LEAST_ZEROS, _FEWEST_LEVELS = 0.1, 6  # These are needed in the darker half of the image.
# Poisson counts with so many zeros have a standard deviation of fewer photons than this.
_LEAST_STEPS = 1.8
_MISFIT = 0.03  # A background that is not quite flat moves the distribution function by this much.


def unclipped(planes: Array) -> Array | None:
    """Replace each zero by a draw from the noise below it, or return None if none was clipped.

    Zeros count as clipped if the other dark pixels follow the upper part of a normal distribution,
    which photon counts never do.
    """
    from scipy import ndimage
    from scipy.special import ndtr, ndtri

    def around(values: Array) -> Array:
        """The mean of the neighbours, without the pixel's own noise."""
        return (ndimage.uniform_filter(values, (1, 9, 9)) * 81 - values) / 80

    known = np.isfinite(planes)
    if planes[known].min() != 0:
        return None
    levels = around(np.nan_to_num(planes))
    dark = np.sort(planes[known & (levels <= np.median(levels[known]))])
    values, counts = np.unique(dark, return_counts=True)
    below = counts.cumsum()[:-1] / len(dark)
    if len(values) < _FEWEST_LEVELS or not _LEAST_ZEROS < below[0] < 1 - _LEAST_ZEROS:
        return None
    # Rounding puts the edges between the values. Those of the far tail are too uncertain to fit.
    edges, is_fitted = (values[:-1] + values[1:]) / 2, below < 1 - _MISFIT
    if is_fitted.sum() < _FEWEST_LEVELS - 2:
        return None
    sigma, mean = np.polyfit(ndtri(below[is_fitted]), edges[is_fitted], 1)
    if sigma < _LEAST_STEPS * np.diff(values).min():
        return None
    if np.abs(ndtr((edges - mean) / sigma) - below).max() > _MISFIT + len(dark) ** -0.5:
        return None
    share = np.clip(around(1.0 * (planes == 0)), 1 / 80, 79 / 80)
    drawn = ndtri(share * np.random.default_rng(0).uniform(1e-6, 1, planes.shape)) - ndtri(share)
    return np.where(planes == 0, edges[0] + sigma * drawn, planes)
