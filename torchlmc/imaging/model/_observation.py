"""An observed image with the linear operator that made it."""

import math
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ...linops import LinearOperator, Mask, gaussian_kernel
from ._smoothing import filled
from ._traits import Trait

# The Landweber steps of the initial scene. The posterior does not depend on them.
_BACK_PROJECTIONS = 10


class Observation:
    """y, which of its pixels count, and the operator A that takes the scene to it.

    The last `dims` axes are space. Any others hold images that share the noise and the prior.
    This class assumes nothing of A. A forward model that knows more of it has a subclass.

    Attributes:
        y: With missing pixels filled in from their surroundings.
        keep: True where a pixel was observed; None if all were.
        shape: The scene's, with any margin around the `frame`.
        norm: The norm of A, or just above it.
        beyond: The level of the scene past its margin, where A reaches that far.
        aspect: The length of a voxel along each space axis, over that along the last.
        sigma_map, spectrum: The noise's size at each pixel, and its `Spectrum`, if it has them.
        kernel: The PSF. If it is unknown it is a unit impulse, which has the highest curvature.
        richardson_lucy_steps: The number of Richardson-Lucy steps that refine the initial scene.
        haze: The out-of-focus light that reaches each pixel from other parts of the scene.
    """

    sigma_map: Tensor | None = None
    spectrum: Any = None
    has_start = False  # whether `guess` is a scene that calibration has reached
    haze: Tensor | float = 0.0
    richardson_lucy_steps, is_accelerated = 0, False

    def __init__(
        self,
        y: Tensor,
        operator: LinearOperator,
        keep: Tensor | None = None,
        dims: int = 2,
        beyond: float = 0.0,
        aspect: tuple[float, ...] | None = None,
    ) -> None:
        self.operator, self.keep, self.dims, self.beyond = operator, keep, dims, beyond
        self.aspect = aspect or (1.0,) * dims
        self.shape = self._scene_shape(y)
        self.y = y if keep is None else filled(y, keep)
        self.norm = operator.norm_bound(y.new_empty(1, *self.shape))
        if not 0 < self.norm < math.inf:
            raise ValueError(f"the operator has the norm {self.norm}; check forward and adjoint")

    def _scene_shape(self, y: Tensor) -> torch.Size:
        scene = self.operator.adjoint(y[None])
        back = self.operator(scene).shape[1:]
        if scene.ndim - self.dims not in (1, 2) or back != y.shape:
            raise ValueError(
                f"the operator must take an image to the shape of y, {tuple(y.shape)}, but its "
                f"adjoint gives {tuple(scene.shape[1:])}, which it takes to {tuple(back)}"
            )
        return scene.shape[1:]

    @property
    def kernel(self) -> Tensor:
        return unit_impulse(self.dims)

    @property
    def traits(self) -> Trait:
        """The traits that decide which checks apply."""
        return Trait.PICTURE if self.framed == self.y.shape else Trait.NONE

    @property
    def frame(self) -> Any:
        """The index of the part of the scene that is returned."""
        return (..., *(slice(0, size) for size in self.shape[-self.dims :]))

    @property
    def framed(self) -> tuple[int, ...]:
        """The shape of the scene within the frame."""
        return tuple(torch.empty(self.shape, device="meta")[self.frame].shape)

    def working_dtype(self, enough: torch.dtype) -> torch.dtype:
        """The chain's dtype. A user's operator may work only in that of y."""
        return self.y.dtype

    def squared_transfer(self) -> Tensor | None:
        """|H|^2 / norm^2 on a grid of frequencies; None unless A is shift-invariant."""
        return None

    def stiffness(self, weights: Tensor | None) -> float | None:
        """A bound below 1 on the data term's curvature, if it is near zero at high frequencies."""
        return None

    def spill(self, power: float) -> float:
        """The sum of the PSF raised to a power below 1. The default suits a PSF of a few pixels."""
        return 2.0

    def field_estimate(self, likelihood: Any) -> tuple[Tensor, Any, Tensor]:
        """An image of the scene in the prior's variable, with its noise level and its PSF.

        For a general operator, the initial scene is used, and is treated as slightly blurred.
        """
        return likelihood.field(likelihood.first_scene(self)), 1.0, gaussian_kernel(0.7)

    def of_level(self, level: float) -> Tensor:
        """The noiseless data of a uniform scene."""
        return self.operator(self.y.new_full((1, *self.shape), level))[0]

    def keeps_levels(self) -> bool:
        """Whether a constant scene gives that constant, so that an offset may be the scene's."""
        misfit = (self.of_level(1.0) - 1).abs()
        return (
            Trait.PSF in self.traits
            or float((misfit if self.keep is None else misfit * self.keep).max()) < 0.01
        )

    def stray(self) -> Tensor | float:
        """The share of each pixel's light that comes from past the scene's margin."""
        return 0.0

    def with_gaps(self) -> Tensor:
        """y with NaN wherever it says nothing of the scene."""
        y = self.y if self.keep is None else self.y.where(self.keep, math.nan)
        if isinstance(self.operator, Mask):
            return y.where(self.operator(torch.ones_like(y)) != 0, math.nan)
        return y

    def guess(self, y: Tensor | None = None) -> Tensor:
        """A scene that roughly explains the observation, or another image of its shape."""
        y = (self.y if y is None else y)[None]
        response = self.operator(flat := y.new_ones(1, *self.shape))
        scene = flat * ((response * y).sum() / response.square().sum()).nan_to_num(0.0, 0.0, 0.0)
        for _ in range(_BACK_PROJECTIONS):
            scene = scene + self.operator.adjoint(y - self.operator(scene)) / self.norm**2
        return scene[0]

    def extended(self, image: Tensor) -> Tensor:
        """An image of the frame, with its edges continued into any margin."""
        return image

    def start(self, init: Any) -> Tensor:
        """The scene that `init` names: a number, an image of the frame or the scene, or None."""
        if init is None:
            return self.guess()
        init = _checks.finite("init", _checks.real_tensor("init", init).detach()).to(self.y)
        if init.ndim and init.shape not in (self.framed, self.shape):
            raise ValueError(f"init must be a number or {self.framed}, not {tuple(init.shape)}")
        return self.extended(init) if init.ndim else init.expand(self.shape)


def unit_impulse(dims: int) -> Tensor:
    """The kernel of no blur."""
    return torch.ones((1,) * dims, dtype=torch.float64, device="cpu")


def chosen_device(device: Any, default: torch.device) -> torch.device:
    """A device that works."""
    try:
        chosen = default if device is None else torch.device(device)
        torch.zeros(1, device=chosen).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0][:80]
        raise ValueError(f"device={device!r} cannot be used ({reason}); try 'cpu'") from None
    return chosen
