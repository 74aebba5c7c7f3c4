"""Whether the noise model agrees with the noise that the image's patches show."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from ._base import Check, CheckInputs, Findings, Judgement
from ._residual import ResidualCheck

_GIVE_NOISE = "Give the camera's gain, or sigma if the noise is the same everywhere."


@dataclass
class NoiseCheck(Check):
    """The measured noise against the model's, at the brightness where they differ most surely.

    The ratio is of the measured standard deviation to the model's, and its error is of its log.
    """

    noise_ratio: float
    noise_ratio_error: float
    noise_level: float
    noise: str
    noise_was_measured: bool
    noise_is_unknown_above: float | None = None
    noise_may_be_photons: bool = False

    name = "noise model"
    max_ratio, min_lost_detail = 1.5, 0.7  # beyond the right models' in studies/verdicts.py

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self | None:
        noise, curve = inputs.term.noise, inputs.term.curve
        if noise is None or curve is None:
            return None
        levels, found = curve.levels, []
        ratios = curve.variances / noise.spread(torch.from_numpy(levels)).square().numpy()
        for part in filter(len, np.array_split(np.arange(len(levels)), min(3, len(levels)) or 1)):
            weights = 1 / (2 / curve.freedom[part] + 0.02**2)
            ratio = math.exp(np.average(np.log(ratios[part]), weights=weights) / 2)
            # Texture can only add to what is measured, and compression can only take from it.
            ratio = min(ratio, 1.0) if curve.lets_detail_through else ratio
            ratio = max(ratio, 1.0) if inputs.term.read.is_compressed else ratio
            level = float(np.average(levels[part], weights=weights))
            found.append((ratio, 0.5 / math.sqrt(weights.sum()), level))
        worst = max(
            found, key=lambda one: abs(math.log(one[0])) - 3 * one[1], default=(1.0, 1.0, 0.0)
        )
        doubts = curve.blind_above, curve.may_hide_photon_noise
        return cls(*worst, repr(noise), curve.was_fitted, *doubts)

    def advice(self) -> str:
        if not self.noise_may_be_photons:
            return ""
        return (
            " If these are a camera's counts, give its gain: the bright parts are too few to show "
            "how their noise grows."
        )

    def _took_detail_for_noise(self, found: Findings) -> bool:
        """Whether fine detail was mistaken for noise.

        The residual's power is then far below the noise in every frequency band, whereas a PSF
        that is too wide leaves excess power in some band.
        """
        residual = found.of(ResidualCheck)
        lost = found.numbers().get("lost_detail")
        is_small = lost is not None and lost < self.min_lost_detail
        return self.noise_was_measured and is_small and residual.correlation_over_limit(found) > 1

    def judge(self, found: Findings) -> Judgement:
        ratio, model = self.noise_ratio, self.noise
        if (level := self.noise_is_unknown_above) is not None:
            text = (
                f"The noise could not be measured above values of {level:.4g}, where the PSF is "
                f"too sharp to tell it from detail, so {model} may be far too small there. "
                f"{_GIVE_NOISE} If those values are hot pixels or cosmic rays, mask them."
            )
        elif self._took_detail_for_noise(found):
            text = (
                f"The noise is smaller than {model}: the PSF is so sharp that fine detail passed "
                f"for noise, and is smoothed away. {_GIVE_NOISE}"
            )
        elif max(ratio, 1 / ratio) <= self.max_ratio * math.exp(3 * self.noise_ratio_error):
            text = f"Noise model: {model}.{self.advice()}"
            return Judgement(self.name, True, text)
        else:
            remedy = "Correct it, or leave the noise unset to have it measured."
            if self.noise_was_measured:
                remedy = self.advice().strip() or (
                    "The image may have been processed; use the raw data, or give a Noise of your "
                    "own."
                )
            text = (
                f"The noise level is wrong: at values near {self.noise_level:.4g} the image has "
                f"{ratio:.2g} times the noise of {model}, so the error bars are wrong. {remedy}"
            )
        return Judgement(self.name, False, text)
