"""The parts of `sample_network`: many copies of a network at once, and the stages of their run."""

from ._ensemble import Ensemble
from ._stages import NetworkRun, most_draws
