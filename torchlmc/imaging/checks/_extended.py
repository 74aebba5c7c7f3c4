"""Whether an image holds extended light, which the prior of points breaks up into false stars."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..model import Trait
from ..model.psf import core_size
from ._base import Check, CheckInputs, Findings, Judgement

_SCORE = 8.0  # standard deviations of the smoothed sky
_SKY_WIDTHS = 10  # of the PSF; light that is smoother than this is the prior's own sky


@dataclass
class ExtendedCheck(Check):
    """The largest stretch of light that a point at each peak leaves unexplained, in PSF areas."""

    extended_area: float
    extended_place: list[int]

    name = "extended light"
    needs = Trait.PSF | Trait.POINTS | Trait.MEAN
    max_area = 3.0  # blended stars of `phantoms.stars` leave under 1

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self:
        from scipy import ndimage, signal

        kernel = inputs.model.observation.kernel
        light, taps = (part.cpu().double().numpy() for part in (inputs.light[0], kernel))
        area, width = 1 / np.sum(taps**2), _SKY_WIDTHS * max(core_size(kernel))
        smooth = signal.fftconvolve(light - np.median(light), np.flip(taps), "same")
        smooth -= ndimage.uniform_filter(ndimage.grey_opening(smooth, width), width)
        low, sky = np.quantile(smooth, (0.1, 0.4))
        smooth, spread = smooth - sky, max(sky - low, 1e-6 * np.ptp(smooth))
        peaks = smooth * (smooth == ndimage.maximum_filter(smooth, 3)) * (smooth > _SCORE * spread)
        shape = signal.fftconvolve(taps, np.flip(taps))
        points = signal.fftconvolve(peaks, shape / shape.max(), "same")
        labels, count = ndimage.label(smooth > np.maximum(_SCORE * spread, 3 * points))
        sizes = np.bincount(labels.ravel(), minlength=2)[1:]
        place = np.argwhere(labels == (sizes.argmax() + 1 if count else 0)).mean(0).round()
        return cls(float(sizes.max() / area), (place.astype(int) + (inputs.origin or 0)).tolist())

    def place(self, found: Findings) -> list[int]:
        return self.extended_place

    def judge(self, found: Findings) -> Judgement:
        if self.extended_area <= self.max_area:
            return Judgement(self.name, True, "The image looks like points on a smooth sky.")
        text = (
            f"Around {found.place(self.extended_place)} there is extended light, which the prior "
            "of points breaks up into false stars. Leave the prior unset, which takes both. "
            "A PSF that is too narrow looks the same."
        )
        return Judgement(self.name, False, text)
