"""Whether the restored scene holds the light that was counted."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from torch import Tensor

from ..model import Trait
from ..model.noise import Camera
from ._base import Check, CheckInputs, Findings, Judgement


class Photons(NamedTuple):
    """At each pixel, as counted and as the mean predicts; both are 0 where it is not `known`."""

    counted: Tensor
    restored: Tensor
    known: Tensor
    read_variance: float


def photons(inputs: CheckInputs) -> Photons:
    """The counted and the predicted photons of a camera's finished run."""
    noise, observation = inputs.term.noise, inputs.model.observation
    assert isinstance(noise, Camera)
    assert inputs.mean is not None
    assert inputs.mean_residual is not None
    known = observation.y < inputs.term.clipping.high
    known = (known if observation.keep is None else known & observation.keep).cpu().double()
    expected = inputs.model.likelihood.expected(inputs.mean[None])[0]
    # A pixel that is clipped at black counts with its residual, which is drawn from below that.
    drawn = expected + noise.spread(expected) * inputs.mean_residual
    observed = observation.y.where(observation.y > inputs.term.clipping.low, drawn)
    counted, restored = (
        (y.cpu().double() - noise.offset) * known / noise.gain for y in (observed, expected)
    )
    return Photons(counted, restored, known, noise.read_noise**2)


@dataclass
class FluxCheck(Check):
    """Sums of photons over the measured pixels: as counted, and as the mean predicts them."""

    counted_photons: float
    restored_photons: float
    photon_variance: float

    name = "flux"
    needs = Trait.COUNTS | Trait.MEAN
    max_error, max_score = 0.05, 4.0  # it must be off by both this share and this many sigmas

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self:
        found = photons(inputs)
        counted, restored, known = (float(image.sum()) for image in found[:3])
        return cls(counted, restored, abs(counted) + found.read_variance * known)

    def judge(self, found: Findings) -> Judgement:
        counted, restored = self.counted_photons, self.restored_photons
        allowed = max(self.max_error * counted, self.max_score * math.sqrt(self.photon_variance))
        text = f"the result holds {restored:.4g} photons, where {counted:.4g} were counted."
        if abs(restored - counted) <= allowed:
            return Judgement(self.name, True, f"The light is conserved: {text}")
        remedy = "There are too few photons for this prior; bin the pixels, or try prior='tv'."
        return Judgement(self.name, False, f"The light is not conserved: {text} {remedy}")
