"""The posterior density alone: blur, likelihood, prior and coordinates. It estimates nothing."""

from ._convolution import FourierBlur, blur_for, margins_for
from ._coordinates import Roots
from ._likelihood import Likelihood, rounded
from ._model import Model, optional
from ._observation import Observation, chosen_device, local_mean, observe
from ._steps import MYULA, MYULA_SMOOTHING, SKROCK_STAGES, ULPDA
from .priors import Prior
