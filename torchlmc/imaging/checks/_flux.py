"""Whether the restored scene holds the light that was counted."""

import math
from dataclasses import dataclass
from typing import Self

from ..model.noise import Camera
from ._base import Check, Evidence, Findings, Judgement


@dataclass
class FluxCheck(Check):
    """Sums of photons over the measured pixels: as counted, and as the mean predicts them."""

    counted_photons: float
    restored_photons: float
    photon_variance: float

    name = "flux"
    max_error, max_score = 0.05, 4.0  # it must be off by both this share and this many sigmas

    @classmethod
    def measure(cls, evidence: Evidence) -> Self | None:
        noise, seen = evidence.plan and evidence.plan.noise, evidence.model.seen
        if not isinstance(noise, Camera) or evidence.mean is None or evidence.plan is None:
            return None
        known = seen.y < evidence.plan.clipping.high
        known = (known if seen.keep is None else known & seen.keep).cpu()
        expected = evidence.model.likelihood.expected(evidence.mean[None])[0]
        counted, restored = (
            float(((y.cpu().double() - noise.offset) * known).sum()) / noise.gain
            for y in (seen.y, expected)
        )
        return cls(counted, restored, abs(counted) + noise.read_noise**2 * int(known.sum()))

    def judge(self, found: Findings) -> Judgement:
        counted, restored = self.counted_photons, self.restored_photons
        allowed = max(self.max_error * counted, self.max_score * math.sqrt(self.photon_variance))
        text = f"the result holds {restored:.4g} photons, where {counted:.4g} were counted."
        if abs(restored - counted) <= allowed:
            return Judgement(self.name, True, f"The light is conserved: {text}")
        remedy = "There are too few photons for this prior; bin the pixels, or try prior='tv'."
        return Judgement(self.name, False, f"The light is not conserved: {text} {remedy}")
