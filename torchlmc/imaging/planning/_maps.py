"""Noise maps and bad-pixel masks, given by the user or read from a FITS file."""

from typing import Any

from ..io import Image, flagged, open_image
from ..model.noise import Noise
from ..problem import Aligned, Layout, NoiseMap

_POWERS = {"ERR": 1.0, "VAR": 0.5, "WHT": -0.5}  # that turn an extension into standard deviations
_LSST_PLANES = ("BAD", "SAT", "INTRP", "CR", "NO_DATA")


def _extension(image: Image, name: str, layout: Layout) -> Aligned | None:
    if image.path is None or name not in image.metadata.companions:
        return None
    return Aligned(name, open_image(image.path, image.metadata.companions[name]), layout)


def noise_map(
    image: Image, noise: Noise | None, layout: Layout, use_file: bool, notes: list[str]
) -> NoiseMap | None:
    """The noise map of a `Gaussian`, or with no noise given, of the file."""
    if (given := getattr(noise, "map", None)) is not None:
        if (given.values < 0).any() or not (given.values > 0).any():
            raise ValueError(
                f"the map of sigma goes down to {given.values.min():g}; it must be positive"
            )
        return NoiseMap(Aligned("sigma", given, layout, by_plane=True))
    for name, power in _POWERS.items() if noise is None and use_file else ():
        if (values := _extension(image, name, layout)) and (values.image.values > 0).any():
            notes.append(f"The noise of each pixel was taken from the file's {name} extension.")
            return NoiseMap(values, power)
    return None


def quality_flags(image: Image, layout: Layout, notes: list[str]) -> list[Aligned]:
    """The file's own masks."""
    masks = []
    for name in ("DQ", "MASK"):
        if (flags := _extension(image, name, layout)) is None:
            continue
        bits = _bad_bits(image.header | flags.image.header)
        own = flagged(flags.image, sum(bits.values())) if bits else flags.image
        if name == "MASK" and not bits and (own.values != 0).float().mean() > 0.5:
            notes.append("The file's MASK marks most pixels, perhaps as good, and was not used.")
            continue
        which = f" as {' or '.join(bits)}" if bits else ""
        notes.append(f"Pixels that are flagged{which} in the file's {name} extension were masked.")
        masks.append(Aligned(name, own, layout))
    return masks


def _bad_bits(header: dict[str, Any]) -> dict[str, int]:
    """The flag bits that mark a bad pixel. It is empty if the convention is unknown."""
    if header.get("TELESCOP") == "JWST":
        return {"DO_NOT_USE": 1, "NON_SCIENCE": 512}
    return {name: 1 << header[f"MP_{name}"] for name in _LSST_PLANES if f"MP_{name}" in header}
