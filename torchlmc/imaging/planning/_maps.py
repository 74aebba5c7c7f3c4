"""Maps of the noise's size and of bad pixels, as given or as a FITS file holds them."""

from ..io import Image, open_image
from ..model.noise import Noise
from ..problem import Aligned, Layout, NoiseMap

_POWERS = {"ERR": 1.0, "VAR": 0.5, "WHT": -0.5}  # that turn an extension into standard deviations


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
    """The file's own mask, if it has one."""
    if (flags := _extension(image, "DQ", layout)) is None:
        return []
    notes.append("Pixels that are flagged in the file's DQ extension were masked.")
    return [flags]
