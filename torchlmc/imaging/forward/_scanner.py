"""Adapts a real or complex operator of any shapes to real scenes and real 2-D data."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...linops import Fourier, Function, LinearOperator, Matrix, Physics, Radon, Stack, is_physics


class Scanner(LinearOperator):
    """Wraps an operator so that it maps real scenes to a real 2-D array, the plane of data.

    A complex scene becomes two channels. The real and imaginary parts of complex data are stacked
    along the rows, and scaled by sqrt(2) so that each has the complex noise's standard deviation.

    Args:
        source, back: The operator and its adjoint, on a batch in the user's own shapes.
        data, scene: An example of each in those shapes. Only the shape and the dtype are kept.
        dims: The number of space axes, which are the scene's last axes.
    """

    rim = 0  # how many pixels the scene extends beyond the result on each side
    _norm = 0.0

    def __init__(
        self,
        source: LinearOperator,
        back: Callable[..., Tensor],
        data: Tensor,
        scene: Tensor,
        dims: int,
    ) -> None:
        super().__init__()
        # A tuple keeps these from becoming submodules. A checkpoint identifies the operator by its
        # response to noise, and not by its state.
        self._maps, self.dims = (source, back), dims
        self._data, self._scene = data.to("meta"), scene.to("meta")
        channels = math.prod(scene.shape[:-dims]) * (1 + scene.is_complex())
        self.shape = (*([channels] if channels > 1 else []), *scene.shape[-dims:])

    @property
    def source(self) -> LinearOperator:
        return self._maps[0]

    def over(self, source: LinearOperator, device: torch.device) -> "Scanner":
        """A `Scanner` like this one, for another operator of the same shapes."""
        scanner = scanner_for(source, torch.zeros_like(self._data, device=device))[0]
        scanner.rim = self.rim
        return scanner

    @property
    def has_complex_scene(self) -> bool:
        return self._scene.is_complex()

    @property
    def has_complex_data(self) -> bool:
        return self._data.is_complex()

    def coils(self) -> Tensor:
        """The coil index of each row of the plane. All data axes but the last two index coils."""
        shape, last = self._data.shape[:-2], (1,) * min(self._data.ndim, 2)
        indices = torch.arange(shape.numel(), device="cpu").view(*shape, *last)
        return self.each_datum("coils", indices)[:, 0]

    def plane(self, data: Tensor) -> Tensor:
        """From (count, *the user's shape) to (count, rows, columns)."""
        if self._data.is_complex():
            data = torch.stack((data.real, data.imag), 1) * 2**0.5
        return data.reshape(len(data), -1, self._data.shape[-1])

    def each_datum(self, name: str, values: Any) -> Tensor:
        """Rearrange real values of the data's shape, such as a mask, to match `plane`."""
        values = torch.as_tensor(values).cpu()
        try:
            values = values.broadcast_to(self._data.shape)
        except RuntimeError:
            raise ValueError(
                f"{name} has the shape {tuple(values.shape)}; give the data's, "
                f"{tuple(self._data.shape)}"
            ) from None
        return values.reshape(-1, values.shape[-1]).repeat(1 + self._data.is_complex(), 1)

    def as_data(self, planes: Tensor) -> Tensor:
        """The inverse of `plane`."""
        if not self._data.is_complex():
            return planes.reshape(-1, *self._data.shape)
        return torch.complex(*planes.reshape(-1, 2, *self._data.shape).unbind(1)) / 2**0.5

    def as_scenes(self, x: Tensor) -> Tensor:
        """Convert (count, *channels, *space) to the user's real or complex scenes."""
        space = x.shape[-self.dims :]
        if self.has_complex_scene:
            x = torch.complex(*x.reshape(len(x), 2, -1).unbind(1))
        return x.reshape(len(x), *self._scene.shape[: -self.dims], *space)

    def norm_bound(self, x: Tensor) -> float:
        """The bound is cached, since each round of calibration asks for it."""
        self._norm = self._norm or super().norm_bound(x)
        return self._norm

    def forward(self, x: Tensor) -> Tensor:
        return self.plane(self._maps[0](self.as_scenes(x)).reshape(-1, *self._data.shape))

    def adjoint(self, y: Tensor) -> Tensor:
        scenes = self._maps[1](self.as_data(y) * (1 + self._data.is_complex()))
        if self.has_complex_scene:
            scenes = torch.stack((scenes.real, scenes.imag), 1)
        return scenes.real.reshape(len(y), *self.shape)


def is_scanner(operator: Any) -> bool:
    """Whether the operator treats all the data as one measurement, rather than plane by plane."""
    if not isinstance(operator, LinearOperator):
        return is_physics(operator)
    # A user's own class always acts plane by plane. Our classes may be composites, so their
    # submodules are searched too.
    is_ours = type(operator).__module__.startswith("torchlmc.")
    parts = operator.modules() if is_ours else [operator]
    return any(isinstance(p, Matrix | Function | Radon | Fourier | Physics | Stack) for p in parts)


def scanner_for(operator: Any, data: Tensor) -> tuple[Scanner, list[str]]:
    """Wrap an operator in a `Scanner`, and return that with any notes for the user."""
    if not isinstance(operator, LinearOperator) or isinstance(operator, Physics):
        return _of_physics(operator if isinstance(operator, Physics) else Physics(operator), data)
    if operator.input_shape is None:
        scene = _tried(operator.adjoint, data, "the data")
    else:
        scene = data.real.new_zeros(operator.input_shape)
    if scene.ndim < 2:
        raise ValueError(f"a scene has two axes or more, not the shape {tuple(scene.shape)}")
    image = _tried(operator, scene[None], "a scene")
    takes_any_shape = image.ndim == 2 or isinstance(operator, Function)
    is_turned = not takes_any_shape and image.shape[1:] != data.shape
    if image.numel() != data.numel() or image.is_complex() != data.is_complex() or is_turned:
        raise ValueError(
            f"the operator gives {tuple(image.shape[1:])} values of {image.dtype}, and the data "
            f"are {tuple(data.shape)} of {data.dtype}; correct one of them"
        )
    # The operator is fixed for the run, so a `Function` need not be called for each adjoint.
    adjoint = operator.fixed_adjoint(image) if type(operator) is Function else operator.adjoint

    def back(y: Tensor) -> Tensor:
        return adjoint(y.reshape(-1, *image.shape[1:]))

    # A third axis from the end holds colours if its length is at most 4, and else a stack's planes.
    dims = 3 if scene.ndim > 2 and scene.shape[-3] > 4 else 2
    return Scanner(operator, back, data, back(image)[0], dims), []


def _of_physics(physics: Physics, data: Tensor) -> tuple[Scanner, list[str]]:
    """deepinv's scenes are (batch, channels, *space), and its data have a batch too."""
    if len(data) != 1:
        raise ValueError(
            f"the data have the shape {tuple(data.shape)}; give a batch of one, as y[:1] or y[None]"
        )
    scene = _tried(physics.adjoint, data, "the data")
    if (image := _tried(physics, scene, "its own adjoint's result")).shape != data.shape:
        raise ValueError(
            f"the operator gives the shape {tuple(image.shape)}, and the data have "
            f"{tuple(data.shape)}"
        )
    scanner = Scanner(physics, physics.adjoint, data, scene, max(scene.ndim - 2, 2))
    note = f"A_adjoint is {physics.adjoint_error:.0%} off, so the adjoint was taken from autograd."
    return scanner, [note] if physics.adjoint_error else []


def _tried(function: Callable[[Tensor], Tensor], value: Tensor, name: str) -> Tensor:
    try:
        return function(value)
    except RuntimeError as error:
        raise ValueError(
            f"the operator failed on {name}, of shape {tuple(value.shape)}, {value.dtype} and on "
            f"{value.device} ({str(error).splitlines()[0][:120]}); give it that shape, type and "
            "device"
        ) from error
