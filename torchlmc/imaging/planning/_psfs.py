"""Which kind of `Psf` each form of `restore`'s `psf` argument is."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ...linops import LinearOperator, Mask
from ..forward import (
    SHAKE,
    Forward,
    is_plain_blur,
)
from ..io import Image, open_psf
from ..model import unit_impulse
from ..model.psf import (
    named_kernel,
)
from ..model.psf.families import FAMILIES, USUAL
from ._kernels import GivenGrid, GivenKernel, UnknownPsf, kernel_of
from ._operators import GivenBlur, GivenMask, GivenOperator
from ._optics import Psf

_MAY_VARY = "gaussian", "moffat", "airy"  # Their widths can follow a trend across the frame.
_FEW_PLANES = 4  # too few for a stack


def psfs_from(source: Any, origin: str = "given", bands: int = 0) -> list[Psf]:
    """One PSF, or one for each channel. `origin` becomes the `source` of kernels from images.

    A cube of `bands` planes is read as one PSF for each band, unless its axes say that it is a
    stack.
    """
    is_list = isinstance(source, list | tuple) and len(source) > 0 and not _is_row(source[0])
    sources, bands = (source, bands * (len(source) == 1)) if is_list else ([source], bands)
    found = [psf for one in sources for psf in _from_one(one, origin, bands)]
    if len({psf.dims for psf in found}) > 1:
        raise ValueError("some PSFs have two axes and some three; give all the same number")
    return found


def psf_on_grid(source: Any, places: tuple[int, int]) -> Psf:
    """A PSF on a grid of (rows, columns): either one kernel for each node, or to be estimated."""
    count = math.prod(places)
    if isinstance(source, np.ndarray | Tensor) and source.shape[:-2] == places:
        source = source.reshape(count, *source.shape[-2:])
    psfs = psfs_from(source, bands=count)
    kernels = sum(isinstance(psf, GivenKernel) and psf.dims == 2 for psf in psfs)
    if len(psfs) == count == kernels:
        return GivenGrid(psfs)
    if len(psfs) == 1 and isinstance(psfs[0], UnknownPsf) and psfs[0].value[0] in _MAY_VARY:
        return psfs[0]
    raise ValueError(
        f"psf_grid={places} takes {count} different kernels of two axes, row by row, and there are "
        f"{kernels} such kernels; give those, or have them found with no PSF or with one of "
        f"{', '.join(_MAY_VARY)}"
    )


def band_count(image: Image, axes: str | None) -> int:
    """The number of channels of an image that cannot be a stack; else 0."""
    letters = image.axes if axes is None else image.checked_axes(axes)
    sizes = {axis: size for axis, size in zip(letters, image.shape, strict=True) if size > 1}
    if axes is None and letters == "QYX" and image.metadata.family == "fits":
        is_of_the_sky = "CTYPE3" in image.header or image.unit == "deg"
        return image.shape[0] * (is_of_the_sky or image.shape[0] <= _FEW_PLANES)
    return 0 if {"Z", "Q"} & set(sizes) else sizes.get("C", sizes.get("S", 0))


def _is_row(item: Any) -> bool:
    """Whether a list that starts with this item is itself a kernel, and not a list of PSFs."""
    is_array = isinstance(item, np.ndarray | Tensor)
    return item.ndim < 2 if is_array else isinstance(item, list | tuple | int | float)


def _from_one(source: Any, origin: str, bands: int) -> list[Psf]:
    if source is None:
        return [UnknownPsf(USUAL, 2)]
    if isinstance(source, str) and not Path(source).exists():
        if source in (*FAMILIES, SHAKE):
            return [UnknownPsf((source,), 2)]
        if source == "none":
            return [GivenKernel(unit_impulse(2), source="none")]
    if type(source) is Mask and bool(((keep := source.get_buffer("keep")) == (keep != 0)).all()):
        return [GivenMask(source, 2)]
    if isinstance(source, LinearOperator):
        return [(GivenBlur if is_plain_blur(source) else GivenOperator)(source, 2)]
    if isinstance(source, Forward):
        return [Psf(source, source.dims)]
    if isinstance(source, str) and (kernel := named_kernel(source)) is not None:
        return [GivenKernel(kernel)]
    image = open_psf(Path(source)) if isinstance(source, str | os.PathLike) else source
    image = image if isinstance(image, Image) else Image(_checks.real_tensor("psf", source))
    values, axes = image.values.cpu(), image.axes
    if image.metadata.family == "npy":  # An NPY file names no axes, and three mean a stack.
        axes = "Q" * (len(axes) - 2) + "YX"
    order = sorted(range(len(axes)), key=lambda at: "CSQZYX".find(axes[at]))
    kept = "".join(axes[at] for at in order if values.shape[at] > 1 or axes[at] in "YX")
    values = values.permute(order)
    values = values.reshape(*(size for size in values.shape[:-2] if size > 1), *values.shape[-2:])
    has_channels = kept[0] in "CS" or len(kept) == 4 or (kept, len(values)) == ("QYX", bands)
    if len(kept) - has_channels > 3 or (kept[0] == "T" and len(kept) > 3):
        raise ValueError(
            f"a PSF has two or three axes, and perhaps channels, not the axes {image.axes} and the "
            f"shape {image.shape}; save one of them"
        )
    if has_channels and torch.equal(values, values[:1].expand_as(values)):
        values = values[:1]
    kernels = enumerate(values if has_channels else [values])
    return [kernel_of(kernel, image, origin, channel) for channel, kernel in kernels]
