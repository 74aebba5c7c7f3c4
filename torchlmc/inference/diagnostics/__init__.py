"""Statistics of draws, which say how far they can be trusted."""

from ._convergence import (
    Mixing,
    ess_bulk,
    ess_tail,
    mcse,
    mixing,
    plain_rhat,
    quantile,
    rhat,
    split,
)
from ._distances import wasserstein2
