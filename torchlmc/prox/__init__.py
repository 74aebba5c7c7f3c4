"""Nonsmooth terms of a potential, each with its proximal operator."""

from ._base import MoreauEnvelope, Prox
from ._constraints import Ball, Box, NonNegative, Simplex
from ._data import GaussianData
from ._norms import L1, L21, ElasticNet, Nuclear
from ._tv import TV
from ._tv import add_huber_gradient as add_huber_gradient

__all__ = [
    "L1",
    "L21",
    "TV",
    "Ball",
    "Box",
    "ElasticNet",
    "GaussianData",
    "MoreauEnvelope",
    "NonNegative",
    "Nuclear",
    "Prox",
    "Simplex",
]
