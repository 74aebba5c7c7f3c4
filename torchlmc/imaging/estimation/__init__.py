"""Estimators of noise, contrast, defects and measured PSFs, and the training of a prior."""

from . import training
from ._beads import averaged_beads
from ._camera import camera_under
from ._censored import unclipped
from ._compression import Compressed
from ._defects import blank_border, sharp_pixels, tail_pixels
from ._header import stated_camera, stated_saturation
from ._information import unabsorbed
from ._learned import (
    LARGEST_SCALE,
    SHIPPED,
    SHIPPED_COLOUR,
    DefaultPrior,
    LearnedPrior,
    colour_experts,
    prior_softness,
)
from ._level import estimate_sigma
from ._measured_psf import prepared
from ._noise import chosen_noise, fitted, scaled
from ._palette import Palette, palette
from ._patches import NoiseCurve, Patches
from ._periodogram import periodograms, smeared
from ._phase import phase_gain
from ._point_sources import PointSources, Star, fitted_stars, point_sources
from ._spectrum import Correlation, measured_correlation
from ._stars import camera_over_sky, has_bright_stars
from ._starved import photon_counter
from ._trend import Trend, trend
from ._whittle import Guess, Whittle, bounded_step
