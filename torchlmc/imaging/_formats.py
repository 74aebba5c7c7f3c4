"""Image file formats: each is known by its first bytes, and described before it is decoded."""

import contextlib
import gzip
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_ORIENTATION = 274  # the tag, in EXIF and in TIFF
_MAX_CHANNELS = 4  # an unlabelled axis that is longer is a stack


class Stored(NamedTuple):
    """One array in a file, as its header describes it.

    Attributes:
        axes: A letter for each axis: Y and X, C for channels, and any other for a stack.
        decode: Returns the array, which has these axes but perhaps another number of channels.
        alpha: Whether the last of the decoded channels is opacity, if there are 2 or 4.
    """

    shape: tuple[int, ...]
    axes: str
    decode: Callable[[], NDArray[Any]]
    orientation: Callable[[], Any] = lambda: 1
    alpha: bool = False


Opener = Callable[[Path], contextlib.AbstractContextManager[list[Stored]]]


def opener(path: Path) -> Opener | None:
    """What opens this file, by its content; None if it is no image."""
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise FileNotFoundError(f"{path} {problem}; give the path of a file")
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(b"\x1f\x8b"):
        with contextlib.suppress(OSError, EOFError), gzip.open(path) as packed:
            return _fits if packed.read(6) == b"SIMPLE" else None
    return next((open_ for magic, open_ in _MAGIC.items() if head.startswith(magic)), None)


def _is_news(record: logging.LogRecord) -> bool:
    """libpng remarks on every interlaced file, and then decodes it correctly."""
    return "Interlace handling" not in record.getMessage()


@contextlib.contextmanager
def _png(path: Path) -> Iterator[list[Stored]]:
    import imagecodecs
    from PIL.PngImagePlugin import PngImageFile

    logging.getLogger("imagecodecs").addFilter(_is_news)
    with path.open("rb") as file:
        bits, colour_type = file.read(26)[24:]

    def decode() -> NDArray[Any]:
        # Pillow would cut colour to 8 bits. libpng stretches grey of fewer bits to 0..255.
        pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        return pixels // (255 // (2**bits - 1)) if colour_type == 0 and bits < 8 else pixels

    with PngImageFile(path) as image:
        if image.n_frames > 1:
            raise ValueError(f"it is an animation of {image.n_frames} frames; save one of them")
        shape = (image.height, image.width, 1 if colour_type in (0, 4) else 3)
        yield [Stored(shape, "YXC", decode, lambda: image.getexif().get(_ORIENTATION), alpha=True)]


@contextlib.contextmanager
def _jpeg(path: Path) -> Iterator[list[Stored]]:
    from PIL.JpegImagePlugin import JpegImageFile

    with JpegImageFile(path) as image:
        grey = image.mode == "L"

        def decode() -> NDArray[Any]:
            return np.atleast_3d(np.asarray(image if grey else image.convert("RGB")))

        shape = (image.height, image.width, 1 if grey else 3)
        yield [Stored(shape, "YXC", decode, lambda: image.getexif().get(_ORIENTATION))]


@contextlib.contextmanager
def _tiff(path: Path) -> Iterator[list[Stored]]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        full = [series for series in file.series if not series.keyframe.is_reduced]
        yield [_tiff_series(series, file.is_imagej) for series in full or file.series]


def _tiff_series(series: Any, is_imagej: bool) -> Stored:
    page = series.keyframe
    model = getattr(page.photometric, "name", "")
    if model in ("SEPARATED", "CIELAB") or (model == "YCBCR" and page.compression not in (6, 7)):
        raise ValueError(f"its colours are {model}; save it as grey or RGB")
    palette = model == "PALETTE" and not is_imagej  # ImageJ's table only colours the display
    axes = series.axes.replace("C", "Q").replace("S", "C") if "S" in series.axes else series.axes

    def decode() -> NDArray[Any]:
        pixels = series.asarray()
        if palette:
            table = page.colormap.T
            eight_bits = next((table // n for n in (257, 256) if not (table % n).any()), table)
            return eight_bits[pixels]
        if model == "MINISWHITE" and pixels.dtype.kind in "bu":
            return ~pixels if pixels.dtype == bool else 2**page.bitspersample - 1 - pixels
        return pixels

    alpha = any(kind in (1, 2) for kind in page.extrasamples)
    shape, axes = ((*series.shape, 3), axes + "C") if palette else (series.shape, axes)
    return Stored(shape, axes, decode, lambda: page.tags.valueof(_ORIENTATION), alpha)


@contextlib.contextmanager
def _npy(path: Path) -> Iterator[list[Stored]]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    axes = _unlabelled_axes(array.shape)
    if array.ndim == 3:
        first, last = (size <= _MAX_CHANNELS for size in array.shape[::2])
        axes = "CYX" if first and not last else "YXC" if last and not first else axes
    yield [Stored(array.shape, axes, lambda: array)]


@contextlib.contextmanager
def _fits(path: Path) -> Iterator[list[Stored]]:
    try:
        from astropy.io import fits
    except ImportError:
        raise ImportError(f"{path} is a FITS file, which needs: pip install astropy") from None

    def stored(unit: Any) -> Stored:
        return Stored(unit.shape, _unlabelled_axes(unit.shape), lambda: unit.data)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # about cards that go unread
        with fits.open(path) as units:
            yield [stored(u) for u in units if u.is_image and u.shape and math.prod(u.shape)]


def _unlabelled_axes(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        raise ValueError(f"it holds an array of shape {shape}, and an image has two axes")
    return "Q" * (len(shape) - 2) + "YX"


_MAGIC: dict[bytes | tuple[bytes, ...], Opener] = {
    b"\x89PNG\r\n\x1a\n": _png,
    b"\xff\xd8\xff": _jpeg,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _tiff,
    b"\x93NUMPY": _npy,
    b"SIMPLE  =": _fits,
}
