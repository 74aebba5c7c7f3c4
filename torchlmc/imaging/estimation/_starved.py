"""Detecting a photon counter at about one photon per pixel or fewer, where 0 means no photon."""

import numpy as np
from numpy import ndarray as Array

from ..model import rounded
from ..model.noise import Camera

_LEAST_ZEROS, _MOST_PHOTONS = 0.15, 1.5  # a Poisson law of that mean is 0 in 22% of its pixels
_PROPORTION = 2.0  # the factor within which the variance follows the mean


def photon_counter(planes: Array) -> Camera | None:
    """The camera, if the zeros are pixels without a photon, and not clipped ones.

    The variance is then in proportion to the mean, which patches cannot show among so many zeros.
    """
    from scipy import ndimage

    values = planes[np.isfinite(planes)]
    if values.min() != 0 or np.mean(values == 0) < _LEAST_ZEROS or min(planes.shape[1:]) < 8:
        return None
    # Differences in both directions take out a smooth scene, and leave 4 times the variance.
    squares = np.diff(np.diff(planes, axis=1), axis=2) ** 2 / 4
    means = (planes[:, 1:, 1:] + planes[:, 1:, :-1] + planes[:, :-1, 1:] + planes[:, :-1, :-1]) / 4
    levels = ndimage.uniform_filter(np.nan_to_num(means), (1, 9, 9))
    known = np.isfinite(squares)
    order = np.argsort(levels[known], kind="stable")
    squares, means = squares[known][order], means[known][order]
    if not (means.sum() > 0 and squares.sum() > 0):
        return None
    gain, dim = squares.sum() / means.sum(), means.cumsum() < means.sum() / 2
    gains = [squares[half].sum() / (means[half].sum() + 1e-30) for half in (dim, ~dim)]
    if values.mean() > _MOST_PHOTONS * gain or max(gains) > _PROPORTION * min(gains):
        return None
    return Camera(rounded(gain))
