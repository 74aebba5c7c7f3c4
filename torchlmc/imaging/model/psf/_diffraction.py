"""The PSF of a fluorescence microscope, from Richards and Wolf's integrals (1959).

The emitter turns freely, so its polarisation averages out. A sample whose refractive index is not
the immersion's adds the path difference of Gibson and Lanni (1991), and Fresnel's losses.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

_PER_RADIUS = 8  # points at which the light is computed, in the radius of the Airy disc
_MOST_PER_PIXEL = 15
_AXIAL_WIDTHS = {False: 5.0, True: 3.0}  # to each side, by whether there is a pinhole


class Objective(NamedTuple):
    """A lens, and the sample under it. Lengths are in micrometres."""

    aperture: float
    immersion_index: float
    sample_index: float
    depth: float

    @property
    def _gathered(self) -> float:
        """Light beyond the sample's critical angle comes only from the coverslip itself."""
        return min(self.aperture, 0.9999 * self.sample_index)

    def airy_radius(self, wavelength: float) -> float:
        """The radius of the first dark ring."""
        return 0.61 * wavelength / self._gathered

    def axial_width(self, wavelength: float) -> float:
        """The full width at half the height, without aberrations."""
        index = self.immersion_index
        return 0.88 * wavelength / (index - math.sqrt(index**2 - self._gathered**2))

    def intensity(self, wavelength: float, heights: Array, radii: Array) -> Array:
        """At (height, radius), where a height is the stage's, from the emitter's nominal depth."""
        from scipy.special import jv, roots_legendre

        wave, inner, outer = 2 * math.pi / wavelength, self.sample_index, self.immersion_index
        turns = wave * (radii.max() * self._gathered + (abs(heights).max() + self.depth) * outer)
        nodes, weights = roots_legendre(40 + math.ceil(turns / 2))
        angles = (nodes + 1) / 2 * math.asin(self._gathered / outer)
        sin, cos = np.sin(angles), np.cos(angles)
        sin_inside = sin * outer / inner
        cos_inside = np.sqrt(1 - sin_inside**2)
        across = 2 * outer * cos / (outer * cos + inner * cos_inside)
        along = 2 * outer * cos / (inner * cos + outer * cos_inside)
        path = self.depth * (inner * cos_inside - outer * cos) + heights[:, None] * outer * cos
        pupil = weights * np.sqrt(cos) * sin * np.exp(1j * wave * path)
        parts = (
            across + along * cos_inside,
            2**0.5 * along * sin_inside,
            across - along * cos_inside,
        )
        phases = wave * outer * sin[:, None] * radii
        return np.sum([abs((pupil * p) @ jv(n, phases)) ** 2 for n, p in enumerate(parts)], 0)

    def focus(self, wavelength: float) -> float:
        """The height at which the emitter is brightest."""
        reach = self.axial_width(wavelength) + self.depth
        heights = np.linspace(-reach, reach, 2 * math.ceil(50 * reach / wavelength) + 1)
        return float(heights[self.intensity(wavelength, heights, np.zeros(1)).argmax()])


class Pinhole(NamedTuple):
    """What makes a microscope confocal: its laser, and the pinhole's diameter in Airy units."""

    excitation: float
    diameter: float


def usual_shape(
    lens: Objective, wavelength: float, voxel: Sequence[float], has_pinhole: bool
) -> list[int]:
    """One that holds the core, and the cone of light for some way above and below it."""
    mismatch = lens.depth * abs(lens.immersion_index - lens.sample_index)
    height = (_AXIAL_WIDTHS[has_pinhole] * lens.axial_width(wavelength) + mismatch) * (
        len(voxel) - 2
    )
    slope = min(math.tan(math.asin(lens.aperture / lens.immersion_index)), 1.5)
    radius = 4 * lens.airy_radius(wavelength) + (0 if has_pinhole else slope * height)
    reaches = (height, radius, radius)[-len(voxel) :]
    return [2 * math.ceil(reach / step) + 1 for reach, step in zip(reaches, voxel, strict=True)]


def diffracted(
    lens: Objective,
    wavelength: float,
    voxel: Sequence[float],
    shape: Sequence[int],
    pinhole: Pinhole | None,
) -> Array:
    """The light on each pixel of two or three axes, summing to 1, with its peak at size // 2."""
    from scipy.signal import fftconvolve

    airy = lens.airy_radius(wavelength)
    finest = lens.airy_radius(min(wavelength, pinhole.excitation) if pinhole else wavelength)
    fine = min(math.ceil(_PER_RADIUS * max(voxel[-2:]) / finest) | 1, _MOST_PER_PIXEL)
    hole = pinhole.diameter * airy if pinhole else 0.0
    steps, rim = np.divide(voxel[-2:], fine), math.ceil(hole * fine / min(voxel[-2:])) + 1
    rows, columns = (
        (np.arange(-rim, size * fine + rim) - size // 2 * fine - fine // 2) * step
        for size, step in zip(shape[-2:], steps, strict=True)
    )
    distances = np.hypot(rows[:, None], columns)
    radii = np.arange(0, distances.max() + finest, finest / (4 * _PER_RADIUS))
    planes = shape[0] if len(shape) == 3 else 1
    heights = lens.focus(wavelength) + (np.arange(planes) - planes // 2) * voxel[0]
    emitted = lens.intensity(wavelength, heights, radii)
    lit = lens.intensity(pinhole.excitation, heights, radii) if pinhole else emitted
    down, across = np.ogrid[-rim : rim + 1, -rim : rim + 1]
    disc = (0.5 + (hole - np.hypot(down * steps[0], across * steps[1])) / steps.min()).clip(0, 1)
    found = []
    for emission, excitation in zip(emitted, lit, strict=True):
        light = np.interp(distances, radii, emission)
        if pinhole:
            light = fftconvolve(light, disc, "same").clip(0) * np.interp(
                distances, radii, excitation
            )
        found.append(light[rim:-rim, rim:-rim].reshape(shape[-2], fine, -1, fine).sum((1, 3)))
    return np.reshape(found, shape) / np.sum(found)
