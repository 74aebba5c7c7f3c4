"""Running a sampler, and judging its draws."""

from ._collector import Prediction, WeightCollector
from ._diagnostics import ess_bulk, ess_tail, mcse, rhat
from ._distances import wasserstein2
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
