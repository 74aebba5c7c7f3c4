"""The priors that `restore` knows by name."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..estimation import DefaultPrior, LearnedPrior
from ..model import Prior
from ..model.priors import Points, TotalVariation

PRIORS: dict[str, Callable[[], Prior]] = {
    "learned": DefaultPrior.load,
    "tv": TotalVariation,
    "points": Points,
}


def named_prior(prior: Any) -> Prior:
    """The prior that `restore` was given."""
    if isinstance(prior, Prior):
        return prior
    is_file = isinstance(prior, str) and prior not in PRIORS and Path(prior).is_file()
    if is_file or isinstance(prior, os.PathLike):
        return LearnedPrior.load(prior)
    if not isinstance(prior, str):
        raise TypeError(f"prior must be one of {list(PRIORS)} or a Prior, not {prior!r:.80}")
    if prior not in PRIORS:
        raise ValueError(
            f"prior must be one of {', '.join(map(repr, PRIORS))} or a file from fit-prior, and "
            f"there is no file {prior!r}"
        )
    return PRIORS[prior]()
