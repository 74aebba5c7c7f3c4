"""Crops of an image, prepared for estimating its blur and its noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from ...noise import NoiseStream
from ..estimation import Whittle
from ..forward import Window
from ..model import local_mean, local_slope
from ..problem import Problem

_PATCH_SIDE, _PATCH_WIDTHS = 32, 16  # the least side of a patch, in pixels and in widths of the PSF

Plane = tuple[Array, Array, Array]  # linear intensity, its variance, and where it was measured


class Piece(NamedTuple):
    """A crop in linear intensity, divided by the noise's standard deviation at scene edges.

    Noise is added wherever there is less than that, or it is correlated, to make it white.

    Attributes:
        weights: 1 over the variance, and so at most 1. They are 0 where nothing was measured.
        place: The number of its plane, and the row and the column of its middle in that.
    """

    values: Array
    weights: Array
    place: tuple[int, ...] = ()


def spectrum_of(piece: Piece) -> Whittle:
    """Its periodogram, with a smooth spectrum fitted to that."""
    return Whittle(piece.values, float(np.mean(1 / piece.weights[piece.weights > 0])))


def measured_plane(problem: Problem, window: Window) -> Plane:
    """A window of the image; of a mosaic's colour, on its own lattice."""
    model, term = problem.model(window), problem.term
    likelihood, y = model.likelihood, model.observation.y
    scene = likelihood.first_scene(model.observation)[None]
    linear = likelihood.linear_intensity(scene, NoiseStream(0).normal(likelihood.data))
    known = (term.clipping.low < y) & (y < term.clipping.high)
    known = known if model.observation.keep is None else known & model.observation.keep
    light, variance = (part.cpu().double() for part in linear)
    for _ in range(3):  # Smooth the variance, so that a pixel's own noise does not set its weight.
        variance = local_mean(variance, 2)
    parts, colour = (light, variance, known.cpu()), term.read.colour
    light, variance, known = (colour.lattice(part, window) for part in parts) if colour else parts
    return light.numpy(), variance.numpy(), known.numpy()


def detailed_pieces(planes: Sequence[Plane], side: int, count: int, width: float) -> list[Piece]:
    """Up to `count` squares with the most detail, at least half a side apart.

    Args:
        width: The PSF's approximate width. Detail is measured at the scale that the PSF passes. For
            one square in six it is measured at the finest scale, so that a small sharp subject is
            not passed over for strong blurred edges.
    """
    from scipy import ndimage

    light, variance, known = (np.stack(part) for part in zip(*planes, strict=True))
    sides = 1, *np.minimum(side, light.shape[1:])
    smooth = ndimage.gaussian_filter(light, (0, *[max(width / 2, 0.8)] * 2))
    fine, coarse = (
        sum(ndimage.correlate1d(image, taps, axis) ** 2 for axis in (1, 2)) / variance
        for image, taps in ((light, [1, -4, 6, -4, 1]), (smooth, [1, -2, 1]))
    )
    # The root keeps one bright spot from dominating. Each score is indexed by its square's first
    # pixel.
    corners = tuple(
        slice(n // 2, size - (n - 1) // 2) for n, size in zip(sides, light.shape, strict=True)
    )
    scores = np.stack(
        [ndimage.uniform_filter(np.sqrt(one) * known, sides)[corners] for one in (coarse, fine)]
    )
    found: list[Piece] = []
    while len(found) < count and scores.max() >= 0:
        own = scores[int(len(found) % 6 == 1)]
        plane, row, column = np.unravel_index(own.argmax(), own.shape)
        square = plane, slice(row, row + sides[1]), slice(column, column + sides[2])
        place = int(plane), int(row + sides[1] // 2), int(column + sides[2] // 2)
        found.append(_piece(light[square], variance[square], known[square])._replace(place=place))
        near = (slice(max(at - side // 2 + 1, 0), at + side // 2) for at in (row, column))
        scores[:, plane, *near] = -1
    return [piece for piece in found if piece.weights.any()]


def patches_of(planes: Sequence[Plane], width: float, count: int) -> list[Piece]:
    """Up to `count` patches for a PSF of this width. A wide PSF gets fewer and larger ones."""
    side = max(_PATCH_SIDE, round(_PATCH_WIDTHS * width))
    return detailed_pieces(planes, side, math.ceil(count * _PATCH_SIDE / side), width)


def _piece(light: Array, variance: Array, known: Array) -> Piece:
    slopes = local_slope(torch.from_numpy(light), torch.from_numpy(variance)).numpy()
    typical = np.median(variance[slopes >= np.quantile(slopes, 0.75)])
    total = np.maximum(variance, typical)
    added = np.sqrt(total - variance) * np.random.default_rng(0).standard_normal(light.shape)
    values = (light + added - light.mean()) / typical**0.5
    return Piece(values, known * typical / total)
