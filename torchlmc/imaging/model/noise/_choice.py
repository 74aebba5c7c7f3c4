"""The noise model of one image."""

from ...io import Metadata
from ._base import Noise
from ._camera import Camera
from ._compression import Compressed
from ._gaussian import Gaussian
from ._patches import Patches
from ._srgb import Sensor, Srgb


def chosen_noise(
    given: Noise | None, patches: Patches, metadata: Metadata, colour: int, white: float | None
) -> Noise:
    """The given model with its gaps measured, or else the kind that the image shows.

    Args:
        colour: The image's place among its pixels' colours.
        white: The code of white if the values are sRGB, and else None.
    """
    if metadata.quantisation and (given is None or given.is_open):
        noise: Noise = Compressed(patches, metadata.quantisation, colour)
    elif given is not None:
        noise = given.fitted(patches)
    elif white is not None:
        noise = Sensor(patches, white)
    else:
        noise = (Camera(None, None, None) if patches.line()[2] else Gaussian()).fitted(patches)
    return noise if white is None else Srgb(noise, white)
