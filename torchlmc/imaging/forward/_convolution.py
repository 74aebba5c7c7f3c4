"""Convolution with a PSF."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ...linops import Blur, LinearOperator
from ..model import Observation, Trait
from ._base import Forward, Window
from ._fourier import FourierBlur, Margins, blur_for, margins_for, reaches

_HELD_POWER, _HALO_WIDTHS = 0.9, 2.5  # of the PSF; checked against whole runs, at the seams
_FREQUENCIES = {2: 64, 3: 32}  # along each axis; enough to resolve a transfer function's lobes


@dataclass(frozen=True, eq=False)
class Convolution(Forward):
    """Convolution with a kernel in float64, under one of `linops.BOUNDARIES`."""

    kernel: Tensor
    boundary: str = "valid"

    traits = Trait.PICTURE | Trait.PSF

    @property
    def dims(self) -> int:  # type: ignore[override]
        return self.kernel.ndim

    def on(self, window: Window) -> LinearOperator:
        return blur_for(self.kernel, [part.stop - part.start for part in window], self.boundary)

    def halo(self) -> tuple[int, ...] | None:
        """The rim matters through the PSF's sharp part. Haze comes from the scene's margin."""
        if self.boundary != "valid":
            return None
        found, tail = [], (1 - _HELD_POWER) / 2
        for axis in range(self.dims):
            power = self.kernel.square().movedim(axis, 0).flatten(1).sum(1).cumsum(0)
            width = int((power < (1 - tail) * power[-1]).sum() - (power < tail * power[-1]).sum())
            found.append(math.ceil(_HALO_WIDTHS * width))
        return tuple(found)

    def margins(self, data_shape: Sequence[int]) -> list[int]:
        return [sum(pair) for pair in margins_for(self.kernel.shape, data_shape, self.boundary)]

    def psf(self) -> Tensor:
        return self.kernel

    def point_response(self) -> Tensor:
        return self.kernel

    def pieces(self, windows: Sequence[Window], whole: Window) -> Sequence[Window]:
        """Even under another boundary, whose error is small in an estimate."""
        return windows

    def observe(self, y: Tensor, windows: Sequence[Window], **options: Any) -> Observation:
        return BlurredObservation(y, self.on(windows[0]), dims=self.dims, **options)

    def state_dict(self) -> dict[str, Any]:
        return {"kernel": self.kernel}

    def with_state(self, state: dict[str, Any]) -> "Convolution":
        return replace(self, kernel=state["kernel"])


class BlurredObservation(Observation):
    """A picture of the scene through a `Blur` or a `FourierBlur`."""

    operator: Blur | FourierBlur
    richardson_lucy_steps = 30  # the law does not depend on it

    @property
    def kernel(self) -> Tensor:
        return self.operator.kernel

    @property
    def traits(self) -> Trait:
        return Convolution.traits

    @property
    def _margins(self) -> Margins:
        if isinstance(self.operator, FourierBlur):
            return self.operator.margins
        return reaches(self.kernel.shape) if self.operator.boundary == "valid" else [(0, 0)] * 2

    def _scene_shape(self, y: Tensor) -> torch.Size:
        sides = zip(y.shape[-self.dims :], self._margins, strict=True)
        return y.shape[: -self.dims] + torch.Size(size + sum(more) for size, more in sides)

    @property
    def frame(self) -> Any:
        sides = zip(self.shape[-self.dims :], self._margins, strict=True)
        return (..., *(slice(before, size - after) for size, (before, after) in sides))

    def working_dtype(self, enough: torch.dtype) -> torch.dtype:
        return enough

    def squared_transfer(self) -> Tensor:
        kernel = self.kernel.detach().cpu().double() / self.norm
        size = [max(side, _FREQUENCIES[self.dims]) for side in kernel.shape]
        return torch.fft.fftn(kernel, size).abs().square()

    def spill(self, power: float) -> float:
        return float(self.kernel.abs().pow(power).sum())

    def field_estimate(self, likelihood: Any) -> tuple[Tensor, Any, Tensor]:
        return likelihood.data_as_field(self)

    def stray(self) -> Tensor | float:
        is_cut = self.operator.boundary == "valid" and self._margins != reaches(self.kernel.shape)
        return 1 - self.of_level(1.0) / float(self.kernel.sum()) if is_cut else 0.0

    def guess(self, y: Tensor | None = None) -> Tensor:
        return self.extended(self.y if y is None else y) / (float(self.kernel.sum()) or 1.0)

    def extended(self, image: Tensor) -> Tensor:
        if image.shape == self.shape:
            return image
        sides = [side for pair in reversed(self._margins) for side in pair]
        return functional.pad(image[None], sides, "replicate")[0]
