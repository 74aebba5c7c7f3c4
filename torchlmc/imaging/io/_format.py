"""The interface of a file format: recognising a file, and describing it without decoding it."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _files, _memory

MAX_VALUES = 2**28  # to hold at once
ORIENTATION = 274  # the tag, in EXIF and in TIFF
MAX_CHANNELS = 4  # an unlabelled axis that is longer is a stack
_BYTES_PER_VALUE = 16  # the decoder's array, and the result

Key = tuple[slice, ...]

# For each EXIF orientation: whether to transpose, and then which axes to reverse.
_UPRIGHT = {
    2: (False, "X"),
    3: (False, "YX"),
    4: (False, "Y"),
    5: (True, ""),
    6: (True, "X"),
    7: (True, "YX"),
    8: (True, "Y"),
}


@dataclass
class Metadata:
    """What a file says of an array, in types that JSON holds.

    Attributes:
        axes: A letter for each axis: Z, Y and X, T for time, C for channels, S for the colours of
            a pixel, and Q where the file does not say.
        family: The `Format.family` that results are written in.
        native: Whatever else that format needs to write them.
        srgb: Why the values are sRGB codes; empty if they are proportional to light.
        quantisation: JPEG's 64 steps for brightness, and then those for each kind of colour.
        optics: The settings of the microscope, by the keywords of `microscope_psf`.
        companions: The series of the same file that describe this one, by names such as ERR.
        files: The paths that the values are read from, the named one first.
        shift: The pixels down and to the right by which the results lie off the file's coordinates.
        channels: The names of the channels, if the file has any.
        notes: On how the file was read, where that is not plain.
    """

    axes: str
    spacing: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    header: dict[str, Any] = field(default_factory=dict)
    family: str = "tiff"
    native: dict[str, Any] = field(default_factory=dict)
    srgb: str = ""
    quantisation: list[list[int]] = field(default_factory=list)
    optics: dict[str, Any] = field(default_factory=dict)
    companions: dict[str, int] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    shift: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    channels: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Metadata("")) | state)  # an older pickle lacks the newer fields


class Stored(NamedTuple):
    """One array in a file. `read` decodes no more planes than its key needs.

    Values that the file lacks are masked.
    """

    shape: tuple[int, ...]
    metadata: Metadata
    read: Callable[[Key], NDArray[Any]]
    orientation: Callable[[], Any] = lambda: 1
    is_main: bool = False  # the file marks it as the measurement, among several arrays
    name: str = ""
    refusal: str = ""  # why it cannot be read, with the remedy after a semicolon

    @classmethod
    def refused(cls, name: str, reason: str) -> "Stored":
        """A placeholder for an unreadable array, so that the other series keep their numbers."""
        return cls((), Metadata(""), lambda _: np.empty(0), name=name, refusal=reason)


class Format:
    """A kind of file."""

    magic: tuple[bytes, ...]
    family = suffix = ""

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether a file that starts with `head` is of this kind."""
        return head.startswith(self.magic)

    def open(self, path: Path) -> contextlib.AbstractContextManager[Sequence[Stored]]:
        """The file's images, which can be read until the context ends."""
        raise NotImplementedError

    def squareness(self, metadata: Metadata) -> float:
        """A pixel's area over the product of its sides."""
        return 1.0

    def sky(self, metadata: Metadata, y: NDArray[Any], x: NDArray[Any]) -> NDArray[Any] | None:
        """The right ascension and declination of places in the results, if the file says."""
        return None

    def save(self, path: Path, values: NDArray[Any], metadata: Metadata) -> None:
        """`write`, so that a crash leaves either the old file or the new one."""
        with _files.replacing(path) as file:
            self.write(file, values, metadata)

    def write(self, file: BinaryIO, values: NDArray[Any], metadata: Metadata) -> None:
        """Write floats that have the axes of `metadata`. Only a format with a `family` can."""
        raise NotImplementedError


def unlabelled_axes(shape: tuple[int, ...]) -> str:
    """The axes of an array of which nothing is known."""
    if len(shape) < 2:
        raise ValueError(f"it holds an array of shape {shape}, and an image has two axes")
    return "Q" * (len(shape) - 2) + "YX"


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse to decode more than fits."""
    values = math.prod(shape)
    if not 0 < values <= MAX_VALUES:
        raise ValueError(f"it holds {values:,} values, and the limit is {MAX_VALUES:,}; crop it")
    _memory.require(values * _BYTES_PER_VALUE, "reading this image", "crop it")


def without_opacity(pixels: NDArray[Any], axis: int = -1) -> NDArray[Any]:
    """The colours, from an axis that ends with the opacity."""
    colours, opacity = np.split(pixels, [pixels.shape[axis] - 1], axis)
    if opacity.min() < opacity.max():
        warnings.warn("the image's transparency is dropped; use a mask for it", stacklevel=2)
    return colours


def upright(pixels: NDArray[Any], axes: str, orientation: Any) -> NDArray[Any]:
    """Pixels as an EXIF orientation says to show them."""
    transpose, reverse = _UPRIGHT.get(orientation, (False, ""))
    pixels = pixels.swapaxes(axes.index("Y"), axes.index("X")) if transpose else pixels
    return np.flip(pixels, tuple(axes.index(axis) for axis in reverse))


def is_turned(orientation: Any) -> bool:
    """Whether `upright` would change anything."""
    return orientation in _UPRIGHT


def is_transposed(orientation: Any) -> bool:
    """Whether `upright` would exchange rows and columns."""
    return _UPRIGHT.get(orientation, (False,))[0]


def as_floats(pixels: NDArray[Any]) -> NDArray[Any]:
    """A copy in float32, or in float64 where that would lose digits. What is masked is NaN."""
    if pixels.dtype.kind not in "biuf":
        raise ValueError(f"it holds {pixels.dtype}, not real numbers")
    exact = np.can_cast(pixels.dtype, np.float32)
    floats = np.array(np.ma.getdata(pixels), np.float32 if exact else np.float64, order="C")
    if np.ma.is_masked(pixels):
        floats[np.ma.getmaskarray(pixels)] = np.nan
    return floats
