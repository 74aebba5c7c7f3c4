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


def recovering(
    build: Callable[[], Model], work: Callable[[Model], Result], file: Checkpoint | None = None
) -> tuple[Result, Model]:
    """Do work with a chain of a model, and again with a shorter step whenever it diverges.

    Each attempt has a new model, so that it depends on nothing but its step, which a file holds.
    """
    saved = file and file.load()
    shortening, saved = saved["chain"]["shortening"] if saved else 1.0, None
    while True:
        (model := build()).steps.shortening = shortening
        try:
            return work(model), model
        except DivergenceError:
            if (shortening := shortening * _SHORTENING) < _SHORTEST:
                raise
        del model
        if file is not None:
            file.path.unlink(missing_ok=True)


def require_calm(chain: ImageChain) -> None:
    """Raise if a few pixels oscillate, as they do when the step is slightly too long."""
    can_shorten = chain.model.steps.shortening * _SHORTENING >= _SHORTEST
    if can_shorten and chain.largest_kick() > _MOST_KICK:
        raise DivergenceError("the chain's step is unstable")
