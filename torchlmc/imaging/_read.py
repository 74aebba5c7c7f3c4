"""Reading an image file as channels of floats."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _checks, _memory
from . import _formats
from ._formats import Stored

MAX_VALUES = 2**28
_BYTES_PER_VALUE = 16  # the decoder's array, and the result

# For each EXIF orientation: whether to transpose, and then which axes to reverse.
_UPRIGHT = {
    2: (False, (2,)),
    3: (False, (1, 2)),
    4: (False, (1,)),
    5: (True, ()),
    6: (True, (2,)),
    7: (True, (1, 2)),
    8: (True, (1,)),
}


def read_image(path: str | os.PathLike[str], plane: int | str | None = None) -> Tensor:
    """A PNG, TIFF, JPEG, NPY or FITS file as (C, H, W) floats in the file's own units.

    The format is known by the content. The picture is turned upright by its EXIF orientation, a
    palette is looked up, and opacity is dropped. The result is float32, or float64 where that
    would lose digits. A file of more than 2**28 values is refused from its header.

    Args:
        plane: For a file that holds several images: the number of one, from 0, or `"channels"` to
            take them all as the channels of one image.
    """
    path = Path(path)
    if plane is not None and plane != "channels":
        _checks.count("plane", plane, minimum=0)
    open_file = _formats.opener(path)
    if open_file is None:
        raise ValueError(f"{path} is not a PNG, TIFF, JPEG, NPY or FITS file; save it as one")
    with _naming(path), open_file(path) as arrays:
        images = []
        for stored, planes in _choose(arrays, plane):
            _check_size(stored.shape)
            images.append(_channels(stored, planes))
        return torch.from_numpy(images[0] if len(images) == 1 else np.concatenate(images))


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Each decoder has its own errors; give them one form that names the file."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {path}: {error or 'it is damaged'}") from error


def _count_planes(stored: Stored) -> int:
    sizes = zip(stored.shape, stored.axes, strict=True)
    return math.prod(size for size, axis in sizes if axis not in "CYX")


def _choose(arrays: list[Stored], plane: Any) -> list[tuple[Stored, slice]]:
    counts = [_count_planes(stored) for stored in arrays]
    if sum(counts) == 0:
        raise ValueError("it holds no image")
    if plane is None and sum(counts) > 1:
        shapes = " and ".join(str(tuple(stored.shape)) for stored in arrays[:3])
        raise ValueError(
            f"it is a stack of {sum(counts)} planes, in the shape {shapes}; choose one with "
            f"--plane 0..{sum(counts) - 1} (plane= in Python), or all with --plane channels"
        )
    if plane in (None, "channels"):
        _check_size((sum(math.prod(stored.shape) for stored in arrays),))
        return [(stored, slice(None)) for stored in arrays]
    index = plane
    for stored, count in zip(arrays, counts, strict=True):
        if index < count:
            return [(stored, slice(index, index + 1))]
        index -= count
    raise ValueError(f"it has no plane {plane}; choose one of 0..{sum(counts) - 1}")


def _check_size(shape: tuple[int, ...]) -> None:
    values = math.prod(shape)
    if not 0 < values <= MAX_VALUES:
        raise ValueError(f"it holds {values:,} values, and the limit is {MAX_VALUES:,}; crop it")
    _memory.require(values * _BYTES_PER_VALUE, "reading this image", "crop it")


def _channels(stored: Stored, planes: slice) -> NDArray[Any]:
    pixels, axes = stored.decode(), stored.axes
    if pixels.dtype.kind not in "biuf":
        raise ValueError(f"it holds {pixels.dtype}, not real numbers")
    if "C" not in axes:
        pixels, axes = pixels[None], "C" + axes
    pixels = np.moveaxis(pixels, [axes.index(axis) for axis in "CYX"], (-3, -2, -1))
    pixels = pixels.reshape(-1, *pixels.shape[-3:])[planes]
    if stored.alpha and pixels.shape[1] in (2, 4):
        if pixels[:, -1].min() < pixels[:, -1].max():
            warnings.warn("the image's transparency is dropped; use a mask for it", stacklevel=3)
        pixels = pixels[:, :-1]
    pixels = pixels.reshape(-1, *pixels.shape[-2:])
    transpose, reverse = _UPRIGHT.get(stored.orientation(), (False, ()))
    pixels = np.flip(pixels.swapaxes(1, 2) if transpose else pixels, reverse)
    exact = np.can_cast(pixels.dtype, np.float32)
    return np.array(pixels, np.float32 if exact else np.float64, order="C")
