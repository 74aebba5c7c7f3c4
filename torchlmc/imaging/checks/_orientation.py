"""Whether an asymmetric PSF is flipped, as a kernel saved for correlation is.

Both orientations have the same MTF, so the residual cannot tell them apart. But the wrong one has
the wrong phases, which smears the edges, so its Wiener deconvolution has a less sparse gradient.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..model import Trait
from ._base import Check, CheckInputs, Findings, Judgement

_LARGEST = {2: (256, 256), 3: (48, 96, 96)}  # of the part that is compared
_LEAST_ASYMMETRY = 0.1  # of the light that the PSF's mirror image misses


@dataclass
class OrientationCheck(Check):
    """The gradient's mean size under the flipped PSF, over that under the given one."""

    flipped_roughness: float

    name = "PSF orientation"
    needs = Trait.PSF | Trait.MEAN
    min_roughness = 0.97  # right PSFs give over 1, in quality.py --tuning

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self | None:
        taps = inputs.term.forward.point_response().detach().cpu().double().numpy()
        if np.abs(taps - np.flip(taps)).sum() < 2 * _LEAST_ASYMMETRY * np.abs(taps).sum():
            return None
        light, variance = inputs.light
        sides = zip(light.shape, _LARGEST[taps.ndim], strict=True)
        image = light[tuple(slice(max(n - most, 0) // 2, (n + most) // 2) for n, most in sides)]
        if any(n < 2 * k for n, k in zip(image.shape, taps.shape, strict=True)):
            return None
        given, flipped = (
            _roughness(image.cpu().double().numpy(), k, float(variance.mean()))
            for k in (taps, np.flip(taps))
        )
        return cls(flipped / given)

    def judge(self, found: Findings) -> Judgement:
        if self.flipped_roughness >= self.min_roughness:
            return Judgement(
                self.name, True, "The lopsided PSF fits no better the other way round."
            )
        text = (
            "The PSF seems to be flipped: turned by 180 degrees, it makes the scene's edges "
            f"{1 - self.flipped_roughness:.0%} cleaner. Reverse its axes, as numpy.flip does."
        )
        return Judgement(self.name, False, text)


def _roughness(image: np.ndarray, taps: np.ndarray, variance: float) -> float:
    axes, rims = tuple(range(image.ndim)), [(2 * k, 2 * k) for k in taps.shape]
    wide = np.pad(image - image.mean(), rims, "linear_ramp")
    passed = np.fft.rfftn(taps, wide.shape, axes)
    spectrum = (
        np.fft.rfftn(wide)
        * passed.conj()
        / (np.abs(passed) ** 2 + 10 * variance / image.var() + 1e-4)
    )
    scene = np.roll(np.fft.irfftn(spectrum, wide.shape, axes), [k // 2 for k in taps.shape], axes)
    inner = scene[tuple(slice(2 * k + k // 2, -2 * k - k // 2) for k in taps.shape)]
    steps = np.concatenate([np.diff(inner, axis=axis).ravel() for axis in axes])
    return float(np.abs(steps).mean() / np.sqrt(np.mean(steps**2)))
