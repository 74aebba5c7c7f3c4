"""The PSF of a fluorescence microscope, from Richards and Wolf's integrals (1959).

The emitter turns freely, so its polarisation averages out. A sample whose refractive index is not
the immersion's adds the path difference of Gibson and Lanni (1991), and Fresnel's losses.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

_PER_RADIUS = 8  # points at which the light is computed, in the radius of the Airy disc
_MOST_PER_PIXEL = 15
_AXIAL_WIDTHS = {True: 5.0, False: 3.0}  # to each side, by whether it is widefield


class Objective(NamedTuple):
    """A lens, and the sample under it. Lengths are in micrometres.

    Attributes:
        aberration: Any further spherical one, as the path difference at the pupil's rim.
    """

    aperture: float
    immersion_index: float
    sample_index: float
    depth: float
    aberration: float = 0.0

    @property
    def gathered(self) -> float:
        """Light beyond the sample's critical angle comes only from the coverslip itself."""
        return min(self.aperture, 0.9999 * self.sample_index)

    def airy_radius(self, wavelength: float) -> float:
        """The radius of the first dark ring."""
        return 0.61 * wavelength / self.gathered

    def axial_width(self, wavelength: float) -> float:
        """The full width at half the height, without aberrations."""
        index = self.immersion_index
        return 0.88 * wavelength / (index - math.sqrt(index**2 - self.gathered**2))

    def intensity(self, wavelength: float, heights: Array, radii: Array) -> Array:
        """At (height, radius), where a height is the stage's, from the emitter's nominal depth."""
        from scipy.special import j0, j1, roots_legendre

        wave, inner, outer = 2 * math.pi / wavelength, self.sample_index, self.immersion_index
        turns = wave * (radii.max() * self.gathered + (abs(heights).max() + self.depth) * outer)
        nodes, weights = roots_legendre(40 + math.ceil(turns / 2))
        angles = (nodes + 1) / 2 * math.asin(self.gathered / outer)
        sin, cos = np.sin(angles), np.cos(angles)
        sin_inside = sin * outer / inner
        cos_inside = np.sqrt(1 - sin_inside**2)
        across = 2 * outer * cos / (outer * cos + inner * cos_inside)
        along = 2 * outer * cos / (inner * cos + outer * cos_inside)
        path = self.depth * (inner * cos_inside - outer * cos) + heights[:, None] * outer * cos
        squares = (sin * outer / self.gathered) ** 2
        path += self.aberration * squares * (squares - 1)
        pupil = weights * np.sqrt(cos) * sin * np.exp(1j * wave * path)
        parts = (
            across + along * cos_inside,
            2**0.5 * along * sin_inside,
            across - along * cos_inside,
        )
        phases = wave * outer * sin[:, None] * radii
        bessels = [j0(phases), j1(phases)]
        bessels.append(np.where(phases > 0, 2 * bessels[1] / phases.clip(1e-30), 1) - bessels[0])
        fields = (
            part(pupil * p) @ b
            for p, b in zip(parts, bessels, strict=True)
            for part in (np.real, np.imag)
        )
        return np.add.reduce([field**2 for field in fields])

    def focus(self, wavelength: float) -> float:
        """The height at which the emitter is brightest."""
        reach = self.axial_width(wavelength) + self.depth + abs(self.aberration)
        heights = np.linspace(-reach, reach, 2 * math.ceil(50 * reach / wavelength) + 1)
        return float(heights[self.intensity(wavelength, heights, np.zeros(1)).argmax()])


class Microscope(NamedTuple):
    """A point scanner, or else a widefield microscope. Wavelengths are in micrometres.

    Attributes:
        kind: One of `KINDS`.
        pinhole: Its diameter in Airy units.
    """

    kind: str
    lens: Objective
    emission: float
    excitation: float = 0.0
    pinhole: float = 0.0

    def usual_shape(self, voxel: Sequence[float]) -> list[int]:
        """One that holds the core, and the cone of light for some way above and below it."""
        lens, is_widefield = self.lens, self.kind == "widefield"
        wavelength = self.excitation if self.kind == "two-photon" else self.emission
        mismatch = lens.depth * abs(lens.immersion_index - lens.sample_index)
        height = (_AXIAL_WIDTHS[is_widefield] * lens.axial_width(wavelength) + mismatch) * (
            len(voxel) - 2
        )
        slope = min(math.tan(math.asin(lens.aperture / lens.immersion_index)), 1.5)
        radius = 4 * lens.airy_radius(wavelength) + is_widefield * slope * height
        reaches = (height, radius, radius)[-len(voxel) :]
        return [2 * math.ceil(reach / step) + 1 for reach, step in zip(reaches, voxel, strict=True)]

    def kernel(self, voxel: Sequence[float], shape: Sequence[int]) -> Array:
        """The light on each pixel of two or three axes, summing to 1, and peaking at size // 2."""
        lens, planes = self.lens, shape[0] if len(shape) == 3 else 1
        brightest = self.excitation if self.kind == "two-photon" else self.emission
        heights = lens.focus(brightest) + (np.arange(planes) - planes // 2) * voxel[0]
        finest = lens.airy_radius(min(self.emission, self.excitation or math.inf))
        # A power of 2, so that lenses which are nearly alike share their matrix.
        radii, pixels = _onto_pixels(
            tuple(voxel[-2:]),
            tuple(shape[-2:]),
            2 ** math.floor(math.log2(finest / _PER_RADIUS / 2)),
        )
        profiles = KINDS[self.kind](self, heights, radii)
        quadrant = (pixels @ profiles.T).T.reshape(planes, shape[-2] // 2 + 1, -1)
        rows, columns = (np.abs(np.arange(size) - size // 2) for size in shape[-2:])
        light = quadrant[:, rows[:, None], columns]
        return light.reshape(shape) / light.sum()


def _widefield(scope: Microscope, heights: Array, radii: Array) -> Array:
    return scope.lens.intensity(scope.emission, heights, radii)


def _two_photon(scope: Microscope, heights: Array, radii: Array) -> Array:
    return scope.lens.intensity(scope.excitation, heights, radii) ** 2


def _confocal(scope: Microscope, heights: Array, radii: Array) -> Array:
    """The laser's light, times the share of each ring of the emission that the pinhole holds."""
    hole, step = (
        scope.pinhole * scope.lens.airy_radius(scope.emission),
        min(radii[1], scope.pinhole / 100),
    )
    rings = np.arange(step / 2, radii[-1] + hole, step)
    cosines = (radii**2 + rings[:, None] ** 2 - hole**2) / (2 * rings[:, None] * radii + 1e-30)
    passed = _widefield(scope, heights, rings) @ (rings[:, None] * np.arccos(cosines.clip(-1, 1)))
    return passed * scope.lens.intensity(scope.excitation, heights, radii)


KINDS = {"widefield": _widefield, "confocal": _confocal, "two-photon": _two_photon}


@functools.lru_cache(maxsize=2)
def _onto_pixels(
    pixel: tuple[float, ...], shape: tuple[int, ...], step: float
) -> tuple[Array, Any]:
    """Radii a step apart, and the sparse matrix that takes a profile to a quadrant's pixels."""
    from scipy import sparse

    fine = min(math.ceil(max(pixel) / step / 2) | 1, _MOST_PER_PIXEL)
    rows, columns = (
        ((np.arange((size // 2 + 1) * fine) - fine // 2) * side / fine / step)
        for size, side in zip(shape, pixel, strict=True)
    )
    below, rise = np.divmod(np.hypot(rows[:, None], columns).ravel(), 1)
    owners = np.add.outer(
        np.arange(len(rows)) // fine * (shape[1] // 2 + 1), np.arange(len(columns)) // fine
    ).ravel()
    places = np.tile(owners, 2), np.concatenate((below, below + 1)).astype(int)
    matrix = sparse.csr_array((np.concatenate((1 - rise, rise)), places))
    return np.arange(matrix.shape[1]) * step, matrix
