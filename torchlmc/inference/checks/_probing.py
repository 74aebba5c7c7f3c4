"""What the checks of a potential call, and what they raise."""

from typing import Protocol

from torch import Tensor

from ..models import Space


class Probed(Protocol):
    """U and its gradient at rows of a space, with the relative precisions of U and of a row."""

    space: Space
    eps: float
    parameter_eps: float

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]: ...


class Slip(Exception):
    """A mistake in the potential, as distinct from a `ValueError` that the potential raises."""


class RandomPotential(Slip):
    """Two calls at one point differ."""
