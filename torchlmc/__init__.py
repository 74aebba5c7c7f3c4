"""Langevin Monte Carlo for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from . import geometry, inference, linops, noise, prox, samplers, schedulers, targets
from ._errors import CheckpointError, ConvergenceWarning, DivergenceError
from .inference import (
    Run,
    WeightCollector,
    empirical_bayes,
    from_pyro,
    infer,
    sample,
    sample_network,
    smc,
)
from .samplers import (
    BMUMLA,
    DMALA,
    FBULA,
    HMC,
    IHPULA,
    IMLA,
    KLMC,
    MALA,
    MCLMC,
    MLA,
    MMALA,
    MYMALA,
    MYULA,
    NUTS,
    PCNL,
    PGLD,
    PPULA,
    PSGLD,
    PULA,
    SGHMC,
    SGLD,
    SGNHT,
    SKROCK,
    SPGLD,
    SSGLD,
    ULA,
    ULPDA,
    AdamSGHMC,
    BouncyParticle,
    ContourSGLD,
    ProxMALA,
    ProxULA,
    Sampler,
    SplitGibbs,
    ZigZag,
)

if TYPE_CHECKING:
    from . import imaging, plots

__version__ = "0.1.0"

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
    "BouncyParticle",
    "CheckpointError",
    "ContourSGLD",
    "ConvergenceWarning",
    "DivergenceError",
    "ProxMALA",
    "ProxULA",
    "Run",
    "Sampler",
    "SplitGibbs",
    "WeightCollector",
    "ZigZag",
    "empirical_bayes",
    "from_pyro",
    "geometry",
    "imaging",
    "infer",
    "inference",
    "linops",
    "noise",
    "plots",
    "prox",
    "sample",
    "sample_network",
    "samplers",
    "schedulers",
    "smc",
    "targets",
]


def __getattr__(name: str) -> Any:
    if name in ("imaging", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
