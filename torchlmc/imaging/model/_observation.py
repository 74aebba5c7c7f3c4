"""An observed image with the operator that made it, checked and ready to use."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ... import _checks
from ...linops import BOUNDARIES, Blur, LinearOperator, Mask
from ..io import MAX_VALUES
from ._convolution import FourierBlur, Margins, reaches
from .psf import normalised

_BACK_PROJECTIONS = 10


class Observation:
    """y, which of its pixels count, and the operator A that takes the scene to it.

    The last `dims` axes are space. Any others hold images that share the noise and the prior.

    Attributes:
        y: With missing pixels filled in from their surroundings.
        keep: True where a pixel was observed; None if all were.
        kernel: The PSF, unless A is no blur.
        shape: The scene's. Under a `valid` blur it has a margin around the `frame` of y.
        norm: The norm of A, or just above it.
        beyond: The level of the scene past its margin, where the PSF reaches that far.
        aspect: The length of a voxel along each space axis, over that along the last.
        sigma_map, spectrum: The noise's size at each pixel, and its `Spectrum`, if it has them.
    """

    sigma_map: Tensor | None = None
    spectrum: Any = None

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
        self.kernel = operator.kernel if isinstance(operator, Blur | FourierBlur) else None
        self._margins: Margins = [(0, 0)] * dims
        if isinstance(operator, FourierBlur):
            self._margins = operator.margins
        elif isinstance(operator, Blur) and operator.boundary == "valid":
            self._margins = reaches(operator.kernel.shape)
        self.shape = self._scene_shape(y)
        sides = zip(self.shape[-dims:], self._margins, strict=True)
        self.frame: Any = (..., *(slice(before, size - after) for size, (before, after) in sides))
        self.y = y if keep is None else filled(y, keep)
        self.norm = operator.norm_bound(y.new_empty(1, *self.shape))
        if not 0 < self.norm < math.inf:
            raise ValueError(f"the operator has the norm {self.norm}; check forward and adjoint")

    def _scene_shape(self, y: Tensor) -> torch.Size:
        if self.kernel is not None:
            sides = zip(y.shape[-self.dims :], self._margins, strict=True)
            return y.shape[: -self.dims] + torch.Size(size + sum(more) for size, more in sides)
        scene = self.operator.adjoint(y[None])
        back = self.operator(scene).shape[1:]
        if scene.ndim - self.dims not in (1, 2) or back != y.shape:
            raise ValueError(
                f"the operator must take an image to the shape of y, {tuple(y.shape)}, but its "
                f"adjoint gives {tuple(scene.shape[1:])}, which it takes to {tuple(back)}"
            )
        return scene.shape[1:]

    @property
    def framed(self) -> tuple[int, ...]:
        """The shape of the scene within the frame."""
        return tuple(torch.empty(self.shape, device="meta")[self.frame].shape)

    def of_level(self, level: float) -> Tensor:
        """What would be observed of a uniform scene, without noise."""
        return self.operator(self.y.new_full((1, *self.shape), level))[0]

    def stray(self) -> Tensor | float:
        """The share of each pixel's light that comes from past the scene's margin."""
        cut = self.kernel is not None and self._margins != reaches(self.kernel.shape)
        return 1 - self.of_level(1.0) if cut and self.operator.boundary == "valid" else 0.0

    def with_gaps(self) -> Tensor:
        """y with NaN wherever it says nothing of the scene."""
        y = self.y if self.keep is None else self.y.where(self.keep, math.nan)
        if isinstance(self.operator, Mask):
            return y.where(self.operator(torch.ones_like(y)) != 0, math.nan)
        return y

    def guess(self, y: Tensor | None = None) -> Tensor:
        """A scene that roughly explains the observation, or another image of its shape."""
        y = self.y if y is None else y
        if self.kernel is not None:
            return self.extended(y) / (float(self.kernel.sum()) or 1.0)
        y, flat = y[None], y.new_ones(1, *self.shape)
        response = self.operator(flat)
        scene = flat * ((response * y).sum() / response.square().sum()).nan_to_num(0.0, 0.0, 0.0)
        for _ in range(_BACK_PROJECTIONS):
            scene = scene + self.operator.adjoint(y - self.operator(scene)) / self.norm**2
        return scene[0]

    def extended(self, image: Tensor) -> Tensor:
        """An image of the frame, with its edges continued into any margin."""
        if image.shape == self.shape:
            return image
        sides = [side for pair in reversed(self._margins) for side in pair]
        return functional.pad(image[None], sides, "replicate")[0]

    def start(self, init: Any) -> Tensor:
        """The scene that `init` names: a number, an image of the frame or the scene, or None."""
        if init is None:
            return self.guess()
        init = _checks.finite("init", _checks.real_tensor("init", init).detach()).to(self.y)
        if init.ndim and init.shape not in (self.framed, self.shape):
            raise ValueError(f"init must be a number or {self.framed}, not {tuple(init.shape)}")
        return self.extended(init) if init.ndim else init.expand(self.shape)


def observe(
    y: Any, psf: Any, boundary: str, mask: Any, nan_as_missing: bool, device: Any
) -> Observation:
    """The observation that the arguments of `deconvolve` describe."""
    hidden = torch.from_numpy(y.mask.copy()) if np.ma.is_masked(y) else None
    y = _checks.real_tensor("y", np.ma.getdata(y) if np.ma.isMaskedArray(y) else y).detach()
    _checks.choice("boundary", boundary, BOUNDARIES)
    if not isinstance(psf, LinearOperator):
        psf = Blur(normalised(psf), boundary)
    elif boundary not in ("valid", getattr(psf, "boundary", None)):
        raise ValueError(f"boundary={boundary!r} is for a kernel; build it into the operator")
    if not 0 < y.numel() <= MAX_VALUES or (isinstance(psf, Blur) and y.ndim not in (2, 3)):
        raise ValueError(
            f"y must be (H, W) or (C, H, W) with 1 to {MAX_VALUES:,} values, not {tuple(y.shape)}"
        )
    y = y.to(chosen_device(device, y.device), torch.promote_types(y.dtype, torch.float32))
    if isinstance(psf, Blur):
        if y.ndim == 3 and y.shape[2] <= 4 < y.shape[0]:
            raise ValueError(
                f"y of shape {tuple(y.shape)} seems to have its channels last; "
                "move them first, to (C, H, W)"
            )
        psf.check_input(y)
    return Observation(y, psf, _observed(y, mask, nan_as_missing, hidden))


def chosen_device(device: Any, default: torch.device) -> torch.device:
    """A device that works."""
    try:
        chosen = default if device is None else torch.device(device)
        torch.zeros(1, device=chosen).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0][:80]
        raise ValueError(f"device={device!r} cannot be used ({reason}); try 'cpu'") from None
    return chosen


def _observed(y: Tensor, mask: Any, nan_as_missing: bool, hidden: Tensor | None) -> Tensor | None:
    missing = y.isnan() if nan_as_missing else torch.zeros_like(y, dtype=torch.bool)
    if hidden is not None:
        missing |= hidden.to(y.device)
    if mask is not None:
        marked = _checks.real_tensor("mask", mask).to(y.device) != 0
        if marked.shape[-2:] != y.shape[-2:]:
            raise ValueError(f"mask must have the size of y, {tuple(y.shape)}, not {marked.shape}")
        if marked.shape != y.shape:  # one mask for all channels
            marked = marked.reshape(-1, *y.shape[-2:]).any(0).expand(y.shape)
        missing |= marked
        if 0.5 < (share := int(marked.sum()) / y.numel()) < 1:
            warnings.warn(
                f"the mask drops {share:.0%} of the pixels; it should be nonzero on the bad ones",
                stacklevel=4,
            )
    remedy = "mask it, or for NaN pass nan_as_missing=True (--nan-as-missing)"
    _checks.finite("the image", y.masked_fill(missing, 0), remedy)
    if missing.all():
        raise ValueError("every pixel is masked or NaN; a mask should be nonzero on the bad ones")
    return ~missing if missing.any() else None


def local_mean(values: Tensor, dims: int) -> Tensor:
    """Over three pixels along each of the last axes, with the edges continued."""
    for axis in range(-dims, 0):
        size, total = values.shape[axis], values.clone()
        for target, source, length in ((1, 0, size - 1), (0, 1, size - 1), (0, 0, 1), (-1, -1, 1)):
            total.narrow(axis, target, length).add_(values.narrow(axis, source, length))
        values = total.div_(3)
    return values


def filled(y: Tensor, keep: Tensor) -> Tensor:
    """Each missing pixel as the mean of the smallest block around it that holds observed ones."""
    if y.ndim < 2 or max(y.shape[-2:]) == 1 or keep.all():
        return y.where(keep, y[keep].mean())
    sums, counts = (
        functional.avg_pool2d(t.reshape(-1, *y.shape[-2:]), 2, ceil_mode=True)
        for t in (y.where(keep, 0), keep.to(y.dtype))
    )
    coarse = filled(sums / counts, counts > 0).repeat_interleave(2, -1).repeat_interleave(2, -2)
    return y.where(keep, coarse[..., : y.shape[-2], : y.shape[-1]].reshape(y.shape))
