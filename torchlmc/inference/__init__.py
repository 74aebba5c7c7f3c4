"""Running a sampler, and judging its draws."""

from ._chain import Chain as Chain
from ._chain import Tuner as Tuner
from ._checkpoint import Checkpoint as Checkpoint
from ._checkpoint import describe as describe
from ._collector import Prediction, WeightCollector
from ._diagnostics import ess_bulk, ess_tail, mcse, rhat
from ._distances import wasserstein2
from ._driver import Driver as Driver
from ._pooling import check_ranks as check_ranks
from ._pooling import mean_over_ranks as mean_over_ranks
from ._pooling import pool as pool
from ._recorder import Recorder as Recorder
from ._recorder import spread_indices as spread_indices
from ._run import Marginal, Run, Summary
from ._sample import sample

__all__ = [
    "Marginal",
    "Prediction",
    "Run",
    "Summary",
    "WeightCollector",
    "ess_bulk",
    "ess_tail",
    "mcse",
    "rhat",
    "sample",
    "wasserstein2",
]
