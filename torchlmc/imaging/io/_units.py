"""Units of length and angle, as files spell them."""

import math
from collections.abc import Mapping

_MICRONS = {"nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "\u00e5": 1e-4, "angstrom": 1e-4}
_MICRONS |= {"nanometer": 1e-3, "millimeter": 1e3, "centimeter": 1e4, "meter": 1e6}
_MICRONS |= dict.fromkeys(
    ("um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"), 1.0
)
_ARCSECONDS = {"deg": 3600.0, "degree": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}
_USUAL_DOTS = (1, 72, 96, 150, 300)  # an inch


def converted(value: float, unit: str | None, to: str | None) -> float | None:
    """A size in another unit, or None if either is unknown. Inches count as unknown."""
    names = [str(name).strip().lower() for name in (unit, to)]
    for table in (_MICRONS, _ARCSECONDS):
        if all(name in table for name in names):
            return value * table[names[0]] / table[names[1]]
    return None


def is_placeholder(spacing: Mapping[str, float], unit: str | None) -> bool:
    """Whether the pixel size is a default: exactly 1 in its unit, or a common print resolution."""
    size = spacing.get("X", 0)
    dots = 25_400 / (converted(size, unit, "um") or math.inf)
    return size == spacing.get("Y") == 1 or any(abs(dots / n - 1) < 1e-3 for n in _USUAL_DOTS)


def pixel_size(spacing: Mapping[str, float], unit: str | None) -> tuple[dict[str, float], str]:
    """In "um" or "arcsec"; empty where the file does not know it."""
    for to in () if is_placeholder(spacing, unit) else ("um", "arcsec"):
        if factor := converted(1.0, unit, to):
            return {axis: size * factor for axis, size in spacing.items()}, to
    return {}, ""
