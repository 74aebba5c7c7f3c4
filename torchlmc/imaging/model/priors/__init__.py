"""Priors of scenes, one in each file."""

from ._base import Prior
from ._names import PAPER_PRIORS, PRIORS, named_prior, paper_prior
from ._variation import TotalVariation

__all__ = ["PAPER_PRIORS", "PRIORS", "Prior", "TotalVariation", "named_prior", "paper_prior"]
