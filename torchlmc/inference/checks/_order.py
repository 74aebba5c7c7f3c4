"""A potential that takes the sampler's named parameters in another order."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any


def check_order(names: Sequence[str], potential: Callable[..., Any] | None) -> None:
    """Warn if the names are the same but not their order, since parameters go by position."""
    try:
        own = list(inspect.signature(potential).parameters)[: len(names)]  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it has no signature
        return
    if own != list(names) and set(own) == set(names):
        warnings.warn(
            f"the potential takes {own}, but gets the sampler's {list(names)} by position, so "
            "the results have the wrong names; list both in the same order",
            stacklevel=4,
        )
