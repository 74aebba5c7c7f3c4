"""A user's `LinearOperator`, which takes only the whole image."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import torch
from torch import Tensor

from ...linops import Blur, LinearOperator
from ..model import Observation
from ._base import Forward, Window
from ._convolution import BlurredObservation


@dataclass(frozen=True, eq=False)
class Operator(Forward):
    """`like` has the device and the dtype that the operator works in."""

    operator: LinearOperator
    like: Tensor

    def scene_shape(self, data_shape: Sequence[int]) -> tuple[int, ...]:
        if is_plain_blur(self.operator):
            return tuple(data_shape)
        return tuple(self.operator.adjoint(self.like.new_zeros(1, *data_shape)).shape[1:])

    def on(self, window: Window) -> LinearOperator:
        return self.operator

    def observe(self, y: Tensor, windows: Sequence[Window], **options: Any) -> Observation:
        return observation_through(self.operator, y, **options)


def observation_through(operator: LinearOperator, y: Tensor, **options: Any) -> Observation:
    """The `Observation` that knows the most of this operator."""
    if is_plain_blur(operator):
        operator.check_input(torch.empty(y.shape, device="meta"))
        return BlurredObservation(y, operator, **options)
    return Observation(y, _Unfused(operator) if isinstance(operator, Blur) else operator, **options)


def is_plain_blur(operator: LinearOperator) -> TypeGuard[Blur]:
    """Whether it is a `Blur`, and does no more than one."""
    return (type(operator).forward, type(operator).adjoint) == (Blur.forward, Blur.adjoint)


class _Unfused(LinearOperator):
    """A subclass of `Blur`, whose own `forward` and `adjoint` the fused methods would bypass."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)
