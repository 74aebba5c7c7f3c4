"""The average of the single beads in an image or a stack."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray as Array

_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
# Set by judgement, and checked on simulated beads.
_LEAST_SCORE, _FAINTEST = 10.0, 0.1  # times the noise, and of the brightest bead
_MOST_BEADS = 500
_REACH = 3.0  # The average extends this many FWHMs to each side.
_CLUMP = 1.5  # times as bright, or as large, as the typical bead


def averaged_beads(values: Array, shape: Sequence[int] | None) -> tuple[Array, str]:
    """The centred mean of the isolated, complete beads, and a sentence on how many were used."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(values, 0.8)
    level = float(np.median(smooth))
    smooth -= level
    noise = _MAD * float(np.median(np.abs(smooth)))
    # A hot pixel or a cosmic ray stands alone, where a bead's neighbours are bright too.
    solid = ndimage.median_filter(values, (1,) * (values.ndim - 2) + (3, 3)) - level
    least = max(_LEAST_SCORE * noise, _FAINTEST * float(np.minimum(smooth, solid).max()), 1e-30)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 5)) & (
        np.minimum(smooth, 2 * solid) > least
    )
    peaks = np.argwhere(is_peak)
    if not len(peaks):
        raise ValueError("no bead stands out of the noise; check the file, or expose for longer")
    peaks = peaks[np.argsort(-smooth[*peaks.T], kind="stable")][:_MOST_BEADS]
    widths = np.array([_widths(smooth, peak) for peak in peaks])
    typical = np.median(widths, 0)
    reach = np.ceil(_REACH * typical).astype(int) if shape is None else np.array(shape) // 2
    if shape is None and values.ndim == 3:  # a stack is seldom deep enough for all of the cone
        room = np.minimum(peaks[:, 0], len(values) - 1 - peaks[:, 0])
        reach[0] = max(min(reach[0], int(np.quantile(room, 0.25)) - 1), math.ceil(typical[0] / 2))
    light = smooth[*peaks.T] * widths.prod(1)
    near = (np.abs(peaks[:, None] - peaks) <= reach + typical).all(2)
    counts = [np.count_nonzero(values[_box(peak, 2)] == values.max()) for peak in peaks]
    faults = {
        "at the edge": ((peaks <= reach) | (peaks + reach + 1 >= values.shape)).any(1),
        "near another": near.sum(1) > 1,
        "saturated": np.greater(counts, 2),
        "a clump": (light > _CLUMP * np.median(light)) | (widths > _CLUMP * typical).any(1),
    }
    left = np.ones(len(peaks), bool)
    reasons = []
    for name, is_faulty in faults.items():
        reasons += [f"{count} {name}"] if (count := np.sum(left & is_faulty)) else []
        left &= ~is_faulty
    outcome = f"{left.sum()} of {len(peaks)} beads were averaged"
    outcome += f" (left out: {', '.join(reasons)})" if reasons else ""
    if not left.any():
        raise ValueError(
            f"{outcome}; give a shape smaller than {tuple((2 * reach + 1).tolist())}, or image "
            "fewer beads, unsaturated and well inside the frame"
        )
    crops = [_centred(values, smooth, peak, reach, typical) for peak in peaks[left]]
    return np.mean(crops, 0), f"{outcome}."


def _box(peak: Array, reach: Any) -> tuple[slice, ...]:
    return tuple(map(slice, np.maximum(peak - reach, 0), peak + reach + 1))


def _widths(smooth: Array, peak: Array) -> list[float]:
    """The full width at half the height along each axis, in pixels."""
    found = []
    for axis, at in enumerate(peak):
        line = smooth[(*peak[:axis], slice(None), *peak[axis + 1 :])] / smooth[*peak]
        width = 0.0
        for side in (line[at:], line[at::-1]):
            side = np.append(side, 0)
            end = int(np.argmax(side < 0.5))
            width += end - (0.5 - side[end]) / (side[end - 1] - side[end])
        found.append(width)
    return found


def _centred(values: Array, smooth: Array, peak: Array, reach: Array, widths: Array) -> Array:
    """The box round a bead, moved by the fraction of a pixel that puts its core in the middle."""
    from scipy import ndimage

    core = _box(peak, np.ceil(widths).astype(int))
    weights = (smooth[core] - 0.4 * smooth[*peak]).clip(0)
    centre = np.add(ndimage.center_of_mass(weights), [part.start for part in core])
    wide = _box(peak, reach + 4)
    start = centre - reach - [part.start for part in wide]
    return ndimage.affine_transform(
        values[wide], np.eye(values.ndim), start, tuple(2 * reach + 1), order=5, mode="nearest"
    )
