"""Telling a widefield PSF from others, and how far a stack needs it to reach."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

# Some plane holds this share of the focus's light, but spread over so many times the area. No
# Gaussian has one, nor a confocal PSF with a pinhole of up to 2 Airy units.
_STILL_BRIGHT, _SPREAD = 0.4, 7.0
_WHOLE = 0.95  # of the light in focus; a plane with less has lost some to the crop or to noise
_WIDEST = 128  # pixels to each side; light beyond is so even that it passes for background


def plane_light(kernel: Array) -> Array:
    """That of each plane, over that of the plane in focus."""
    return kernel.sum((1, 2)) / kernel[kernel.max((1, 2)).argmax()].sum()


def is_widefield(kernel: Array) -> bool:
    """Whether light that is out of focus is only spread, and not lost."""
    if kernel.ndim < 3:
        return False
    light, peaks = plane_light(kernel), kernel.max((1, 2)) / kernel.max()
    return bool(np.any((light > _STILL_BRIGHT) & (light > _SPREAD * peaks)))


def whole_reach(stack: Sequence[int]) -> list[int]:
    """The shape of a PSF that leads from any voxel of a stack to all its planes."""
    return [2 * stack[0] - 1, *(2 * min(side, _WIDEST) - 1 for side in stack[1:])]


def continued(kernel: Array, shape: Sequence[int]) -> tuple[Array, float]:
    """A widefield kernel on this shape, with its cone continued; and the share that was added.

    The last plane on each side that holds nearly all its light is magnified in proportion to the
    distance from the focus. Each plane beyond gets what it lacks of that.
    """
    rooms = [
        (m // 2 - n // 2, (m - 1) // 2 - (n - 1) // 2)
        for n, m in zip(kernel.shape, shape, strict=True)
    ]
    wide = np.pad(kernel, np.clip(rooms, 0, None))
    wide = wide[
        tuple(slice(max(-a, 0), max(-a, 0) + m) for (a, _), m in zip(rooms, shape, strict=True))
    ]
    given, focus, light = wide.sum(), int(wide.max((1, 2)).argmax()), plane_light(wide)
    radii = np.hypot(*np.ogrid[tuple(slice(-(n // 2), n - n // 2) for n in shape[1:])])
    rings = radii.round().astype(int).ravel()
    for planes, lights in ((wide[focus::way], light[focus::way]) for way in (1, -1)):
        last = int(np.argmax(np.append(lights, 0) < _WHOLE)) - 1
        profile = np.bincount(rings, planes[last].ravel()) / np.bincount(rings)
        for distance in range(last + 1, len(planes)) if last else ():
            zoom = distance / last
            cone = np.interp(radii / zoom, np.arange(len(profile)), profile) / zoom**2
            lacking = (cone - planes[distance]).clip(0)
            planes[distance] += (
                lacking * max(cone.sum() - planes[distance].sum(), 0) / (lacking.sum() or 1)
            )
    return wide / wide.sum(), float(1 - given / wide.sum())


def stretched(kernel: Array, ratio: float) -> Array:
    """So many times as long along z, on the same planes."""
    from scipy import ndimage

    offset = len(kernel) // 2 * (1 - 1 / ratio)
    longer = ndimage.affine_transform(
        kernel, (1 / ratio, 1, 1), (offset, 0, 0), order=1, mode="nearest"
    )
    return longer / longer.sum()


def core_of(kernel: Array, reach: Sequence[int] = (8, 20, 20)) -> Array:
    """The part near the centre, which is all that fine detail depends on. It sums to 1."""
    sides = zip(kernel.shape, reach, strict=True)
    core = kernel[tuple(slice(max(n // 2 - r, 0), n // 2 + r + 1) for n, r in sides)]
    return core / core.sum()
