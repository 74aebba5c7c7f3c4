"""Samplers. Each is a `torch.optim.Optimizer`, also exported from `torchlmc`; and their parts."""

from ._adam import AdamSGHMC
from ._base import Sampler
from ._block import Block
from ._bregman import bregman_prox
from ._closure import count_chains as count_chains
from ._contour import ContourSGLD
from ._dmala import DMALA
from ._fbula import FBULA
from ._flat import Flat
from ._hmc import HMC
from ._ihpula import IHPULA
from ._imla import IMLA
from ._klmc import KLMC
from ._mala import MALA, MYMALA, ProxMALA
from ._mclmc import MCLMC
from ._metropolis import Metropolis
from ._mla import BMUMLA, MLA
from ._mmala import MMALA
from ._myula import MYULA, ProxULA
from ._nuts import NUTS
from ._pcnl import PCNL
from ._pdmp import BouncyParticle, ZigZag
from ._pgld import PGLD
from ._ppula import PPULA
from ._proposals import Evaluator as Evaluator
from ._proposals import Point
from ._proposals import is_domain_error as is_domain_error
from ._psgld import PSGLD
from ._pula import PULA
from ._sghmc import SGHMC
from ._sgld import SGLD, SPGLD, SSGLD
from ._sgnht import SGNHT
from ._skrock import SKROCK
from ._split_gibbs import SplitGibbs
from ._ula import ULA
from ._ulpda import ULPDA

__all__ = [
    "BMUMLA",
    "DMALA",
    "FBULA",
    "HMC",
    "IHPULA",
    "IMLA",
    "KLMC",
    "MALA",
    "MCLMC",
    "MLA",
    "MMALA",
    "MYMALA",
    "MYULA",
    "NUTS",
    "PCNL",
    "PGLD",
    "PPULA",
    "PSGLD",
    "PULA",
    "SGHMC",
    "SGLD",
    "SGNHT",
    "SKROCK",
    "SPGLD",
    "SSGLD",
    "ULA",
    "ULPDA",
    "AdamSGHMC",
    "Block",
    "BouncyParticle",
    "ContourSGLD",
    "Flat",
    "Metropolis",
    "Point",
    "ProxMALA",
    "ProxULA",
    "Sampler",
    "SplitGibbs",
    "ZigZag",
    "bregman_prox",
]
