"""Detecting bad pixels that no blurred scene can explain: hot, dead, cosmic rays, borders."""

import math

import numpy as np
import torch
from numpy import ndarray as Array
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ..model.noise import Noise

_LEAST_SCORE = 7.0  # This is in standard deviations, and noise alone never reaches it.
_TAIL_SCORE = 4.0  # The residual check counts outliers at the same threshold.
# The factor by which each limit is relaxed to find near misses, and the fraction of pixels that
# noise alone makes near misses.
_NEARLY, _BY_CHANCE = 1.75, 1e-3
# The PSF spreads a known fraction of a point's light to its neighbours. A defect must spread under
# a third of that, which allows for a given PSF that is twice too wide.
_SHARE = 1 / 3
_LEAST_SPILL = 0.3  # under a sharper PSF, a star looks like a hot pixel
_MOST_DEFECTS = 0.005  # of the pixels
_RING = np.argwhere(np.pad(np.zeros((3, 3)), 1, constant_values=1)) - 2
_LEAST_BORDER = 24  # pixels


def sharp_pixels(plane: Array, noise: Noise, kernel: Tensor, most_score: float = math.inf) -> Array:
    """The pixels that stand out from their surroundings more sharply than the PSF allows.

    True defects are well separated from the other pixels. Texture, or an image that is sharper than
    its PSF, gives many near misses. In that case the threshold is doubled until few remain.
    """
    score = _LEAST_SCORE
    while count := int((found := _standing_out(plane, noise, kernel, score, 1)).sum()):
        nearly = _standing_out(plane, noise, kernel, score, _NEARLY).sum() - count
        if count > max(_MOST_DEFECTS * plane.size, 1):
            break
        if nearly <= (2 * count + _BY_CHANCE * plane.size if score == _LEAST_SCORE else count // 4):
            return found
        if (score := 2 * score) > most_score:
            break
    return np.zeros(plane.shape, bool)


def tail_pixels(plane: Array, noise: Noise, kernel: Tensor) -> Array:
    """The isolated outliers in flat regions, if the noise has a long tail.

    No single one is significant. They are masked if there are far more than chance would give, and
    if on average their neighbours are not raised too, as those of faint stars would be.
    """
    from scipy.special import ndtr

    found = np.zeros(plane.shape, bool)
    if min(plane.shape) < 3 or (spill := min(_spills(kernel))) < _LEAST_SPILL:
        return found
    near = sliding_window_view(plane, (3, 3))
    ring = np.sort([near[..., a, b] for a, b in np.ndindex(3, 3) if (a, b) != (1, 1)], 0)
    own, around = near[..., 1, 1], (ring[3] + ring[4]) / 2
    spread = noise.spread(torch.from_numpy(np.fmax(own, around))).numpy()
    is_flat = (ring[-2] - ring[1] < 3 * spread) & ~np.isnan(ring[-1])  # as 9 in 10 are in noise
    scores = np.where(is_flat, own - around, 0) / (spread * math.sqrt(1 + math.pi / 16))
    sides = near[..., 1, ::2].sum(-1) + near[..., ::2, 1].sum(-1)
    follows = (sides - near[..., ::2, ::2].sum((-2, -1))) / 4
    by_chance = is_flat.sum() * ndtr(-_TAIL_SCORE)
    for sign in (1, -1):
        is_far = sign * scores > _TAIL_SCORE
        if is_far.sum() > max(10 * by_chance, _BY_CHANCE * is_flat.sum(), 8):
            share = follows[is_far].sum() / (own - around)[is_far].sum()
            if share < _SHARE * spill * (1 - spill):
                found[1:-1, 1:-1] |= sign * scores > _TAIL_SCORE - 1
    return found


def _spills(kernel: Tensor) -> list[float]:
    """The PSF's value beside its peak over that at the peak, on the dimmer side of each axis."""
    planes = kernel.numpy().reshape(-1, *kernel.shape[-2:])
    focus = np.pad(planes[planes.max((1, 2)).argmax()], 1)
    peak = np.array(np.unravel_index(focus.argmax(), focus.shape))
    return [
        min(focus[*(peak + way)], focus[*(peak - way)]) / focus.max()
        for way in np.eye(2, dtype=int)
    ]


def _standing_out(
    plane: Array, noise: Noise, kernel: Tensor, score: float, leniency: float
) -> Array:
    found, spills = np.zeros(plane.shape, bool), _spills(kernel)
    padded = np.pad(plane, 2, constant_values=np.nan)

    def least(levels: Array) -> Array:
        return score / leniency * noise.spread(torch.from_numpy(levels)).numpy()

    def near(places: Array, offsets: Array) -> Array:
        return padded[tuple((places[:, None] + 2 + offsets).T)]

    limits = least(plane)
    for way, beside in (
        ((1, 0), padded[1:-3] + padded[3:-1]),
        ((0, 1), padded[:, 1:-3] + padded[:, 3:-1]),
    ):
        spill = spills[way[1]]
        beside = beside[:, 2:-2] if way[0] else beside[2:-2]
        places = np.argwhere(np.abs(plane - beside / 2) > limits)
        if spill < _LEAST_SPILL or not len(places):
            continue
        around = np.ma.median(np.ma.masked_invalid(near(places, _RING)), 0).filled(np.nan)
        line = near(places, np.outer(range(-2, 3), way))
        own = line[2] - around
        is_clear = np.abs(own) > least(np.fmax(around, line[2]))
        before2, before, _, after, after2 = (line - around) / np.where(is_clear, own, np.nan)
        # At a saddle or on a ridge, a cubic through the neighbours passes near the pixel too.
        is_smooth = np.abs(1 - (4 * (before + after) - before2 - after2) / 6) < 0.7 / leniency
        is_alone = np.maximum(np.abs(before), np.abs(after)) < spill * leniency
        found[tuple(places.T)] |= (
            ((before + after) / 2 < _SHARE * leniency * spill) & is_alone & ~is_smooth
        )
    return found


def blank_border(plane: Array) -> Array:
    """A mask of constant regions that touch the edge and meet the data with a sudden jump."""
    from scipy import ndimage

    found = np.zeros(plane.shape, bool)
    rim = np.concatenate((plane[0], plane[-1], plane[:, 0], plane[:, -1]))
    values, counts = np.unique(rim[1:][rim[1:] == rim[:-1]], return_counts=True)
    if not len(values) or counts.max() < 6:
        return found
    is_level = plane == (level := values[counts.argmax()])
    seeds = ndimage.binary_erosion(is_level, np.ones((2, 2)), border_value=1)
    seeds[2:-2, 2:-2] = False
    blank = ndimage.binary_propagation(seeds, mask=is_level)
    distance = ndimage.distance_transform_cdt(~blank, "taxicab")
    first, third = (plane[(distance == n) & ~np.isnan(plane)] - level for n in (1, 3))
    if blank.sum() < _LEAST_BORDER or min(len(first), len(third)) < 8:
        return found
    # Clipped or rounded data leave a plateau one grey level at a time, and blurred edges leave it
    # gradually. Neither is a blank border.
    step = np.diff(np.unique(plane[~np.isnan(plane)])).min()
    is_abrupt = np.median(np.abs(first)) > 0.6 * np.median(np.abs(third))
    is_apart = np.quantile(np.abs(first), 0.1) > 4 * step and is_level[distance > 0].mean() < 0.01
    return blank if is_abrupt and is_apart else found
