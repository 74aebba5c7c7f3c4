"""A spatially varying PSF, interpolated from a grid of kernels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...linops import LinearOperator
from ..model import Observation
from ._base import Window
from ._convolution import BlurredObservation, Convolution, padded
from ._fourier import blur_for, margins_for

# A principal component is dropped if it changes every kernel by less than this, in L1 norm.
_LOST = 0.003


@dataclass(frozen=True, eq=False)
class GriddedBlur(Convolution):
    """Blurs each point of the scene by the bilinear interpolation of the four nearest kernels.

    `kernel` is the grid's narrowest kernel, which estimators and checks may assume everywhere.

    Attributes:
        grid: Kernels (rows, columns, Y, X), evenly spaced between the image's corner pixels.
        size: The size of the image.
    """

    grid: Tensor = field(kw_only=True)
    size: tuple[int, ...] = field(kw_only=True)

    @classmethod
    def of(cls, blurs: Sequence[Convolution], places: Sequence[int], size: Sequence[int]) -> Any:
        """Build it from one blur per grid point, row by row. `places` is (rows, columns)."""
        reach = max(side // 2 for blur in blurs for side in blur.kernel.shape)
        grid = torch.stack([padded(blur.kernel, reach) for blur in blurs])
        narrowest = int(grid.square().sum((1, 2)).argmax())
        state = blurs[narrowest].state_dict()
        state.update(kernel=grid[narrowest], is_doubted=False)
        return cls(**state, grid=grid.unflatten(0, places), size=tuple(size))

    def on(self, window: Window) -> LinearOperator:
        frame = [part.stop - part.start for part in window]
        margins, tents = margins_for(self.kernel.shape, frame, "valid"), []
        for part, (before, after), n, count in zip(
            window, margins, self.size, self.grid.shape, strict=False
        ):
            places = np.arange(part.start - before, part.stop + after).clip(0, n - 1)
            distances = np.abs(places[:, None] * (count - 1) / max(n - 1, 1) - np.arange(count))
            tents.append(torch.from_numpy((1 - distances).clip(0)))
        return _VaryingBlur(self, frame, margins, *tents)

    def halo(self) -> tuple[int, ...] | None:
        widest = min(self.grid.flatten(0, 1), key=lambda kernel: float(kernel.square().sum()))
        return Convolution(widest).halo()

    def padded(self, reach: int) -> Convolution:
        return replace(self, kernel=padded(self.kernel, reach), grid=padded(self.grid, reach))

    def observe(self, y: Tensor, windows: Sequence[Window], **options: Any) -> Observation:
        if windows[1:]:  # Several windows serve only for estimates, so one kernel will do.
            return Convolution(self.kernel).observe(y, windows, **options)
        return BlurredObservation(y, self.on(windows[0]), **options)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"grid": self.grid, "size": self.size}


class _VaryingBlur(LinearOperator):
    """A sum of convolutions by the kernels' principal components, each with a map of weights.

    Args:
        down, across: The interpolation weights from the grid's rows and columns to the scene's.
    """

    boundary = "valid"
    kernel: Tensor

    def __init__(
        self, blur: GriddedBlur, frame: Sequence[int], margins: Any, down: Tensor, across: Tensor
    ) -> None:
        super().__init__()
        self.hold_constant("kernel", blur.kernel)
        self.margins, mean = margins, blur.grid.mean((0, 1))
        left, sizes, parts = torch.linalg.svd((blur.grid - mean).flatten(2).flatten(0, 1), False)
        is_kept = left.abs().amax(0) * sizes * parts.abs().sum(1) > _LOST
        weights = (left * sizes).T[is_kept].unflatten(1, blur.grid.shape[:2])
        kernels = mean, *parts[is_kept].unflatten(1, mean.shape)
        self._blurs = [blur_for(kernel, frame, "valid") for kernel in kernels]
        self._maps = down @ weights @ across.T

    def forward(self, x: Tensor) -> Tensor:
        self._maps, image = self._maps.to(x), self._blurs[0](x)
        for blur, weights in zip(self._blurs[1:], self._maps, strict=True):
            image = image + blur(x * weights)
        return image

    def adjoint(self, y: Tensor) -> Tensor:
        self._maps, scene = self._maps.to(y), self._blurs[0].adjoint(y)
        for blur, weights in zip(self._blurs[1:], self._maps, strict=True):
            scene = scene.addcmul(blur.adjoint(y), weights)
        return scene

    def norm_bound(self, x: Tensor) -> float:
        """Use one kernel's bound: flux is conserved, and a flat scene stays flat to under 1%."""
        return float(self.kernel.abs().sum())
