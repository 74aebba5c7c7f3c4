"""Noise models, one in each file, and their estimates from an image."""

from ._base import Clipping, Noise
from ._camera import Camera
from ._choice import chosen_noise
from ._counts import Counts
from ._gaussian import Gaussian, Quadratic
from ._level import estimate_sigma
from ._patches import Patches

__all__ = [
    "Camera",
    "Clipping",
    "Counts",
    "Gaussian",
    "Noise",
    "Patches",
    "Quadratic",
    "chosen_noise",
    "estimate_sigma",
]
