"""Priors of scenes, one in each file."""

from . import training
from ._base import Prior
from ._learned import SHIPPED, DefaultPrior, LearnedPrior
from ._names import PAPER_PRIORS, PRIORS, named_prior, paper_prior
from ._structure import StructureTensorPrior
from ._variation import TotalVariation

__all__ = [
    "PAPER_PRIORS",
    "PRIORS",
    "SHIPPED",
    "DefaultPrior",
    "LearnedPrior",
    "Prior",
    "StructureTensorPrior",
    "TotalVariation",
    "named_prior",
    "paper_prior",
    "training",
]
