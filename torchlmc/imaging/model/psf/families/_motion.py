"""The streak of a straight and even motion."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from ._base import LOG_WIDTH, Family, Parameter, offsets, softened


class MotionFamily(Family):
    """Half of the path, downwards and to the right, with the lens's own Gaussian core."""

    name = "motion"
    parameters = (Parameter("down", -20, 20), Parameter("right", -20, 20), LOG_WIDTH)
    core, least_evidence = 2, 200.0

    def profile(self, theta: Array) -> Array:
        """The length of the path within each pixel."""
        places = offsets(np.abs(theta[:2]).max() + 0.5)
        times = [
            np.sort([(at - 0.5) / (half or 1e-9), (at + 0.5) / (half or 1e-9)], 0).clip(-1, 1)
            for at, half in zip(places, theta[:2], strict=True)
        ]
        inside = np.minimum(times[0][1], times[1][1]) - np.maximum(times[0][0], times[1][0])
        return softened(inside.clip(0), math.exp(theta[2]))

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        """The trough is a spot at the path's two ends."""
        down, right = np.broadcast_arrays(*offsets(len(cepstrum) // 2))
        is_far = (np.hypot(down, right) > 2.5) & (down >= 0)
        deepest = np.argsort(cepstrum[is_far], kind="stable")[:4]
        ends = np.stack((down[is_far], right[is_far]), 1)[deepest]
        return [(*end / 2, LOG_WIDTH.low) for end in ends]

    def describe(self, theta: Array) -> str:
        angle = math.degrees(math.atan2(-theta[0], theta[1])) % 180
        return f"a motion of {2 * math.hypot(*theta[:2]):.1f} pixels at {angle:.0f} degrees"
