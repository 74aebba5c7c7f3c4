"""Convolution with a PSF."""

import copy
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...linops import Blur, LinearOperator
from ..model import Observation, Trait
from ..model.psf import equivalent_width, transfer
from ._base import Forward, Window
from ._fourier import FourierBlur, Margins, blur_for, margins_for, reaches

# The tile overlap is a multiple of the width that holds this fraction of the PSF's energy. Both
# numbers were checked by comparing the seams with untiled runs.
_HELD_POWER, _HALO_WIDTHS = 0.9, 2.5
_FREQUENCIES = {2: 64, 3: 32}  # along each axis; enough to resolve a transfer function's lobes
_TRAITS = Trait.PICTURE | Trait.PSF
# Where the squared OTF is below this, the prior determines the scene and PSF errors matter little.
_LEAST_PASSED = 1e-3


@dataclass(frozen=True, eq=False)
class Convolution(Forward):
    """Convolution with a kernel in float64, under one of `linops.BOUNDARIES`.

    Attributes:
        error: The kernel's relative error, which the likelihood allows for.
        source: Where the kernel came from, such as "given", "optics", "stars" or "image".
        variants: Copies of the kernel, each with one independent error of one standard deviation.
        is_doubted: Whether to check the kernel against the blur estimated from the image.
        phase_gain: If the image shows a camera shake, the phase gain of the best kernel found.
    """

    kernel: Tensor
    boundary: str = "valid"
    error: float = 0.0
    source: str = "given"
    variants: tuple[Tensor, ...] = ()
    is_doubted: bool = False
    _: KW_ONLY
    phase_gain: float | None = None

    @property
    def traits(self) -> Trait:  # type: ignore[override]
        return _TRAITS | Trait.DOUBTED if self.is_doubted else _TRAITS

    @property
    def dims(self) -> int:  # type: ignore[override]
        return self.kernel.ndim

    def on(self, window: Window) -> LinearOperator:
        return blur_for(self.kernel, [part.stop - part.start for part in window], self.boundary)

    def halo(self) -> tuple[int, ...] | None:
        """The tile overlap follows the PSF's core. Distant light comes from the margin."""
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

    def padded(self, reach: int) -> "Convolution":
        """The same blur, with the kernel zero-padded to `reach` pixels each side of its centre."""
        return self.with_state({"kernel": padded(self.kernel, reach)})

    def psf(self) -> Tensor:
        return self.kernel

    def point_response(self) -> Tensor:
        return self.kernel

    def misfit_per_slope(self, least: float = 0.0) -> float:
        """`least` also covers the error of sampling the PSF on pixels, however narrow it is."""
        if not (self.error or (least and self.is_doubted)):
            return 0.0
        width = equivalent_width(self.kernel.numpy())
        return max(self.error * width, least * (width + 1))

    def shifts(self, scene: Tensor) -> Tensor:
        """At high SNR the data fix the product of the scene's spectrum and the OTF.

        So an error in the kernel causes the opposite relative error in the scene's spectrum.
        """
        if not self.variants:
            return super().shifts(scene)
        from scipy.fft import irfftn, next_fast_len, rfftn

        rims = [min(k // 2, n) for k, n in zip(self.kernel.shape, scene.shape, strict=True)]
        wide = np.pad(scene.cpu().numpy(), [(rim, rim) for rim in rims], "symmetric")
        grid = [next_fast_len(n, real=True) for n in wide.shape]
        wide = np.pad(wide, [(0, m - n) for m, n in zip(grid, wide.shape, strict=True)], "edge")
        own, spectrum = transfer(self.kernel.numpy(), grid), rfftn(wide - wide.mean())
        frame = tuple(slice(rim, rim + n) for rim, n in zip(rims, scene.shape, strict=True))
        found = []
        for other in (transfer(variant.numpy(), grid) for variant in self.variants):
            gain = (own - other) * own.conj() / (np.abs(own) ** 2 + _LEAST_PASSED)
            found.append(irfftn(spectrum * gain, grid)[frame])
        return torch.from_numpy(np.stack(found)).to(scene)

    def pieces(self, windows: Sequence[Window], whole: Window) -> Sequence[Window]:
        """Always use the windows, since the boundary condition has little effect on an estimate."""
        return windows

    def observe(self, y: Tensor, windows: Sequence[Window], **options: Any) -> Observation:
        if type(operator := self.on(windows[0])) in (Blur, FourierBlur):
            return BlurredObservation(y, operator, dims=self.dims, **options)
        # A subclass has supplied its own operator, which may not be a convolution.
        return _Framed(y, self._operator(windows), dims=self.dims, **options)

    def state_dict(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("kernel", "error", "source", "variants", "is_doubted", "phase_gain")
        }

    def with_state(self, state: dict[str, Any]) -> "Convolution":
        vars(other := copy.copy(self)).update(state)  # a subclass may have any constructor
        return other


def padded(kernels: Tensor, reach: int) -> Tensor:
    """Zero-pad kernels to `reach` pixels on each side of their centre in the plane."""
    rims = [reach - n for k in kernels.shape[:-3:-1] for n in (k // 2, (k - 1) // 2)]
    return functional.pad(kernels, rims)


class _Framed(Observation):
    """An image under any operator, whose scene may extend beyond the frame as a `Blur`'s does."""

    @property
    def frame(self) -> Any:
        sides = zip(self.shape[-self.dims :], self.y.shape[-self.dims :], strict=True)
        return (..., *(slice((n - size) // 2, (n + size) // 2) for n, size in sides))


class BlurredObservation(Observation):
    """An image of the scene, blurred by a `Blur` or a `FourierBlur`."""

    operator: Blur | FourierBlur
    richardson_lucy_steps = 30  # the sampled distribution does not depend on it

    @property
    def kernel(self) -> Tensor:
        return self.operator.kernel

    @property
    def traits(self) -> Trait:
        return _TRAITS

    @property
    def _margins(self) -> Margins:
        if not isinstance(self.operator, Blur):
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
