"""From data to numbers: noise, contrast, defects, a measured PSF, and training a prior."""

from . import training
from ._beads import averaged_beads
from ._learned import SHIPPED, DefaultPrior, LearnedPrior
from ._level import estimate_sigma
from ._measured_psf import prepared
from ._noise import chosen_noise
from ._patches import NoiseCurve, Patches
