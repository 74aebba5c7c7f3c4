"""A widefield stack, in which every plane's light reaches every other."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..model import Observation, Trait
from ..model.psf import Microscope, core_of
from ._base import Window
from ._convolution import BlurredObservation, Convolution
from ._fourier import FourierBlur
from ._haze import HazyBlur, Split, split, tents

# The scene extends this far beyond the image. Light from further away is smooth enough for these
# margins to account for it.
MARGINS = (3, 8, 8)
# These are the relative errors of the haze at a voxel and of all fluxes, as fractions of the PSF's
# error. The second covers the errors seen in `scripts/studies/stacks.py --tuning`.
_HAZE_ERROR, _FLUX_ERROR = 0.3, 0.5
_HALO = 16  # pixels; checked by comparing the seams with untiled runs


@dataclass(frozen=True, eq=False)
class Widefield(Convolution):
    """Convolution with a long kernel of odd sides, over a scene that extends beyond the frame.

    Attributes:
        rough: A coarse estimate of the scene minus its background, with margins, binned by `step`
            pixels within planes. It supplies the haze that each window receives from outside.
        microscope, voxel: The optics and the voxel size, if the kernel was computed from them.
        variants: The variants of the kernel's core, which is the `point_response`.
        plain: The convolution with the kernel as given, which is used if the stack has no haze.
        is_fixed: Whether the kernel must be used as given, without being extended or refined.
    """

    rough: Tensor | None = None
    step: int = 1
    microscope: Microscope | None = None
    voxel: tuple[float, ...] = ()
    plain: Convolution | None = None
    is_fixed: bool = False

    @property
    def traits(self) -> Trait:  # type: ignore[override]
        return super().traits | Trait.HAZE

    def on(self, window: Window) -> HazyBlur:
        frame = [part.stop - part.start for part in window]
        return HazyBlur(self.kernel, _split(self.kernel), frame, [(m, m) for m in MARGINS])

    def halo(self) -> tuple[int, ...]:
        return len(self.kernel), _HALO, _HALO

    def margins(self, data_shape: Sequence[int]) -> list[int]:
        return [2 * margin for margin in MARGINS]

    def point_response(self) -> Tensor:
        return torch.from_numpy(core_of(self.kernel.numpy()))

    def misfit_per_light(self, least: float = 0.0) -> float:
        """A real lens's out-of-focus light is also asymmetric, so `least` is doubled here."""
        return _HAZE_ERROR * max(self.error, 2 * least) * bool(self.error)

    def tolerance(self) -> float:
        """A chain mixes slowly in the OTF's missing cone, but the drift there is small."""
        return self.error

    @staticmethod
    def error_for(share: float) -> float:
        """The `error` that would explain a misfit of this fraction of the intensity."""
        return min(share / _HAZE_ERROR, 0.5)

    def shifts(self, scene: Tensor) -> Tensor:
        """Add an error in the overall flux to the errors of the PSF's core.

        A stack reveals neither how much light misses it, nor how much of its haze comes from beyond
        its first and last planes.
        """
        own = Convolution(self.point_response(), variants=self.variants).shifts(scene)
        light = (scene - scene.min())[None]
        beyond = MARGINS[0] * float(light[0, [0, -1]].sum() / (light.sum() + 1e-30)) / 2
        light *= math.hypot(_FLUX_ERROR * self.error, beyond)
        return torch.cat((own, light)) if self.error else own

    def coarse(self, shape: Sequence[int], step: int) -> FourierBlur:
        """The operator from a `rough` scene to the means of the blocks of a stack of this shape."""
        down, across = (tents(n, -(n // 2), step) for n in self.kernel.shape[1:])
        kernel = torch.from_numpy(down @ self.kernel.numpy() @ across.T)
        margins = [MARGINS[0], *(math.ceil(margin / step) for margin in MARGINS[1:])]
        return FourierBlur(kernel, shape, [(m, m) for m in margins], "valid")

    def observe(self, y: Tensor, windows: Sequence[Window], **options: Any) -> Observation:
        observation = _HazyObservation(y, self.on(windows[0]), dims=3, **options)
        if self.rough is not None:
            observation.haze = torch.stack([*map(self._haze, windows)]).squeeze(0).to(y)
        return observation

    def _haze(self, window: Window) -> Tensor:
        """The light that falls on a window from outside its own scene."""
        assert self.rough is not None
        steps, lines, shares = (1, self.step, self.step), [], []
        rims = [math.ceil(margin / step) for margin, step in zip(MARGINS, steps, strict=True)]
        for part, margin, step, rim, size in zip(
            window, MARGINS, steps, rims, self.rough.shape, strict=True
        ):
            pixels = np.arange(part.start - margin, part.stop + margin)
            places = ((pixels + 0.5) / step - 0.5 + rim).clip(0, size - 1)
            lines.append((1 - np.abs(places[:, None] - np.arange(size))).clip(0))
            shares.append(
                np.bincount((pixels // step + rim).clip(0, size - 1), minlength=size) / step
            )
        inside = torch.from_numpy(functools.reduce(np.multiply.outer, shares).clip(0, 1))
        frame = [size - 2 * rim for size, rim in zip(self.rough.shape, rims, strict=True)]
        haze = self.coarse(frame, self.step)(self.rough * (1 - inside).float())
        haze = functional.pad(haze[None], [r for r in rims[::-1] for _ in "ab"], "replicate")[0]
        seen = [line[margin:-margin] for line, margin in zip(lines, MARGINS, strict=True)]
        return _interpolated(haze, seen).clamp_min(0)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"rough": self.rough, "step": self.step}

    def with_state(self, state: dict[str, Any]) -> Convolution:
        """A state without a `rough` entry was saved from the `plain` convolution."""
        return replace(self, **state) if "rough" in state else Convolution(**state)


@functools.lru_cache(maxsize=2)
def _split(kernel: Tensor) -> Split:
    return split(kernel)


def _interpolated(values: Tensor, matrices: Sequence[np.ndarray]) -> Tensor:
    deep, down, across = (torch.from_numpy(matrix).to(values) for matrix in matrices)
    return torch.tensordot(deep, down @ values @ across.T, 1)


class _HazyObservation(BlurredObservation):
    richardson_lucy_steps, is_accelerated = 40, True

    def stiffness(self, weights: Tensor | None) -> float:
        """Bound the data term's curvature, which is well below 1 in a widefield stack.

        Half of a voxel's light misses the stack, and the rest lands where its neighbours' light
        dominates.
        """
        weights = torch.ones_like(self.y) if weights is None else weights.to(self.y)
        return float(self.operator.adjoint(weights[None]).max()) / self.norm

    @property
    def traits(self) -> Trait:
        return super().traits | Trait.HAZE
