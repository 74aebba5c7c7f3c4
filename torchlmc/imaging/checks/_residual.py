"""Whether a draw's residual is white noise of size 1, all over and in each patch.

That of the mean would not do: it is too small and anticorrelated even if the model is right.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ._base import Check, Evidence, Findings, Judgement

_OUTLIER = 4.0  # standard deviations
_WINDOWS = (1, 3, 7, 15)
_TOLERATED_POWER = 1.3  # of a patch, as a prior that is not quite right makes it
_BANDS, _BAND_WIDTH = (0.6, 0.3, 0.15, 0.07, 0.03, 0.012), 6  # by the amplitude that a PSF passes
_UNEXPLAINED = (
    "No scene explains the image there. Mask any hot pixels or cosmic rays; otherwise the PSF is "
    "too wide or of the wrong shape, or the scene is bright points, which need prior='points'."
)


@dataclass
class ResidualCheck(Check):
    """The misfit is the patch, of any of a few sizes, whose residual is least like noise."""

    residual_rms: float
    residual_correlation: float
    residual_outliers: float
    observed_values: int
    misfit_score: float = 0.0
    misfit_size: float = 0.0
    misfit_place: list[int] = field(default_factory=list)
    lost_detail: float | None = None
    is_white: bool | None = None

    name = "residual"
    # All lie above what the right models of studies/verdicts.py leave, under an imperfect prior.
    max_misfit, max_excess, max_correlations = 6.0, 0.1, {2: 0.08, 3: 0.15}

    @classmethod
    def measure(cls, evidence: Evidence) -> Self:
        residual, count = (
            evidence.model.likelihood.residual(evidence.scene)[0],
            evidence.observed_values,
        )
        power = float(residual.square().sum())
        neighbours = [
            float((residual.narrow(axis, 1, size - 1) * residual.narrow(axis, 0, size - 1)).sum())
            for axis, size in zip((-1, -2), reversed(residual.shape), strict=False)
        ]
        correlation = max(neighbours, key=abs) / (power or 1.0)
        outliers = int((residual.abs() > _OUTLIER).sum()) / count
        misfit = _misfit(torch.atleast_2d(residual).square(), evidence)
        record = cls(math.sqrt(power / count), correlation, outliers, count, *misfit)
        if evidence.plan is not None:
            record.is_white, kernel = evidence.plan.choices.is_white, evidence.model.seen.kernel
            if kernel is not None and evidence.mean_residual is not None:
                record.lost_detail = _lost_detail(evidence.mean_residual, kernel, count)
        return record

    def correlation_over_limit(self, found: Findings) -> float:
        """Signed; 0 if the noise is not meant to be white."""
        by_chance = 0.05 + 3 / math.sqrt(self.observed_values)
        limit = max(by_chance, self.max_correlations.get(found.dims, 0))
        return self.residual_correlation / limit * (self.is_white is not False)

    def misses_one_place(self) -> bool:
        """Whether the chains came near the data but for one place, which they miss grossly."""
        is_gross = self.misfit_score > 1.5 * self.max_misfit
        return is_gross and self.misfit_size > 1.8 * max(self.residual_rms, 1)

    def is_fatal(self, found: Findings) -> bool:
        return not replace(self, misfit_score=0.0).judge(found).passed

    def judge(self, found: Findings) -> Judgement:
        rms, correlation, count = self.residual_rms, self.residual_correlation, self.observed_values
        # Where the noise was held against the image itself, only too large a residual is news.
        noise, faults = found.records.get("noise model"), []
        if not (rms - 1 if noise else abs(rms - 1)) < self.max_excess + 3 / math.sqrt(count):
            faults.append(f"it is {rms:.2f} times the size of the noise")
        if not abs(self.correlation_over_limit(found)) < 1:
            faults.append(f"neighbouring pixels have a correlation of {correlation:.2f}")
        if (outliers := self.residual_outliers) > 0.002 + 3 / count:
            faults.append(f"{outliers:.1%} of it lies beyond {_OUTLIER:g} standard deviations")
        if noise and self.misfit_score > self.max_misfit:
            place = found.place(self.misfit_place)
            faults.append(f"around {place} it is {self.misfit_size:.1f} times the noise")
        if not faults:
            text = (
                f"The residual looks like noise: it is {rms:.2f} times the expected size, and "
                f"neighbouring pixels have a correlation of {correlation:.2f}."
            )
            return Judgement(self.name, True, text)
        remedy = "Check the PSF, the boundary, the noise model and any sigma or tau that you gave, "
        remedy += "and mask bad pixels."
        if noise:
            causes = list(filter(found.fails, (noise.name, "PSF")))
            remedy = f"Mend the {' and the '.join(causes)} first." if causes else _UNEXPLAINED
            remedy += "" if noise.name in causes else noise.advice()
        text = f"The residual does not look like noise: {', and '.join(faults)}. {remedy}"
        return Judgement(self.name, False, text)


def _misfit(squares: Tensor, evidence: Evidence) -> tuple[float, float, list[int]]:
    """A patch's score is its chi-square as a standard normal, by Wilson and Hilferty's root."""
    found = []
    for side in _WINDOWS:
        power, place = evidence.worst_patch(squares, side, (side + 2) // 3)
        spread = 2 / (9 * math.prod(min(side, size) for size in squares.shape[-2:]))
        score = ((power / _TOLERATED_POWER) ** (1 / 3) - 1 + spread) / math.sqrt(spread)
        found.append((score, math.sqrt(power), place))
    return max(found)


def _lost_detail(residual: Tensor, kernel: Tensor, count: int) -> float:
    """The power of the mean's residual over the noise's, where the PSF begins to cut detail off.

    Under the right model it is at most 1 at every frequency. This is the most in any band, less
    three standard errors.
    """
    shape = [max(sizes) for sizes in zip(residual.shape[-kernel.ndim :], kernel.shape, strict=True)]
    power = torch.fft.rfftn(residual.cpu().float(), shape).abs().square_().flatten() / count
    passed = torch.fft.rfftn((kernel / kernel.sum()).cpu().float(), shape).abs().flatten()
    noise, most = max(float(power[passed <= passed.median()].mean()), 1.0), 0.0
    for top in _BANDS:
        band = power[(passed < top) & (passed > top / _BAND_WIDTH)]
        if len(band):
            independent = len(band) * count / math.prod(shape)
            most = max(most, float(band.mean()) / noise * math.exp(-3 / math.sqrt(independent)))
    return most
