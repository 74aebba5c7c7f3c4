"""The camera that a FITS header describes, where the image agrees with it."""

import math
from typing import Any

from ..model.noise import Camera
from ._camera import fitted_camera
from ._patches import Patches

_AGREEMENT = 1.5  # a factor, as for the check of the noise


def _number(header: dict[str, Any], *keys: str) -> float | None:
    values: Any = (header.get(key) for key in keys)
    return next((v for v in values if type(v) in (int, float) and 0 < v < math.inf), None)


def stated_saturation(header: dict[str, Any], typical: float, highest: float) -> float | None:
    """SATURATE, if the brightest pixels are near it. Otherwise it may be in other units."""
    level = _number(header, "SATURATE")
    return level if level and typical < level <= highest <= _AGREEMENT * level else None


def stated_camera(header: dict[str, Any], patches: Patches) -> tuple[Camera | None, str]:
    """The camera, and a note. The gain is in electrons per count, and RDNOISE in electrons.

    If the header has EGAIN, GAIN is only the camera's setting, and is ignored.
    """
    key = "EGAIN" if _number(header, "EGAIN") else "GAIN"
    gain, read = _number(header, key), _number(header, "RDNOISE", "READNOIS")
    if gain is None:
        return None, ""
    stated = f"The header's {key} of {gain:g}" + (f" and RDNOISE of {read:g}" if read else "")
    slope, _, is_clear = patches.line()
    at_least = (read or 0) / gain / _AGREEMENT
    if (
        is_clear and not 1 / _AGREEMENT < slope * gain < _AGREEMENT
    ) or patches.constant() < at_least**2:
        return None, f"{stated} did not fit the image's noise, which was measured instead."
    return fitted_camera(Camera(1 / gain, None, read), patches), f"{stated} gave the camera."
