"""Whether a denoiser's noise level suits the run."""

from dataclasses import dataclass
from typing import Self

from ..model import Trait
from ..model.priors import Denoiser
from ._base import Check, CheckInputs, Findings, Judgement


@dataclass
class DenoiserCheck(Check):
    """The rms of what the denoiser takes out of a draw, over its sigma.

    Tweedie's formula holds only for images with that much noise, in which this is nearly 1.
    """

    denoised_share: float

    name = "denoiser"
    needs = Trait.DENOISER | Trait.MEAN
    min_share, max_share = 0.4, 1.3  # directions that the data constrain hold less noise

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self:
        prior, units = inputs.model.prior, inputs.model.likelihood
        assert isinstance(prior, Denoiser)
        removed = prior.removed((inputs.scene * units.unit + units.offset) / prior.scale)
        return cls(float(removed.square().mean().sqrt()))

    def judge(self, found: Findings) -> Judgement:
        text = f"it takes {self.denoised_share:.2f} of its sigma out of a draw"
        if self.min_share <= self.denoised_share <= self.max_share:
            return Judgement(self.name, True, f"The denoiser's noise level suits the run: {text}.")
        remedy = "Check its sigma and its scale."
        if self.denoised_share < self.min_share:
            remedy = "The data are less noisy than it expects; use a denoiser for less noise."
        return Judgement(
            self.name, False, f"The denoiser's noise level does not suit the run: {text}. {remedy}"
        )
