"""The Radon transform along parallel rays, by Joseph's method."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import _checks, _fast
from ._base import LinearOperator, by_parts, with_adjoint

_MOST_SAMPLES = 2**23  # The plain torch code takes views in batches that gather this many samples.


class Radon(LinearOperator):
    """Line integrals of an image along parallel rays, as (view, bin). It stores no matrix.

    Lengths are in pixels. From the image's middle, the point (down, right) falls at
    right cos(angle) + down sin(angle) + axis from the detector's middle; scikit-image's `radon`
    counts its angles the other way round. Each ray is sampled once in each row or column that it
    crosses, by linear interpolation (Joseph, 1982), and the adjoint is the exact transpose.

    Args:
        angles: The projection angles, in radians.
        shape: The scene's rows and columns.
        axis: How many bins past the detector's middle the rotation axis falls.
        bins: The length of the detector; the scene's width if `None`.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> scanner = linops.Radon([0, torch.pi / 2], (2, 2))
        >>> scanner(torch.tensor([[1.0, 2], [3, 4]])).round()
        tensor([[4., 6.],
                [3., 7.]])
    """

    _is_opaque = False
    angles: Tensor
    axis: Any
    input_shape: tuple[int, ...]

    def __init__(
        self,
        angles: Any,
        shape: Sequence[int],
        *,
        axis: float | Tensor = 0.0,
        bins: int | None = None,
    ) -> None:
        super().__init__()
        angles = _checks.finite("angles", _checks.real_tensor("angles", angles))
        if angles.ndim != 1 or not len(angles):
            raise ValueError(f"angles must be a vector, not of shape {tuple(angles.shape)}")
        # Golden angles in radians grow as large as degrees do, but they are not round numbers.
        if (largest := angles.abs().max()) >= 45 and not (4 * angles).frac().any():
            raise ValueError(f"angles up to {largest:g} seem to be degrees; pass their deg2rad")
        if len(shape) != 2:
            raise ValueError(f"shape must be the scene's rows and columns, not {tuple(shape)}")
        if _checks.finite("axis", _checks.real_tensor("axis", axis)).numel() != 1:
            raise ValueError(f"axis must be one number of bins, not {axis!r:.80}")
        self.input_shape = tuple(_checks.count("shape", side) for side in shape)
        self.bins = self.input_shape[1] if bins is None else _checks.count("bins", bins)
        self.hold_constant("angles", angles)
        self.hold_constant("axis", axis)

    def forward(self, x: Tensor) -> Tensor:
        return self._differentiable(x, self.input_shape, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._differentiable(y, (len(self.angles), self.bins), True)

    def _differentiable(self, x: Tensor, shape: tuple[int, ...], adjoint: bool) -> Tensor:
        if x.shape[-2:] != shape or not (x.is_floating_point() or x.is_complex()):
            what = "sinograms, as (view, bin)," if adjoint else "images"
            raise ValueError(
                f"Radon needs floating-point {what} of shape {shape}, not {x.dtype} of "
                f"shape {tuple(x.shape)}"
            )
        if any(getattr(held, "requires_grad", False) for held in (self.angles, self.axis)):
            return self._transform(x, adjoint)
        return with_adjoint(self._transform, x, adjoint)

    def _transform(self, x: Tensor, adjoint: bool) -> Tensor:
        if x.is_complex():
            return by_parts(lambda parts: self._transform(parts, adjoint), x)
        angles = self.constant_like("angles", x)
        middle = (self.bins - 1) / 2 + self.constant_like("axis", x)
        views = torch.stack((angles.cos(), angles.sin(), torch.zeros_like(angles) + middle), 1)
        shape = self.input_shape if adjoint else (len(views), self.bins)
        if _fast.usable(x, views):
            out = x.new_empty(*x.shape[:-2], *shape)
            name, work = "back_project" if adjoint else "project", out.numel() * x.shape[-2]
            _fast.run(f"radon.{name}", work, _fast.images(x), _fast.images(out), views)
            return out
        batch = x.reshape(-1, *x.shape[-2:])
        result = (self._back_project if adjoint else self._project)(batch, views)
        return result.reshape(*x.shape[:-2], *shape)

    def _chunks(self, batch: Tensor) -> Iterator[slice]:
        size = max(_MOST_SAMPLES // (len(batch) * max(*self.input_shape, self.bins) ** 2), 1)
        return (slice(first, first + size) for first in range(0, len(self.angles), size))

    def _project(self, images: Tensor, views: Tensor) -> Tensor:
        (height, width), side = self.input_shape, max(self.input_shape)
        # Rays that are nearer to horizontal walk down the transposed image, which follows it here.
        square = functional.pad(images, (0, side - width, 0, side - height))
        lines = functional.pad(torch.stack((square, square.mT), 1), (1, 2)).flatten(1)
        line = torch.arange(side, device=images.device)[:, None]
        bins = torch.arange(self.bins, device=images.device)
        sinograms = []
        for chunk in self._chunks(images):
            cos, sin, middle = views[chunk, :, None, None].unbind(1)
            is_steep = cos.abs() >= sin.abs()
            along, across = cos.where(is_steep, sin), sin.where(is_steep, cos)
            count, length = (
                torch.where(is_steep, height, width),
                torch.where(is_steep, width, height),
            )
            offsets = (length - 1) / 2 - (middle + across * (line - (count - 1) / 2)) / along
            places = (bins / along + (offsets + 1)).clamp(0, side + 1)
            starts = (line + side * ~is_steep) * (side + 3)
            index = starts + places.long()
            samples = torch.lerp(lines[:, index], lines[:, 1:][:, index], places.frac())
            sinograms.append(samples.sum(2) / along.abs()[:, 0])
        return torch.cat(sinograms, 1)

    def _back_project(self, sinograms: Tensor, views: Tensor) -> Tensor:
        down, right = (torch.arange(n, device=views.device) - (n - 1) / 2 for n in self.input_shape)
        lines = functional.pad(sinograms, (1, 2)).flatten(1)
        starts = torch.arange(len(views), device=views.device)[:, None, None] * (self.bins + 3)
        images = []
        for chunk in self._chunks(sinograms):
            cos, sin, middle = views[chunk, :, None, None].unbind(1)
            places = (cos * right + (sin * down[:, None] + middle + 1)).clamp(0, self.bins + 1)
            index, rise = starts[chunk] + places.long(), places.frac()
            reach = torch.maximum(cos.abs(), sin.abs())
            below, above = ((reach - gap).relu() / reach**2 for gap in (rise, 1 - rise))
            images.append(
                torch.addcmul(below * lines[:, index], above, lines[:, 1:][:, index]).sum(1)
            )
        return sum(images[1:], images[0])
