"""A potential that raises for so many proposals that finding them takes all the time."""

import itertools
import warnings
from collections.abc import Callable

from torch import Tensor

from ...samplers import is_domain_error

_MOST_REFUSALS = 200  # about the calls of a whole run on a small model


def watching_refusals(potential: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The same potential, which warns once when its domain errors have become many."""
    refusals = itertools.count(1)

    def watched(*params: Tensor) -> Tensor:
        try:
            return potential(*params)
        except Exception as error:
            if is_domain_error(error) and next(refusals) == _MOST_REFUSALS:
                warnings.warn(
                    "the potential often raises for a particle outside its support, and finding "
                    "each one is slow. Return inf there instead: torch's Uniform does so with "
                    "validate_args=False",
                    stacklevel=2,
                )
            raise

    return watched
