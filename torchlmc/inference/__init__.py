"""Running a sampler, and judging its draws."""

import sys

from . import diagnostics
from ._chain import Chain as Chain
from ._chain import Tuner as Tuner
from ._collector import Prediction, WeightCollector
from ._infer import infer
from ._run import Marginal, Run, Summary
from ._sample import sample
from ._smc import smc
from .diagnostics import ess_bulk, ess_tail, mcse, rhat, wasserstein2
from .running import Checkpoint as Checkpoint
from .running import Driver as Driver
from .running import Recorder as Recorder
from .running import check_ranks as check_ranks
from .running import describe as describe
from .running import mean_over_ranks as mean_over_ranks
from .running import pool as pool
from .running import spread_indices as spread_indices

__all__ = [
    "Marginal",
    "Prediction",
    "Run",
    "Summary",
    "WeightCollector",
    "ess_bulk",
    "ess_tail",
    "infer",
    "mcse",
    "rhat",
    "sample",
    "smc",
    "wasserstein2",
]

# Pickles name a function by the module in which it once lay.
sys.modules[f"{__name__}._diagnostics"] = sys.modules[f"{__name__}._distances"] = diagnostics
