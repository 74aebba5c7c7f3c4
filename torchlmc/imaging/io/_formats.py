"""The list of file formats, and the choice among them."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from ... import _files, _memory
from ._czi import Czi
from ._fits import Fits
from ._format import Format, Metadata, Stored
from ._jpeg import Jpeg
from ._lif import Lif
from ._mrc import DeltaVision, Mrc
from ._nd2 import Nd2
from ._npy import Npy
from ._png import Png
from ._raw import CameraRaw
from ._tiff import Tiff
from ._zarr import OmeZarr

FORMATS: tuple[Format, ...] = (
    Png(),
    Jpeg(),
    CameraRaw(),
    Tiff(),
    Npy(),
    Fits(),
    Nd2(),
    Czi(),
    Lif(),
)
FORMATS += (OmeZarr(), DeltaVision(), Mrc())
KNOWN = "PNG, TIFF, JPEG, NPY, FITS, ND2, CZI, LIF, DeltaVision, MRC, OME-Zarr or camera raw"
_CORNER = 5  # along each axis: more than a pixel has colours


def _format_of(path: Path) -> Format | None:
    if path.is_dir() and (kind := OmeZarr()).recognises(path, b""):
        return kind
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise FileNotFoundError(f"{path} {problem}; give the path of a file")
    with path.open("rb") as file:
        head = file.read(256)
    return next((kind for kind in FORMATS if kind.recognises(path, head)), None)


def is_image(path: Path) -> bool:
    """Whether a file starts as an image of a known format does."""
    return _format_of(path) is not None


def is_folder_of_files(path: Path) -> bool:
    """Whether it is a folder, and not itself an image."""
    return path.is_dir() and not OmeZarr().recognises(path, b"")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Sequence[Stored]]:
    """A file's images. Each decoder has its own errors, which get one form that names the file."""
    kind = _format_of(path)
    if kind is None:
        raise ValueError(f"{path} is not a {KNOWN} file; save it as one")
    try:
        with kind.open(path) as arrays:
            if not arrays:
                raise ValueError("it holds no image")
            yield arrays
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        # Our own refusals name their remedy after a semicolon.
        remedy = "" if ";" in str(error) else "; if it was cut short, copy or export it again"
        raise ValueError(f"cannot read {path}: {str(error) or 'it is damaged'}{remedy}") from error


def writer(metadata: Metadata) -> Format:
    """The format in which results of such an input are written."""
    return next(kind for kind in FORMATS if kind.family == metadata.family)


def check_writable(folder: Path, shape: Sequence[int], metadata: Metadata) -> None:
    """Write a small trial result, so that a write error is found before the run and not after."""
    kind = writer(metadata)
    trial = Path(tempfile.mkdtemp(prefix=".trial-", dir=folder))
    try:
        corner = np.zeros([min(size, _CORNER) for size in shape], np.float32)
        kind.save(trial / f"corner{kind.suffix}", corner, metadata)
    except (OSError, ImportError):
        raise
    except Exception as error:
        raise ValueError(
            f"results cannot be written with this file's header and its axes {metadata.axes} "
            f"({error}); save it as a plain TIFF or NPY file"
        ) from error
    finally:
        _files.remove(trial)


def write_image(path: Path, values: Tensor, metadata: Metadata) -> None:
    """Write floats in the family of `metadata`, with its axes, spacing and header."""
    writer(metadata).save(path, values.detach().cpu().numpy(), metadata)
    _memory.release()
