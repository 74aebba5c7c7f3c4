"""Point-spread functions: named, computed or averaged, and making a measured one fit to use."""

from ._beads import averaged_beads
from ._diffraction import Objective, Pinhole, diffracted, usual_shape
from ._named import named_kernel
from ._plain import normalised
from ._prepare import prepared
from ._width import spectral_width

__all__ = [
    "Objective",
    "Pinhole",
    "averaged_beads",
    "diffracted",
    "named_kernel",
    "normalised",
    "prepared",
    "spectral_width",
    "usual_shape",
]
