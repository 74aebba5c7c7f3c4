"""The loop that advances chains, and what it records, saves and pools."""

from ._checkpoint import Checkpoint, describe
from ._driver import Driver
from ._pooling import check_ranks, mean_over_ranks, pool, tensors_from_all
from ._recorder import Recorder, spread_indices
from ._resume import opened

__all__ = [
    "Checkpoint",
    "Driver",
    "Recorder",
    "check_ranks",
    "describe",
    "mean_over_ranks",
    "opened",
    "pool",
    "spread_indices",
    "tensors_from_all",
]
