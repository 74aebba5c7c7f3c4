"""Steps, metrics, path lengths and temperatures, chosen from what the chains do."""

from ._adaptation import Adaptation, check_adaptable
from ._particles import Particles, systematic
from ._rounds import SAMPLING, SelfTuning
from ._stranded import negligible
from ._tempering import Replicas

__all__ = [
    "SAMPLING",
    "Adaptation",
    "Particles",
    "Replicas",
    "SelfTuning",
    "check_adaptable",
    "negligible",
    "systematic",
]
