"""An array together with its file's metadata."""

import copy
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ... import _checks
from . import _format
from ._format import Key, Metadata, Stored
from ._formats import opened

_MOST_LISTED = 24


class Image:
    """Values with their axes, pixel size and header. Those of a file are read when needed.

    Args:
        values: An array or a tensor. The masked entries of a NumPy masked array become NaN.
        axes: A letter for each axis, such as `"ZCYX"`: Z, Y and X are space, T is time, C is
            channels, S is the colours of a pixel, and Q is unknown.
        spacing: A pixel's size along each space axis, such as `{"Z": 0.3, "Y": 0.1, "X": 0.1}`.
        unit: The unit of the spacing, such as `"um"`.
        header: Anything else, to be written with the results.

    Attributes:
        shape: The shape of the values.
        path: The file, or `None`.

    Example:
        >>> import torch
        >>> from torchlmc import imaging
        >>> stack = imaging.Image(torch.zeros(5, 8, 8), "ZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1}, "um")
        >>> stack.shape, stack.spacing["Z"]
        ((5, 8, 8), 0.3)
    """

    path: Path | None = None
    device = torch.device("cpu")

    def __init__(
        self,
        values: Any,
        axes: str | None = None,
        spacing: Mapping[str, float] | None = None,
        unit: str | None = None,
        header: Mapping[str, Any] | None = None,
    ) -> None:
        array = _as_array(values)
        if array.ndim < 2 or array.size == 0:
            raise ValueError(f"an image has two axes or more, and pixels, not shape {array.shape}")
        self.shape: tuple[int, ...] = array.shape
        self.device = values.device if isinstance(values, Tensor) else self.device
        self._read: Callable[[Key], NDArray[Any]] = array.__getitem__
        axes = _format.unlabelled_axes(array.shape) if axes is None else axes
        self.metadata = Metadata(self.checked_axes(axes), _checked(spacing or {}), unit)
        self.metadata.header = dict(header or {})

    def checked_axes(self, axes: str) -> str:
        """Return letters that can name this image's axes."""
        letters = str(axes).upper()
        if (
            len(letters) != len(self.shape)
            or not letters.isalpha()
            or not {"Y", "X"} <= set(letters)
            or any(letters.count(axis) > 1 for axis in letters if axis != "Q")
        ):
            raise ValueError(
                f"axes={axes!r} does not fit the shape {self.shape}; give a different letter for "
                f"each axis, with Y and X among them, such as {'TZCYX'[-len(self.shape) :]!r}"
            )
        return letters

    @property
    def axes(self) -> str:
        """A letter for each axis."""
        return self.metadata.axes

    @property
    def spacing(self) -> dict[str, float]:
        """A pixel's size along each space axis for which it is known."""
        return self.metadata.spacing

    @property
    def unit(self) -> str | None:
        """The unit of the spacing."""
        return self.metadata.unit

    @property
    def header(self) -> dict[str, Any]:
        """The file's other entries."""
        return self.metadata.header

    @property
    def values(self) -> Tensor:
        """All values, in float32, or in float64 where that would lose digits."""
        _format.check_size(self.shape)
        return self.read((slice(None),) * len(self.shape)).to(self.device)

    @functools.cached_property
    def stored_type(self) -> np.dtype[Any]:
        """The values' type in the file or the array."""
        return self._read((slice(1),) * len(self.shape)).dtype

    def read(self, key: Key) -> Tensor:
        """The values under a slice of each axis, on the CPU."""
        return torch.from_numpy(_format.as_floats(self._read(key)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self.values.cpu().numpy(), dtype)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{axis} {size:g}" for axis, size in self.spacing.items())
        scale = f", spaced {sizes} {self.unit or ''}".rstrip() if sizes else ""
        return f"<Image {self.axes} of shape {self.shape}{scale}>"


def _as_array(values: Any) -> NDArray[Any]:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    array = np.asanyarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"an image is a path or an array of real numbers, not {values!r:.80}")
    return array


def _checked(spacing: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(spacing, Mapping) or not set(spacing) <= set("ZYX"):
        raise ValueError(f"spacing must be like {{'Z': 0.3, 'Y': 0.1, 'X': 0.1}}, not {spacing!r}")
    return {axis: _checks.positive(f"the spacing in {axis}", spacing[axis]) for axis in spacing}


def open_image(path: str | os.PathLike[str], series: int | None = None) -> Image:
    """A file as an `Image`, with its own axes and units.

    It may be PNG, TIFF, JPEG or NPY; with the extra `fits`, FITS; with `microscopy`, ND2, CZI, LIF,
    DeltaVision, MRC or OME-Zarr; and with `raw`, a camera's raw file.

    The format is known by the content. The picture is turned upright by its EXIF orientation, a
    palette is looked up, and opacity is dropped.

    Args:
        path: The file.
        series: For a file that holds several unrelated arrays: the number of one, from 0 and
            in the file's order. Of a FITS file the default is the one that holds the data.

    Returns:
        An `Image`, whose values are read when they are needed.

    Raises:
        ValueError: The file is damaged, or in no known format.

    Example:
        >>> from torchlmc import imaging
        >>> import numpy, tifffile
        >>> stack = numpy.zeros((5, 8, 8), "u2")
        >>> tifffile.imwrite("z.tif", stack, imagej=True, metadata={"axes": "ZYX"})
        >>> image = imaging.open_image("z.tif")
        >>> image.axes, image.shape
        ('ZYX', (5, 8, 8))
    """
    path = Path(path)
    series = None if series is None else _checks.count("series", series, minimum=0)
    with opened(path) as arrays:
        number = _choose(arrays, series)
        if (stored := arrays[number]).refusal:
            raise ValueError(f"its series {_listed(number, stored)}: {stored.refusal}")
        metadata, orientation = stored.metadata, stored.orientation()
        if _format.is_turned(orientation):
            _format.check_size(stored.shape)
            pixels = stored.read((slice(None),) * len(stored.shape))
            image = Image(_format.upright(np.array(pixels), metadata.axes, orientation))
        else:
            image = Image(np.broadcast_to(0, stored.shape))
            image._read = functools.partial(_read_from, path.absolute(), number)
    if _format.is_transposed(orientation):
        other = {"X": "Y", "Y": "X", "Z": "Z"}
        metadata.spacing = {other[axis]: size for axis, size in metadata.spacing.items()}
    image.path, image.metadata = path, metadata
    metadata.files = list(dict.fromkeys([str(path.resolve()), *metadata.files]))
    return image


def _read_from(path: Path, number: int, key: Key) -> NDArray[Any]:
    with opened(path) as arrays:
        pixels = np.array(arrays[number].read(key), subok=True)
        if pixels.dtype.kind not in "biuf":
            raise ValueError(f"it holds {pixels.dtype}, not real numbers")
        return pixels


def _choose(arrays: Sequence[Stored], series: int | None) -> int:
    if series is not None:
        if series >= len(arrays):
            raise ValueError(f"it has no series {series}; choose one of 0..{len(arrays) - 1}")
        return series
    arrays = list(arrays)
    usable = [number for number, stored in enumerate(arrays) if not stored.refusal]
    main = [number for number in usable if arrays[number].is_main] or usable
    if len(main) > 1:
        listed = ", ".join(map(_listed, range(_MOST_LISTED), arrays))
        raise ValueError(
            f"it holds {len(arrays)} images: "
            f"{listed}{', ...' if len(arrays) > _MOST_LISTED else ''}; choose one with --series "
            f"0..{len(arrays) - 1} (open_image(path, series) in Python)"
        )
    return main[0] if main else 0


def _listed(number: int, stored: Stored) -> str:
    name = f" {stored.name!r:.60}" if stored.name else ""
    return f"{number}{name} {'cannot be restored' if stored.refusal else tuple(stored.shape)}"


def as_image(source: Any) -> Image:
    """An `Image` from a path, an array, a tensor or itself."""
    if isinstance(source, Image):
        return source
    return open_image(source) if isinstance(source, str | os.PathLike) else Image(source)


def flagged(flags: Image, bits: int) -> Image:
    """True where an image of whole numbers has any of these bits."""
    found = copy.copy(flags)
    found._read = lambda key: flags._read(key).astype(np.int64) & bits != 0
    return found


def read_labels(image: Image, key: Key) -> Tensor:
    """As `Image.read`, but in int64, since floats would merge large numbers."""
    pixels = np.ma.filled(image._read(key), 0)
    pixels = pixels.view(np.uint8) if pixels.dtype == bool else pixels
    with np.errstate(invalid="ignore"):
        labels = np.array(pixels, np.int64, order="C")
    if (bad := (labels < 0) | (labels.astype(pixels.dtype) != pixels)).any():
        raise ValueError(
            f"regions holds {pixels[bad][0]}, and labels are whole numbers from 0 to 2**63 - 1; "
            "label the regions, as with scipy.ndimage.label"
        )
    return torch.from_numpy(labels)
