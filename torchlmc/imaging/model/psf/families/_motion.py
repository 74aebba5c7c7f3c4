"""The streak of a straight and even motion."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from ._base import LOG_WIDTH, Family, Parameter, offsets


class MotionFamily(Family):
    """Half of the path, downwards and to the right, with the lens's own Gaussian core."""

    name = "motion"
    parameters = (Parameter("down", -20, 20), Parameter("right", -20, 20), LOG_WIDTH)
    core, least_evidence = 2, 200.0

    def factors(self, theta: Tensor, down: Tensor, right: Tensor) -> list[Tensor]:
        """The first is the length of the path within each pixel."""
        halves = (half.abs().clamp_min(1e-6).copysign(half) for half in theta[:2])
        (first, last), (start, end) = (
            (at / half - 0.5 / half.abs(), at / half + 0.5 / half.abs())
            for at, half in zip((down, right), halves, strict=True)
        )
        inside = last.minimum(end).clamp_max(1) - first.maximum(start).clamp_min(-1)
        return [inside.clamp_min(0), *super().factors(theta, down, right)]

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
