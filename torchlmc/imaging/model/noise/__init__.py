"""Noise models and their likelihoods, one in each file."""

from ._base import Clipping, Noise
from ._camera import FEW_PHOTONS, Camera
from ._counts import Counts
from ._gaussian import Gaussian, Quadratic
from ._srgb import Sensor, Srgb, sensor_terms
from ._transmission import Transmission
from ._weighting import Spectrum, passed_power
