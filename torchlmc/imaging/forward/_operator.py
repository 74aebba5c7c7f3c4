"""A user's `LinearOperator` as a forward model. It cannot be tiled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeGuard

import torch
from torch import Tensor

from ...linops import Blur, LinearOperator
from ...noise import NoiseStream
from ..model import Observation, Trait
from ._base import Forward, Window, unfused
from ._convolution import BlurredObservation
from ._scanner import Scanner
from ._unknowns import first_guesses, unknowns, with_values

_MOST_COILS = 128


@dataclass(frozen=True, eq=False)
class Operator(Forward):
    """An operator that takes a scene to a plane of data.

    Attributes:
        like: A tensor with the device and the dtype that the operator works in.
        rim: How many pixels the scene extends beyond the result on each side.
        start: A scene reached during calibration, from which later chains start.
        error: The model's positional error, in detector bins along the data's last axis.
    """

    operator: LinearOperator
    like: Tensor
    traits: Trait = Trait.NONE
    dims: int = 2
    rim: int = 0
    start: Tensor | None = None
    error: float = 0.0
    slope_axes = (-1,)

    @property
    def source(self) -> LinearOperator:
        """The operator in the user's own shapes."""
        return self.operator.source if isinstance(self.operator, Scanner) else self.operator

    @property
    def parameters(self) -> Mapping[str, Tensor]:
        return unknowns(self.source)

    def first_guesses(self, data: Tensor) -> Mapping[str, Tensor]:
        return first_guesses(self.source, data)

    def at(self, **parameters: Tensor) -> Self:
        if not parameters:
            return self
        operator = with_values(self.source, parameters)
        if isinstance(self.operator, Scanner):
            operator = self.operator.over(operator, self.like.device)
        return replace(self, operator=operator)

    def scene_shape(self, data_shape: Sequence[int]) -> tuple[int, ...]:
        if is_plain_blur(self.operator):
            return tuple(data_shape)
        *first, height, width = self.operator.adjoint(self.like.new_zeros(1, *data_shape)).shape[1:]
        return *first, height - 2 * self.rim, width - 2 * self.rim

    def coils(self) -> Tensor | None:
        coils = self.operator.coils() if isinstance(self.operator, Scanner) else None
        return coils if coils is not None and 0 < coils.max() < _MOST_COILS else None

    def on(self, window: Window) -> LinearOperator:
        return self.operator

    def observe(self, y: Tensor, windows: Sequence[Window], **options: Any) -> Observation:
        if Trait.ENCODED in self.traits:
            return EncodedObservation(y, self, **options)
        return observation_through(self.operator, y, **options)

    def misfit_per_slope(self, least: float = 0.0) -> float:
        return self.error and self.error + least

    def misfit_per_light(self, least: float = 0.0) -> float:
        """Allow for gain errors, which show in the largest values, as at the centre of k-space."""
        return least / 5 * (Trait.ENCODED in self.traits)

    def tolerance(self) -> float:
        """Edges are about 4 pixels wide, so a shift of `error` changes them by this fraction."""
        return self.error / 4

    def state_dict(self) -> dict[str, Any]:
        return {"start": self.start, "error": self.error, "parameters": self.parameters}

    def with_state(self, state: dict[str, Any]) -> "Operator":
        fitted = self.at(**state.get("parameters", {}))
        return replace(fitted, start=state["start"], error=state["error"])


class EncodedObservation(Observation):
    """Indirect measurements, such as a sinogram or k-space."""

    def __init__(self, y: Tensor, forward: Operator, **options: Any) -> None:
        self._forward, self.has_start = forward, forward.start is not None
        super().__init__(y, forward.operator, dims=forward.dims, **options)
        # Missing values of indirect measurements cannot be interpolated from their neighbours.
        self.y = y.nan_to_num(0)

    @property
    def traits(self) -> Trait:
        return self._forward.traits

    @property
    def frame(self) -> Any:
        rim = self._forward.rim
        return (..., *(slice(rim, size - rim) for size in self.shape[-2:]))

    def field_estimate(self, likelihood: Any) -> tuple[Tensor, Any, Tensor]:
        """Add noise at the reported level, or smooth regions would be mistaken for clipped ones."""
        field, noise, kernel = super().field_estimate(likelihood)
        return field + noise * NoiseStream(0).normal(field), noise, kernel

    def guess(self, y: Tensor | None = None) -> Tensor:
        start = self._forward.start
        return super().guess(y) if start is None or y is not None else start.to(self.y)


def observation_through(operator: LinearOperator, y: Tensor, **options: Any) -> Observation:
    """Build the most specialised `Observation` that suits this operator."""
    if is_plain_blur(operator):
        operator.check_input(torch.empty(y.shape, device="meta"))
        return BlurredObservation(y, operator, **options)
    return Observation(y, unfused(operator), **options)


def is_plain_blur(operator: LinearOperator) -> TypeGuard[Blur]:
    """Whether the operator is a `Blur` that overrides neither `forward` nor `adjoint`."""
    return (type(operator).forward, type(operator).adjoint) == (Blur.forward, Blur.adjoint)
