"""The posterior density alone: likelihood, prior and coordinates. It estimates nothing."""

from ._coordinates import Roots
from ._likelihood import Likelihood, rounded
from ._model import Model, optional
from ._observation import Observation, chosen_device, unit_impulse
from ._padding import AxisPadding, axis_padding
from ._richardson_lucy import richardson_lucy
from ._smoothing import filled, local_mean, local_slope
from ._steps import MYULA, MYULA_SMOOTHING, SKROCK_STAGES, ULPDA
from ._traits import Trait
from .priors import Prior
