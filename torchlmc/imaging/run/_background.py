"""The local background of a region: a plane that is fitted to a ring of pixels round it."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

# This is in pixels. Any closer, the restored scene's errors are correlated with the region's.
_GAP = 2
_LEAST_WIDTH, _MOST_WIDTH = 4, 12  # of the ring, which is about as wide as the region's radius
# Ring pixels this many robust standard deviations high are treated as unlabelled sources.
_CLIP = 3.0
_SECTORS = 8  # of the ring; each is then about as large as the region
# The sectors' degrees of freedom about a plane, and the 90th percentile of their variance under
# noise alone, relative to its mean.
_FREEDOM, _BY_CHANCE = _SECTORS - 3, 1.85


class Surround(NamedTuple):
    """A region's pixels with their shares, and its ring's, as rows of indices.

    `whole_ring` still includes unlabelled sources, since similar ones may lie under the region.
    """

    inside: Array
    shares: Array
    ring: Array
    whole_ring: Array

    def _plane(self) -> tuple[Array, Array]:
        """The plane fit's matrices: the background inside is `design @ solver @ ring values`."""
        middle = self.ring.mean(0)
        inside, ring = (
            np.column_stack((np.ones(len(at)), at - middle)) for at in (self.inside, self.ring)
        )
        return inside, np.linalg.pinv(ring, 1e-6)

    def terms(self) -> tuple[Array, Array]:
        """The places and the weights of the net flux. It is NaN if there is no ring."""
        if not len(self.ring):
            return self.inside, self.shares * np.nan
        design, solver = self._plane()
        weights = np.concatenate((self.shares, -(self.shares @ design) @ solver))
        return np.concatenate((self.inside, self.ring)), weights

    def moments(self, scene: Array, origin: Array) -> Array:
        """The sums of the net light, and of it times each coordinate."""
        light = scene[*self.inside.T]
        if len(self.ring):
            design, solver = self._plane()
            light = light - design @ (solver @ scene[*self.ring.T])
        return (light * self.shares) @ np.column_stack((np.ones(len(light)), self.inside + origin))

    def roughness(self, scene: Array, variance: float) -> float:
        """The net flux's error due to a non-planar background, which the draws do not include.

        The background under the region is assumed to deviate from the plane as much as the ring's
        sectors do, in excess of what noise explains. `variance` is that of the net flux over the
        draws.
        """
        if len(ring := self.whole_ring) < 3 * _SECTORS:
            return abs(self._extrapolation(scene))
        angles = np.arctan2(*(ring - self.inside.mean(0))[:, -2:].T)
        sectors = np.array_split(ring[angles.argsort()], _SECTORS)
        levels = np.array([scene[*sector.T].mean() for sector in sectors])
        design = np.array([(1, *sector[:, -2:].mean(0)) for sector in sectors])
        strays, area = levels - design @ (np.linalg.pinv(design) @ levels), self.shares.sum()
        of_noise = variance * area * _SECTORS / len(ring)
        excess = area**2 * (strays @ strays) / _FREEDOM - _BY_CHANCE * of_noise
        rough = np.sqrt(np.fmax(excess, 0) * _FREEDOM / (_FREEDOM - 2))  # Student's t
        return float(np.hypot(rough, self._extrapolation(scene)))

    def _extrapolation(self, scene: Array) -> float:
        """The error of extrapolating the plane from a ring on one side, as in a corner.

        The whole contribution of the plane's slope is then counted as error.
        """
        if len(self.ring) < 3:
            return 0.0
        design, solver = self._plane()
        offset = (self.shares @ design)[1:]
        reach = offset @ np.linalg.pinv(np.cov(self.ring.T)) @ offset / self.shares.sum() ** 2
        return float(offset @ (solver @ scene[*self.ring.T])[1:]) if reach > 1 else 0.0


def surrounds(image: Array, labels: Array, shares: Array, guide: Array | None) -> list[Surround]:
    """The `Surround` of each label. `guide` is an image of the scene, if there is one."""
    from scipy import ndimage

    numbers = np.where(np.isin(image, labels), np.searchsorted(labels, image) + 1, 0)
    reach = np.ones([1] * (image.ndim - 2) + [2 * _GAP + 1] * 2, bool)
    is_free = ~ndimage.binary_dilation(image > 0, reach)
    if guide is not None:
        is_free &= np.isfinite(guide) | ~np.isfinite(guide).any()
    found = []
    for number, box in enumerate(ndimage.find_objects(numbers), 1):
        width = int(
            np.clip(
                min(part.stop - part.start for part in box[-2:]) // 2, _LEAST_WIDTH, _MOST_WIDTH
            )
        )
        room = [0] * (image.ndim - 2) + [_GAP + width] * 2  # a stack's ring lies in its own planes
        box = tuple(slice(max(p.start - r, 0), p.stop + r) for p, r in zip(box, room, strict=True))
        corner, own = [part.start for part in box], numbers[box] == number
        steps = [1e3] * (image.ndim - 2) + [1, 1]
        is_near = ndimage.distance_transform_edt(~own, steps) <= _GAP + width
        inside, ring = (
            np.argwhere(at) + corner for at in (own & (shares[box] > 0), is_near & is_free[box])
        )
        found.append(Surround(inside, shares[*inside.T].astype(float), _clipped(ring, guide), ring))
    return found


def _clipped(ring: Array, guide: Array | None) -> Array:
    """The ring without the pixels that lie far above a robust plane fit to the data."""
    if guide is None or len(ring) < 20 or not np.isfinite(values := guide[*ring.T]).all():
        return ring
    design, is_kept = (
        np.column_stack((np.ones(len(ring)), ring - ring.mean(0))),
        np.ones(len(ring), bool),
    )
    for _ in range(3):
        excess = values - design @ np.linalg.lstsq(design[is_kept], values[is_kept], rcond=None)[0]
        is_kept = excess <= _CLIP * 1.4826 * np.median(np.abs(excess[is_kept]))
    return ring[is_kept]
