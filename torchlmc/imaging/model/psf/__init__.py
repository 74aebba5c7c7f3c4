"""Point-spread functions that are given or computed: by name, or by diffraction theory."""

from ._diffraction import Objective, Pinhole, diffracted, usual_shape
from ._named import named_kernel
from ._plain import core_size, equivalent_width, fwhm, normalised, resampled, transfer, widened
