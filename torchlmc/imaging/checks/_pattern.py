"""Whether a camera's rows or columns have offsets of their own, which show as stripes."""

import math
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ..model import Trait
from ._base import Check, CheckInputs, Findings, Judgement

_NORMAL_MEDIAN = 0.6745  # This is the median size of a standard normal.
_OUTLIER = 5.0  # A residual counts as at most so many standard deviations.
_SHORTEST = 16  # Fewer lines, or shorter ones, do not show a pattern.


@dataclass
class PatternCheck(Check):
    """The scatter of the residual's row or column means, relative to the noise and to chance.

    It is the median difference between neighbouring lines, so that neither a straight edge of the
    scene nor a smooth misfit, such as that of a stack's haze, counts.
    """

    pattern_lines: str
    pattern_size: float
    pattern_score: float

    name = "fixed pattern"
    needs = Trait.PSF | Trait.MEAN
    max_size, max_score = 0.2, 2.0  # It must exceed both. The scene takes up half of a pattern.

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self | None:
        residual, keep = inputs.residual, inputs.model.observation.keep
        if min(residual.shape[-2:]) < _SHORTEST:
            return None
        residual = (residual if keep is None else residual.where(keep, math.nan)).cpu()
        found = cls("columns", *_stripes(residual.mT)), cls("rows", *_stripes(residual))
        return max(found, key=lambda one: one.pattern_score)

    def judge(self, found: Findings) -> Judgement:
        if self.pattern_size <= self.max_size or self.pattern_score <= self.max_score:
            return Judgement(self.name, True, "The camera's rows and columns show no pattern.")
        text = (
            f"The image has stripes: the offsets of its {self.pattern_lines} differ by at least "
            f"{self.pattern_size:.1f} times the noise, as a camera's fixed pattern makes them, and "
            "part of that stays in the result. Subtract a dark frame, or a bias frame, first."
        )
        return Judgement(self.name, False, text)


def _stripes(residual: Tensor) -> tuple[float, float]:
    """The size and the score of the pattern between rows."""
    residual = residual.clamp(-_OUTLIER, _OUTLIER)
    levels = residual.nanmean(-1, keepdim=True)
    noise = float((residual - levels).square().nanmean().sqrt())
    steps = levels[~levels.isnan()].diff()
    scatter = float(steps.abs().nanmedian()) / _NORMAL_MEDIAN / math.sqrt(2)
    chance = float(residual.isfinite().sum(-1).float().mean().rsqrt())
    if not (noise > 0 and len(steps)):
        return 0.0, 0.0
    return math.sqrt(max((scatter / noise) ** 2 - chance**2, 0)), scatter / noise / chance
