"""A PSF that varies across the frame, from the trend of its stars or its patches."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from ..estimation import trend
from ..forward import UnknownBlur
from ..problem import Problem
from ._marginal import Estimate

_PLACES = 7, 7  # On this grid, linear interpolation follows a quadratic to 2% of its range.
# A trend is used if its p-value is below the first limit, it spans the second times the scatter
# about it, and it changes the log of the width by the third. The uniform fields of
# studies/varying.py --tuning do not pass.
_CHANCE, _SCATTERS, _LEAST_CHANGE = 1e-4, 5, 0.1
# Beyond the measured positions, a trend is extrapolated by at most this fraction of its range.
_BEYOND = 0.5


def over_frame(
    found: Estimate, places: Array, problem: Problem, varying: Sequence[int], least: float = 0
) -> tuple[Estimate, Array] | None:
    """The typical PSF, and theta at each place of the grid; None if one PSF will do.

    Args:
        found: Has a theta for each of the `places`, which are in pixels.
        varying: The entries that may vary. The first is the log of the width.
        least: An extra change in the log of the width, added to the usual minimum for a trend.
    """
    forward, thetas = problem.term.forward, found.theta
    assert isinstance(forward, UnknownBlur)
    if forward.places == (1, 1):
        return None
    places = 2 * places / np.maximum(np.subtract(problem.term.read.shape, 1), 1) - 1
    lines = (np.linspace(-1, 1, count) * (count > 1) for count in forward.places or _PLACES)
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    is_kept = trend(places, thetas[:, 0], found.errors[:, 0]).is_kept
    places, thetas, errors = places[is_kept], thetas[is_kept], found.errors[is_kept] + 1e-3
    theta = np.average(thetas, 0, errors**-2.0)
    spread = np.sqrt(np.average((thetas - theta) ** 2, 0, errors**-2.0) + 1 / (errors**-2.0).sum(0))
    nodes, changes = np.tile(theta, (*grid.shape[:2], 1)), False
    for entry in varying:
        line = trend(places, thetas[:, entry], errors[:, entry])
        seen = line.at(places)
        size = np.ptp(seen)
        is_clear = line.chance < _CHANCE and size > max(
            _SCATTERS * line.scatter, _LEAST_CHANGE + least
        )
        if is_clear or (forward.places and entry == 0):
            ends = seen.min() - _BEYOND * size, seen.max() + _BEYOND * size
            nodes[..., entry], spread[entry], changes = (
                line.at(grid).clip(*ends),
                line.scatter,
                True,
            )
    return (found._replace(theta=theta, errors=spread), nodes) if changes else None
