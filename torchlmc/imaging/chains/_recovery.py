"""Recovering from an unstable chain by running it again with a shorter step."""

from collections.abc import Callable
from typing import TypeVar

from ..._errors import DivergenceError
from ...inference import Checkpoint
from ..model import Model
from ._chain import ImageChain

_SHORTENING, _SHORTEST = 0.6, 0.1  # factors on the step: at each divergence, and in all
_MOST_KICK = 30.0  # in a stable chain, a kick is a standard normal times at most 2

Result = TypeVar("Result")


def recovering(model: Model, work: Callable[[], Result], file: Checkpoint | None = None) -> Result:
    """Do work with a chain of this model, and again with a shorter step whenever it diverges."""
    while True:
        try:
            return work()
        except DivergenceError:
            if model.steps.shortening * _SHORTENING < _SHORTEST:
                raise
        model.steps.shortening *= _SHORTENING
        if file is not None:
            file.path.unlink(missing_ok=True)


def require_calm(chain: ImageChain) -> None:
    """A step that is a little too long may not diverge, but keep a few pixels ringing."""
    can_shorten = chain.model.steps.shortening * _SHORTENING >= _SHORTEST
    if can_shorten and chain.largest_kick() > _MOST_KICK:
        raise DivergenceError("the chain's step is unstable")
