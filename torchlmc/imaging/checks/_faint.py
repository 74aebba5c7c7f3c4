"""Whether the flux of a faint region (about one photon per pixel) is overestimated."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..model import Trait
from ..model.noise import FEW_PHOTONS
from ._base import Check, CheckInputs, Findings, Judgement
from ._flux import FluxCheck, photons


@dataclass
class FaintRegionCheck(Check):
    """`FluxCheck`'s sums, for the faint region whose excess flux has the largest z-score."""

    faint_label: int
    faint_counted: float
    faint_restored: float
    faint_score: float

    name = "faint regions"
    needs = FluxCheck.needs | Trait.REGIONS | Trait.PICTURE

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self | None:
        assert inputs.regions is not None
        found = photons(inputs)
        counted, restored, pixels = map(inputs.regions.of, found[:3])
        is_faint = counted < FEW_PHOTONS * pixels
        if not is_faint.any():
            return None
        variances = restored + found.read_variance * pixels
        scores = torch.where(is_faint, (restored - counted) / variances.sqrt(), -math.inf)
        at = scores.argmax()
        numbers = (float(column[at]) for column in (counted, restored, scores))
        return cls(int(inputs.regions.labels[at]), *numbers)

    def where(self, inputs: CheckInputs, found: Findings) -> Tensor | None:
        return None if inputs.regions is None else inputs.regions.where(self.faint_label)

    def judge(self, found: Findings) -> Judgement:
        is_close = self.faint_restored <= (1 + FluxCheck.max_error) * self.faint_counted
        if is_close or self.faint_score <= FluxCheck.max_score:
            return Judgement(self.name, True, "The faint regions agree with their counts.")
        text = (
            f"The flux of region {self.faint_label} is too high: it holds "
            f"{self.faint_restored:.4g} photons, where {self.faint_counted:.4g} were counted. At "
            "about one photon per pixel or fewer, the prior biases the flux upwards. Measure such "
            "a faint background in the raw image, or bin the pixels."
        )
        return Judgement(self.name, False, text)
