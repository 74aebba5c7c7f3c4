"""The base class of forward models."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ...linops import Blur, LinearOperator
from ..model import Observation, Trait, unit_impulse

Window = tuple[slice, ...]  # along the space axes


def whole_window(shape: Sequence[int]) -> Window:
    """The window that covers a whole image."""
    return tuple(slice(0, size) for size in shape)


class Forward:
    """An immutable linear map from a scene to the expected data.

    A subclass defines `on`, and also `halo` if a window of the data can be restored by itself.

    Attributes:
        dims: The number of space axes.
        traits: The properties of the model that estimators may rely on.
        slope_axes: The data axes along which an error in the model shifts the data.
        has_rough_start: Whether the initial estimate from indirect measurements is so poor that
            calibration should start from an inflated noise level and anneal it.
    """

    dims = 2
    traits = Trait.NONE
    slope_axes: tuple[int, ...] = (-2, -1)
    has_rough_start = True

    @property
    def parameters(self) -> Mapping[str, Tensor]:
        """The parameters to fit to the data; empty if the model is fully known."""
        return {}

    def first_guesses(self, data: Tensor) -> Mapping[str, Tensor]:
        """Better initial values for any of the `parameters`, from data linear in the scene."""
        return {}

    def at(self, **parameters: Tensor) -> Self:
        """The same model at other values of its `parameters`."""
        if parameters:
            raise TypeError(f"{type(self).__name__} has no parameter {next(iter(parameters))}")
        return self

    def expected(self, scenes: Tensor, window: Window) -> Tensor:
        """The noiseless data of a batch of scenes, as a function of its `parameters`."""
        return self.on(window)(scenes)

    def scene_shape(self, data_shape: Sequence[int]) -> tuple[int, ...]:
        """The shape of the result, without any margin."""
        return tuple(data_shape)

    def on(self, window: Window) -> LinearOperator:
        """The operator that gives this window of the data."""
        raise NotImplementedError(f"{type(self).__name__} must define on(window)")

    def halo(self) -> tuple[int, ...] | None:
        """The tile overlap needed along each axis, in pixels; None if tiling is not possible."""
        return None

    def margins(self, data_shape: Sequence[int]) -> list[int]:
        """By how many pixels the sampled scene is longer than a window, along each axis."""
        return [0] * len(data_shape)

    def coils(self) -> Tensor | None:
        """The coil index of each data row, if there are several coils, each with its own noise."""
        return None

    def psf(self) -> Tensor | None:
        """The kernel, if it is a convolution."""
        return None

    def misfit_per_slope(self, least: float = 0.0) -> float:
        """The error in a data value caused by model error, per unit of the data's gradient.

        Args:
            least: The smallest relative error to assume, unless the model is known to be exact.
        """
        return 0.0

    def misfit_per_light(self, least: float = 0.0) -> float:
        """As `misfit_per_slope`, but per unit of intensity above the background."""
        return 0.0

    def tolerance(self) -> float:
        """The drift, as a fraction of the scene's peak, that is negligible beside model error."""
        return 0.0

    def shifts(self, scene: Tensor) -> Tensor:
        """The change in a restored scene due to each independent model error, on a first axis."""
        return scene.new_zeros(0, *scene.shape)

    def point_response(self) -> Tensor:
        """The PSF. The default is a unit impulse, since the data may hold detail at any scale."""
        return unit_impulse(self.dims)

    def pieces(self, windows: Sequence[Window], whole: Window) -> Sequence[Window]:
        """The windows to estimate from: those given, or the whole image if it cannot be tiled."""
        return [whole] if self.halo() is None else windows

    def observe(self, y: Tensor, windows: Sequence[Window], **options: Any) -> Observation:
        """The `Observation` of a window's values, or of several windows' on a first axis."""
        return Observation(y, self._operator(windows), dims=self.dims, **options)

    def _operator(self, windows: Sequence[Window]) -> LinearOperator:
        operators = [self.on(window) for window in windows]
        return _BlockDiagonal(operators, self.dims) if operators[1:] else unfused(operators[0])

    def state_dict(self) -> dict[str, Any]:
        """The model's estimated quantities, for a checkpoint."""
        return dict(self.parameters)

    def with_state(self, state: dict[str, Any]) -> "Forward":
        """The same model with the estimates from a `state_dict`."""
        return self.at(**state)


class _BlockDiagonal(LinearOperator):
    """Applies a separate operator to each entry of the axis that precedes the space axes."""

    def __init__(self, blocks: Sequence[LinearOperator], dims: int) -> None:
        super().__init__()
        self.blocks, self._axis = torch.nn.ModuleList(blocks), -dims - 1

    def forward(self, x: Tensor) -> Tensor:
        pairs: Any = zip(self.blocks, x.unbind(self._axis), strict=True)
        return torch.stack([block(part) for block, part in pairs], self._axis)

    def adjoint(self, y: Tensor) -> Tensor:
        pairs: Any = zip(self.blocks, y.unbind(self._axis), strict=True)
        return torch.stack([block.adjoint(part) for block, part in pairs], self._axis)


def unfused(operator: LinearOperator) -> LinearOperator:
    """The operator, wrapped if it is a subclass of `Blur`."""
    is_subclass = isinstance(operator, Blur) and type(operator) is not Blur
    return _Unfused(operator) if is_subclass else operator


class _Unfused(LinearOperator):
    """Wraps a subclass of `Blur`, so that fused methods cannot bypass the subclass's overrides."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)
