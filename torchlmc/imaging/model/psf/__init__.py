"""Point-spread functions: named ones, and making a measured one fit to use."""

from ._named import named_kernel
from ._plain import normalised
from ._prepare import prepared
from ._width import spectral_width

__all__ = ["named_kernel", "normalised", "prepared", "spectral_width"]
