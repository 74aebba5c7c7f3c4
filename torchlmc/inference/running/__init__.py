"""The loop that advances chains, and what it records, saves and pools."""

from ._chain import (
    BoundPotential,
    Chain,
    Tuner,
    assign,
    first_value,
    named_params,
    zero_for_each_chain,
)
from ._checkpoint import Checkpoint, describe
from ._driver import Driver, extension
from ._observer import LOG_DENSITY, Observer
from ._pooling import check_ranks, mean_over_ranks, pool, tensors_from_all
from ._progress import progress_bar
from ._recorder import Recorder, spread_indices
from ._resume import opened
