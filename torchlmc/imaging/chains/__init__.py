"""Markov chains of scenes under any model, which calibration and sampling both run."""

from ._chain import ImageChain
from ._colour import ColourChain
from ._cooling import Cooling, cooled_damping, cooled_draws, short_warmup, travel_steps
from ._driving import QUIET, Callback, image_driver, job_seed, last_scene
from ._methods import METHODS, Kinetic
from ._recovery import recovering, require_calm
