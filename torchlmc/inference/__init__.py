"""Running a sampler, and judging its draws."""

import sys

from . import diagnostics
from ._collector import Prediction, WeightCollector
from ._credible import hpd_threshold
from ._empirical_bayes import Estimates, empirical_bayes
from ._infer import infer
from ._network import sample_network
from ._pyro import from_pyro
from ._run import Marginal, Run, Summary
from ._sample import sample
from ._smc import smc
from .diagnostics import ess_bulk, ess_tail, mcse, rhat, wasserstein2
from .running import (
    Chain,
    Checkpoint,
    Driver,
    Recorder,
    Tuner,
    check_ranks,
    describe,
    extension,
    mean_over_ranks,
    pool,
    progress_bar,
    spread_indices,
)

__all__ = [
    "Estimates",
    "Marginal",
    "Prediction",
    "Run",
    "Summary",
    "WeightCollector",
    "empirical_bayes",
    "ess_bulk",
    "ess_tail",
    "from_pyro",
    "hpd_threshold",
    "infer",
    "mcse",
    "rhat",
    "sample",
    "sample_network",
    "smc",
    "wasserstein2",
]

# Old pickles refer to these functions by the modules that used to hold them.
sys.modules[f"{__name__}._diagnostics"] = sys.modules[f"{__name__}._distances"] = diagnostics
