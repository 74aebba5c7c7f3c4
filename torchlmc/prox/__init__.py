"""Nonsmooth terms of a potential, each with its proximal operator."""

from ._base import MoreauEnvelope, Prox
from ._composed import Composed
from ._constraints import Ball, Box, NonNegative, Simplex
from ._data import GaussianData, PoissonData
from ._denoiser import Denoiser
from ._denoiser import denoised as denoised
from ._function import Function
from ._nonconvex import MCP, SCAD
from ._nonconvex_tv import MCTV, METV
from ._norms import L1, L21, ElasticNet, Nuclear
from ._sum import Sum
from ._tgv import TGV
from ._tv import TV
from ._tv import add_huber_gradient as add_huber_gradient

__all__ = [
    "L1",
    "L21",
    "MCP",
    "MCTV",
    "METV",
    "SCAD",
    "TGV",
    "TV",
    "Ball",
    "Box",
    "Composed",
    "Denoiser",
    "ElasticNet",
    "Function",
    "GaussianData",
    "MoreauEnvelope",
    "NonNegative",
    "Nuclear",
    "PoissonData",
    "Prox",
    "Simplex",
    "Sum",
]
