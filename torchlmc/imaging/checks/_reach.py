"""Whether a widefield PSF has as many planes as its stack needs."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..model import Trait
from ..model.psf import plane_light
from ._base import Check, CheckInputs, Findings, Judgement


@dataclass
class ReachCheck(Check):
    """The share of the light in the stack that would come from past the PSF's last planes."""

    light_past_psf: float
    psf_planes: int
    planes_needed: int

    name = "PSF reach"
    needs = Trait.HAZE | Trait.DOUBTED
    max_share = 0.1  # and so about the error of a flux

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self:
        observation = inputs.model.observation
        scene = inputs.model.likelihood.to_frame(inputs.scene)[0]
        sources = (scene - scene.min()).sum((1, 2)).cpu().double().numpy() + 1e-30
        light = plane_light(observation.kernel.cpu().numpy())
        light = light[slice(*np.flatnonzero(light > cls.max_share / 10)[[0, -1]] + (0, 1))]
        places = np.subtract.outer(*[np.arange(len(sources))] * 2) + len(light) // 2
        reached, is_past = (
            light[places.clip(0, len(light) - 1)],
            (places < 0) | (places >= len(light)),
        )
        share = (reached * is_past).sum(0) @ sources / (reached.sum(0) @ sources)
        return cls(float(share), len(light), 2 * len(sources) - 1)

    def is_fatal(self, found: Findings) -> bool:
        return found.fails(self.name)

    def judge(self, found: Findings) -> Judgement:
        if self.light_past_psf < self.max_share:
            return Judgement(
                self.name, True, "The widefield PSF reaches as far as the stack needs."
            )
        text = (
            f"The widefield PSF is cut short: it ends after {self.psf_planes} planes, while they "
            f"are still bright, and so misses {self.light_past_psf:.0%} of the light. Fluxes are "
            f"far too low, and the result may come in slabs. Give one of {self.planes_needed} "
            "planes, or let it be prepared, which continues it."
        )
        return Judgement(self.name, False, text)
