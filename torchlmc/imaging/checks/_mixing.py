"""Convergence: R-hat and ESS of a typical pixel, and drift in the worst pixel and patch."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from ...inference import ess_bulk, mcse, rhat
from ..model import Trait
from ._base import Check, CheckInputs, Findings, Judgement, pooled_in_planes
from ._residual import PaperResidualCheck

_PATCH = 8


@dataclass
class MixingCheck(Check):
    """Convergence diagnostics. The worst R-hats compare successive segments of the run."""

    rhat: float
    ess: float
    worst_pixel_rhat: float = 0.0
    worst_pixel: list[int] | None = None
    worst_patch_rhat: float = 0.0
    worst_patch: list[int] | None = None
    precision: float | None = None
    error_of_mean: float | None = None
    mixing_remedy: str | None = None

    name = "mixing"
    needs = Trait.DRAWS
    max_rhat, min_ess = 1.1, 20  # Gelman and Rubin's limit, and the ESS at which a chain meets it
    max_pixel_rhat, max_patch_rhat = 2.6, 1.4  # above the right models' in studies/verdicts.py

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self:
        assert inputs.sampling is not None
        traces, drift, *rest = inputs.sampling
        pixel, place = inputs.worst_patch(drift, 1, 1)
        patch, middle = inputs.worst_patch(drift, _PATCH, _PATCH // 2)
        typical = float(rhat(traces).median()), float(ess_bulk(traces).median())
        return cls(*typical, (1 - pixel) ** -0.5, place, (1 - patch) ** -0.5, middle, *rest)  # type: ignore[arg-type]

    def _drifts(self) -> list[tuple[float, str, Any, float]]:
        """For the worst pixel and patch: the R-hat over its limit, the kind, place and R-hat."""
        pixel, patch = self.worst_pixel_rhat, self.worst_patch_rhat
        return [
            (pixel / self.max_pixel_rhat, "pixel", self.worst_pixel, pixel),
            (patch / self.max_patch_rhat, "patch", self.worst_patch, patch),
        ]

    def still_moving(self) -> tuple[str, list[int], float] | None:
        """The pixel or patch that drifts, if any does, with its place and R-hat."""
        return next((drift[1:] for drift in self._drifts() if drift[0] > 1), None)

    def drift_over_limit(self) -> float:
        """The R-hat of the worst pixel or patch, as a multiple of the most that passes."""
        return max(drift[0] for drift in self._drifts())

    def place(self, found: Findings) -> list[int] | None:
        is_mixed = self.ess >= self.min_ess and self.rhat <= self.max_rhat
        return worst[1] if is_mixed and (worst := self.still_moving()) else None

    def where(self, inputs: CheckInputs, found: Findings) -> Tensor | None:
        assert inputs.sampling is not None
        if not (self.ess >= self.min_ess and self.rhat <= self.max_rhat):
            return None
        drift = inputs.sampling.drift
        patches = pooled_in_planes(functional.avg_pool2d, drift, _PATCH - 1)
        is_moving = (drift > 1 - self.max_pixel_rhat**-2) | (patches > 1 - self.max_patch_rhat**-2)
        return pooled_in_planes(functional.max_pool2d, is_moving.float(), _PATCH - 1) > 0

    def judge(self, found: Findings) -> Judgement:
        ess = self.ess
        figures = f"a typical pixel has {ess:.0f} effective draws and an R-hat of {self.rhat:.2f}"
        remedy = self.mixing_remedy or "Take more draws and a longer warm-up."
        if math.isnan(ess):
            fault = "there are too few draws to check. Take more draws."
        elif ess < self.min_ess or self.rhat > self.max_rhat:
            fault = (
                f"{figures}, where at least {self.min_ess} and at most {self.max_rhat} are needed. "
                f"The error bars are probably too small. {remedy}"
            )
        elif worst := self.still_moving():
            fault = (
                f"the {worst[0]} at {found.place(worst[1])} has an R-hat of {worst[2]:.1f}, so it "
                f"was still moving, and its value and error bar may both be wrong. {remedy} If "
                "the image holds only stars or other points, try --prior points."
            )
        elif stuck := self._stuck(found):
            fault = stuck
        else:
            error = f"Its mean is off by about {ess**-0.5:.0%} of its error bar"
            if self.error_of_mean is not None:
                # That error is weighted by variance, so a few wide error bars can make it small.
                # A typical pixel's error is stated if it is larger.
                share = max(self.error_of_mean, ess**-0.5)
                error = f"The Monte Carlo error is about {share:.0%} of an error bar"
            if self.precision is not None:
                error += f", and the error bars are good to about {self.precision:.0%}"
            return Judgement(self.name, True, f"Converged: {figures}. {error}.")
        return Judgement(self.name, False, f"Not converged: {fault}")

    def _stuck(self, found: Findings) -> str:
        """A fault that shows only in the residual, unless that check reports it."""
        return ""


class PaperMixingCheck(MixingCheck):
    """Also names a place that the chains never reached."""

    def _stuck(self, found: Findings) -> str:
        residual = found.of(PaperResidualCheck)
        if not residual.misses_one_place():
            return ""
        return (
            f"around {found.place(residual.misfit_place)} the draws stay "
            f"{residual.misfit_size:.0f} times the noise away from the data, so the values and "
            "error bars there are wrong. Mask it if it is a bad pixel; if it is a bright "
            "point, restore it with prior='points'."
        )


def error_of_error_bars(traces: Tensor, by_ranks: bool) -> float:
    """The relative Monte Carlo error of the probed pixels' standard deviations, as an rms.

    Each pixel's error is capped at twice the median, so that a few heavy-tailed pixels do not
    dominate. If all have heavy tails, `by_ranks` rank-normalises the draws first.
    """
    values = traces.detach().cpu().double()
    if by_ranks:
        ranks = values.flatten(0, 1).argsort(0).argsort(0).view_as(values)
        values = torch.special.ndtri((ranks + 0.5) / values.shape[:2].numel())
    squares = (values - values.mean((0, 1))).square()
    errors = mcse(squares) / (2 * squares.mean((0, 1)))
    return float(errors.clamp_max(2 * errors.nanmedian()).square().nanmean().sqrt())
