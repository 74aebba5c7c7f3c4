"""Preconditioners and mirror maps."""

from ._mirrors import BoxEntropy, HyperbolicEntropy, MirrorMap, NegativeEntropy, Quadratic
from ._preconditioners import Dense, Diagonal, Preconditioner
from ._preconditioners import as_preconditioner as as_preconditioner
from ._preconditioners import on_last_axes as on_last_axes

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
