"""Point-spread functions that are given or computed: by name, or by diffraction theory."""

from ._diffraction import KINDS, Microscope, Objective
from ._named import named_kernel
from ._plain import core_size, equivalent_width, fwhm, normalised, resampled, transfer, widened
from ._reach import continued, core_of, is_widefield, plane_light, stretched, whole_reach
