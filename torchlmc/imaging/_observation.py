"""An observed image with the operator that made it, checked and ready to use."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import _checks
from ..linops import Blur, LinearOperator, Mask
from ..linops._blur import BOUNDARIES
from . import _psf
from ._read import MAX_VALUES

_BACK_PROJECTIONS = 10


class Observation:
    """y, which of its pixels count, and the operator A that takes the scene to it.

    Attributes:
        y: With missing pixels filled in from their surroundings.
        keep: True where a pixel was observed; None if all were.
        shape: The scene's. Under a `valid` blur it has a margin around the `frame` of y.
        norm: The norm of A, or just above it.
    """

    def __init__(
        self, y: Any, psf: Any, boundary: str, mask: Any, nan_as_missing: bool, device: Any
    ) -> None:
        y = _checks.real_tensor("y", y).detach()
        _checks.choice("boundary", boundary, BOUNDARIES)
        if not isinstance(psf, LinearOperator):
            self.operator: LinearOperator = Blur(_psf.normalised(psf), boundary)
        elif boundary in ("valid", getattr(psf, "boundary", None)):
            self.operator = psf
        else:
            raise ValueError(f"boundary={boundary!r} is for a kernel; build it into the operator")
        self.is_blur = isinstance(self.operator, Blur)
        if not 0 < y.numel() <= MAX_VALUES or (self.is_blur and y.ndim not in (2, 3)):
            raise ValueError(
                f"y must be (H, W) or (C, H, W) with 1 to {MAX_VALUES:,} values, "
                f"not {tuple(y.shape)}"
            )
        y = y.to(_device(device, y), torch.promote_types(y.dtype, torch.float32))
        self.shape, self.frame = self._scene(y)
        self.keep = _observed(y, mask, nan_as_missing)
        self.y = y if self.keep is None else _filled(y, self.keep)
        self.norm = self.operator._norm_bound(y.new_empty(1, *self.shape))
        if not 0 < self.norm < math.inf:
            raise ValueError(f"the operator has the norm {self.norm}; check forward and adjoint")

    def _scene(self, y: Tensor) -> tuple[torch.Size, tuple[Any, slice, slice]]:
        everything = (..., slice(None), slice(None))
        if not isinstance(self.operator, Blur):
            scene = self.operator.adjoint(y[None])
            back = self.operator(scene).shape[1:]
            if scene.ndim not in (3, 4) or back != y.shape:
                raise ValueError(
                    f"the operator must take an image to the shape of y, {tuple(y.shape)}, but its "
                    f"adjoint gives {tuple(scene.shape[1:])}, which it takes to {tuple(back)}"
                )
            return scene.shape[1:], everything
        if y.ndim == 3 and y.shape[2] <= 4 < y.shape[0]:
            raise ValueError(
                f"y of shape {tuple(y.shape)} seems to have its channels last; "
                "move them first, to (C, H, W)"
            )
        self.operator._check_input(y, may_be_small=False)
        if self.operator.boundary != "valid":
            return y.shape, everything
        (rows, columns), (height, width) = self.operator.kernel.shape, y.shape[-2:]
        top, left = (rows - 1) // 2, (columns - 1) // 2
        shape = torch.Size((*y.shape[:-2], height + rows - 1, width + columns - 1))
        return shape, (..., slice(top, top + height), slice(left, left + width))

    def with_gaps(self) -> Tensor:
        """y with NaN wherever it says nothing of the scene."""
        y = self.y if self.keep is None else self.y.where(self.keep, math.nan)
        if isinstance(self.operator, Mask):
            return y.where(self.operator(torch.ones_like(y)) != 0, math.nan)
        return y

    def guess(self) -> Tensor:
        """A scene that roughly explains y."""
        if isinstance(self.operator, Blur):
            return self.extended(self.y) / (float(self.operator.kernel.sum()) or 1.0)
        y, flat = self.y[None], self.y.new_ones(1, *self.shape)
        response = self.operator(flat)
        scene = flat * ((response * y).sum() / response.square().sum()).nan_to_num(0.0, 0.0, 0.0)
        for _ in range(_BACK_PROJECTIONS):
            scene = scene + self.operator.adjoint(y - self.operator(scene)) / self.norm**2
        return scene[0]

    def extended(self, image: Tensor) -> Tensor:
        """An image of the frame, with its edges continued into any margin."""
        if image.shape == self.shape:
            return image
        _, rows, columns = self.frame
        height, width = self.shape[-2:]
        margins = columns.start, width - columns.stop, rows.start, height - rows.stop
        return functional.pad(image[None], margins, "replicate")[0]

    def start(self, init: Any) -> Tensor:
        """The scene that `init` names: a number, an image of the frame or the scene, or None."""
        if init is None:
            return self.guess()
        init = _checks.finite("init", _checks.real_tensor("init", init).detach()).to(self.y)
        framed = torch.empty(self.shape, device="meta")[self.frame].shape
        if init.ndim and init.shape not in (framed, self.shape):
            raise ValueError(f"init must be a number or {tuple(framed)}, not {tuple(init.shape)}")
        return self.extended(init) if init.ndim else init.expand(self.shape)


def _device(device: Any, y: Tensor) -> torch.device:
    try:
        chosen = y.device if device is None else torch.device(device)
        torch.zeros(1, device=chosen).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0][:80]
        raise ValueError(f"device={device!r} cannot be used ({reason}); try 'cpu'") from None
    return chosen


def _observed(y: Tensor, mask: Any, nan_as_missing: bool) -> Tensor | None:
    missing = y.isnan() if nan_as_missing else None
    if mask is not None:
        marked = _checks.real_tensor("mask", mask).to(y.device) != 0
        if marked.shape[-2:] != y.shape[-2:]:
            raise ValueError(f"mask must have the size of y, {tuple(y.shape)}, not {marked.shape}")
        if marked.shape != y.shape:  # one mask for all channels
            marked = marked.reshape(-1, *y.shape[-2:]).any(0).expand(y.shape)
        missing = marked if missing is None else missing | marked
        if 0.5 < (share := int(marked.sum()) / y.numel()) < 1:
            warnings.warn(
                f"the mask drops {share:.0%} of the pixels; it should be nonzero on the bad ones",
                stacklevel=4,
            )
    remedy = "mask it, or for NaN pass nan_as_missing=True (--nan-as-missing)"
    _checks.finite("the image", y if missing is None else y.masked_fill(missing, 0), remedy)
    if missing is not None and missing.all():
        raise ValueError("every pixel is masked or NaN; a mask should be nonzero on the bad ones")
    return None if missing is None or not missing.any() else ~missing


def _filled(y: Tensor, keep: Tensor) -> Tensor:
    """Each missing pixel as the mean of the smallest block around it that holds observed ones."""
    if y.ndim < 2 or max(y.shape[-2:]) == 1 or keep.all():
        return y.where(keep, y[keep].mean())
    sums, counts = (
        functional.avg_pool2d(t.reshape(-1, *y.shape[-2:]), 2, ceil_mode=True)
        for t in (y.where(keep, 0), keep.to(y.dtype))
    )
    coarse = _filled(sums / counts, counts > 0).repeat_interleave(2, -1).repeat_interleave(2, -2)
    return y.where(keep, coarse[..., : y.shape[-2], : y.shape[-1]].reshape(y.shape))
