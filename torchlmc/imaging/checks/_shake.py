"""Whether the kernel of a shaken photograph was found with confidence."""

from dataclasses import dataclass
from typing import Self

from ..forward import SURE_PHASE_GAIN
from ..model import Trait
from ._base import Check, CheckInputs, Findings, Judgement


@dataclass
class ShakeCheck(Check):
    """How much cleaner the scene's edges are with the kernel's phases than with zero phase."""

    phase_gain: float

    name = "camera shake"
    needs = Trait.PSF

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self | None:
        gain = getattr(inputs.term.forward, "phase_gain", None)
        return None if gain is None else cls(gain)

    def judge(self, found: Findings) -> Judgement:
        figure = f"makes the scene's edges {max(self.phase_gain, 0):.1%} cleaner"
        if self.phase_gain >= SURE_PHASE_GAIN:
            return Judgement(self.name, True, f"The camera shake was found: its kernel {figure}.")
        text = (
            f"The image seems shaken, but no kernel was found with confidence: the best one "
            f"{figure}, where {SURE_PHASE_GAIN:.0%} is needed. Give the PSF, or crop the image to "
            "a part with strong edges in all directions. If it is not shaken, set --psf gaussian."
        )
        return Judgement(self.name, False, text)
