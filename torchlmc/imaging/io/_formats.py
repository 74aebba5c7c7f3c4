"""The list of file formats, and the choice among them."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from ... import _files, _memory
from ._fits import Fits
from ._format import Format, Metadata, Stored
from ._jpeg import Jpeg
from ._npy import Npy
from ._png import Png
from ._tiff import Tiff

FORMATS = (Png(), Jpeg(), Tiff(), Npy(), Fits())


def _format_of(path: Path) -> Format | None:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise FileNotFoundError(f"{path} {problem}; give the path of a file")
    with path.open("rb") as file:
        head = file.read(16)
    return next((kind for kind in FORMATS if kind.recognises(path, head)), None)


def is_image(path: Path) -> bool:
    """Whether a file starts as an image of a known format does."""
    return _format_of(path) is not None


@contextlib.contextmanager
def opened(path: Path) -> Iterator[list[Stored]]:
    """A file's images. Each decoder has its own errors, which get one form that names the file."""
    kind = _format_of(path)
    if kind is None:
        raise ValueError(f"{path} is not a PNG, TIFF, JPEG, NPY or FITS file; save it as one")
    try:
        with kind.open(path) as arrays:
            if not arrays:
                raise ValueError("it holds no image")
            yield arrays
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {path}: {error or 'it is damaged'}") from error


def writer(metadata: Metadata) -> Format:
    """The format in which results of such an input are written."""
    return next(kind for kind in FORMATS if kind.family == metadata.family)


def write_image(path: Path, values: Tensor, metadata: Metadata) -> None:
    """Write floats in the family of `metadata`, with its axes, spacing and header."""
    with _files.replacing(path) as file:
        writer(metadata).write(file, values.detach().cpu().numpy(), metadata)
    _memory.release()
