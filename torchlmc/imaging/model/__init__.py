"""What a scene's posterior is made of: the observation, the noise, the prior and the PSF."""

from ._convolution import FourierBlur, blur_for, margins_for
from ._likelihood import Likelihood, rounded
from ._model import NOISES, Model, optional, paper_model
from ._observation import Observation, chosen_device, observe
from ._steps import MYULA, MYULA_SMOOTHING, SKROCK_STAGES, ULPDA
from .priors import Prior

__all__ = [
    "MYULA",
    "MYULA_SMOOTHING",
    "NOISES",
    "SKROCK_STAGES",
    "ULPDA",
    "FourierBlur",
    "Likelihood",
    "Model",
    "Observation",
    "Prior",
    "blur_for",
    "chosen_device",
    "margins_for",
    "observe",
    "optional",
    "paper_model",
    "rounded",
]
