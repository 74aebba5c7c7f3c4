"""A small part of a plane, as the calibration of its blur and its noise takes it."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from ...noise import NoiseStream
from ..forward import Window
from ..model import local_mean, local_slope
from ..problem import Problem


class Piece(NamedTuple):
    """Linear intensity, in standard deviations of the noise where its edges are.

    Noise was added where there was less than that, or where it was correlated, so that it is white.

    Attributes:
        weights: 1 over the variance, and so at most 1. They are 0 where nothing was measured.
    """

    values: Array
    weights: Array


def measured_plane(problem: Problem, window: Window) -> tuple[Array, Array, Array]:
    """A window's linear intensity, its variance, and where it was measured; on its lattice."""
    model, term = problem.model(window), problem.term
    likelihood, y = model.likelihood, model.observation.y
    scene = likelihood.first_scene(model.observation)[None]
    linear = likelihood.linear_intensity(scene, NoiseStream(0).normal(likelihood.data))
    known = (term.clipping.low < y) & (y < term.clipping.high)
    known = known if model.observation.keep is None else known & model.observation.keep
    light, variance = (part.cpu().double() for part in linear)
    for _ in range(3):  # or a pixel's own noise would set its weight
        variance = local_mean(variance, 2)
    parts, colour = (light, variance, known.cpu()), term.read.colour
    light, variance, known = (colour.lattice(part, window) for part in parts) if colour else parts
    return light.numpy(), variance.numpy(), known.numpy()


def piece_of(light: Array, variance: Array, known: Array) -> Piece:
    """From the results of `measured_plane`."""
    slopes = local_slope(torch.from_numpy(light), torch.from_numpy(variance)).numpy()
    typical = np.median(variance[slopes >= np.quantile(slopes, 0.75)])
    total = np.maximum(variance, typical)
    added = np.sqrt(total - variance) * np.random.default_rng(0).standard_normal(light.shape)
    values = (light + added - light.mean()) / typical**0.5
    return Piece(values, known * typical / total)
