"""A camera's gain, offset and read noise, by the photon transfer curve of one image."""

import math

import numpy as np
import torch
from torch.nn import functional

from ..model import local_mean, rounded
from ..model.noise import Camera
from ._patches import Patches

# One image determines only the sum of the dark level and the read variance. This fraction of the
# sum is assigned to the read variance, which keeps the offset safely below the darkest part.
_READ_SHARE = 0.3
_DARKEST = 0.001
_CORNER = 8  # This is in pixels. A smaller dark corner does not fail the residual check.
_MOST_BELOW = 0.02  # At most this fraction of the pixels may lie far below the offset.


def fitted_camera(given: Camera, patches: Patches) -> Camera:
    """Estimate the camera's unset parameters. Raise an error if the image contradicts the rest."""
    found = _measured(given, patches, patches.darkest()) if given.has_unknown_parameters else given
    if given.offset is None and _share_below(found, patches) > _MOST_BELOW:
        # Thin dark lines lie below the level of any whole patch.
        found = _measured(given, patches, float(np.quantile(patches.values, _MOST_BELOW / 4)))
    if given.offset is None:
        # So does the darkest corner of an image with little noise and no flat background.
        smooth = local_mean(torch.from_numpy(patches.planes), 2).numpy()
        lowest = np.nanquantile(smooth, _DARKEST) if np.isfinite(smooth).any() else math.inf
        if lowest < found.offset - found.gain * (1 + 2 * found.read_noise):
            found = _measured(given, patches, float(2 * lowest - found.offset))
    if (share := _share_below(found, patches)) > _MOST_BELOW:
        raise ValueError(
            f"{share:.0%} of the counts lie far below offset={found.offset:g}, down to "
            f"{patches.values.min():g}, which read_noise={found.read_noise:g} cannot explain; "
            "check both, and whether a dark frame was already subtracted, or leave noise unset"
        )
    return found


def camera_under(camera: Camera, planes: np.ndarray) -> Camera:
    """Lower the camera's estimated offset if a small dark region lies clearly below it."""
    smooth = torch.from_numpy(planes)
    if min(planes.shape[1:]) >= _CORNER:
        smooth = functional.avg_pool2d(smooth, _CORNER, _CORNER // 2).nan_to_num(math.inf)
        error = camera.spread(smooth.min().clamp_min(camera.offset)) / _CORNER
        if 3 * error < (drop := camera.offset - float(smooth.min())):
            return camera.replaced(offset=rounded(camera.offset - 2 * drop, 6))
    return camera


def _measured(given: Camera, patches: Patches, dark: float) -> Camera:
    """The variance is gain * (counts - zero), where zero = offset - gain * read_noise^2."""
    gain, offset, read = given.gain, given.offset, given.read_noise
    if gain is None:
        gain, zero, clear = patches.line()
        if not clear:
            raise ValueError(
                "the noise does not clearly grow with the brightness, so the gain cannot be "
                "measured; give the camera's gain, or use Gaussian noise"
            )
    else:
        zero = patches.zero_at(gain)
    zero = min(zero, dark)
    if offset is None and read is not None:
        offset = zero + gain * read**2
    elif offset is None:
        offset = zero + _READ_SHARE * (dark - zero)
        offset = max(offset, 0.0) if dark >= 0 else offset
    read = math.sqrt(max(offset - zero, 0) / gain) if read is None else read
    digits = 4 + max(int(math.log10(abs(offset) / gain + 1)), 0)
    return given.replaced(
        gain=rounded(gain), offset=rounded(offset, digits), read_noise=rounded(read)
    )


def _share_below(camera: Camera, patches: Patches) -> float:
    return float(
        np.mean(patches.values < camera.offset - camera.gain * (1 + 5 * camera.read_noise))
    )
