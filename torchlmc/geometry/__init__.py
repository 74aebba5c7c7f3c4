"""Preconditioners and mirror maps."""

from ._mirrors import BoxEntropy, HyperbolicEntropy, MirrorMap, NegativeEntropy, Quadratic
from ._preconditioners import Dense, Diagonal, Preconditioner

__all__ = [
    "BoxEntropy",
    "Dense",
    "Diagonal",
    "HyperbolicEntropy",
    "MirrorMap",
    "NegativeEntropy",
    "Preconditioner",
    "Quadratic",
]
