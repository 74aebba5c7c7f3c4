"""TIFF files, through tifffile."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ._colour import profile_is_srgb
from ._format import ORIENTATION, Format, Key, Metadata, Stored, check_size, without_opacity
from ._imagej import ImageJ
from ._ome import NewOme, Ome
from ._plain_tiff import PlainTiff

_DIALECTS = {dialect.name: dialect for dialect in (Ome(), NewOme(), ImageJ(), PlainTiff())}
_GREY_OR_RGB = ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE", "MASK", "LINEAR_RAW", "")
_JPEG = (6, 7)  # among compressions


class Tiff(Format):
    """Plain, ImageJ's or OME's. Results are in the same dialect."""

    magic = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
    family, suffix = "tiff", ".tif"

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        import tifffile

        with tifffile.TiffFile(path) as file:
            full = [series for series in file.series if not series.keyframe.is_reduced]
            yield [_stored(file, series) for series in full or file.series]

    def write(self, file: BinaryIO, values: NDArray[Any], metadata: Metadata) -> None:
        import tifffile

        values, options = _DIALECTS[metadata.native.get("dialect", "plain")].lay_out(
            values, metadata
        )
        tifffile.imwrite(file, values, **options)


def _stored(file: Any, series: Any) -> Stored:
    page, axes, shape = series.keyframe, series.axes.replace("I", "Q"), tuple(series.shape)
    model = getattr(page.photometric, "name", "")
    decoded_as_rgb = model == "YCBCR" and page.compression in _JPEG and page.planarconfig == 1
    if model not in _GREY_OR_RGB and not decoded_as_rgb:
        raise ValueError(f"its colours are {model}; save it as grey or RGB")
    # ImageJ's palette and inversion only colour the display.
    palette, inverted = (model == name and not file.is_imagej for name in ("PALETTE", "MINISWHITE"))
    has_colours = palette and bool(np.ptp(page.colormap, axis=0).any())
    colours = axes.find("S")
    opaque = not ({1, 2} & set(page.extrasamples) and colours >= 0 and shape[colours] in (2, 4))

    def read(key: Key) -> NDArray[Any]:
        if palette:
            table = page.colormap.T
            eight_bits = next((table // n for n in (257, 256) if not (table % n).any()), table)
            if not has_colours:
                return eight_bits[:, 0][_read(series, key)]
            return eight_bits[_read(series, key[:-1])][..., key[-1]]
        if opaque:
            pixels = _read(series, key)
        else:
            pixels = _read(series, (*key[:colours], slice(None), *key[colours + 1 :]))
            pixels = without_opacity(pixels, colours)[(slice(None),) * colours + (key[colours],)]
        if inverted and pixels.dtype.kind in "bu":
            return ~pixels if pixels.dtype == bool else 2**page.bitspersample - 1 - pixels
        return dialect.calibrated(pixels, metadata)

    if not opaque:
        shape = (*shape[:colours], shape[colours] - 1, *shape[colours + 1 :])
    metadata = Metadata(axes + ("S" if has_colours else ""))
    dialect = next(dialect for dialect in _DIALECTS.values() if dialect.wrote(file, series))
    dialect.describe(file, series, metadata)
    metadata.native["dialect"] = dialect.name
    if series.is_multifile:
        metadata.files = sorted({one.parent.filehandle.path for one in series if one is not None})
    if (profile := page.tags.valueof("InterColorProfile")) and profile_is_srgb(profile):
        metadata.srgb = "its colour profile says so"
    orientation = functools.partial(page.tags.valueof, ORIENTATION)
    return Stored(shape + ((3,) if has_colours else ()), metadata, read, orientation)


def _read(series: Any, key: Key) -> NDArray[Any]:
    """A part of a series, from the file as it lies or from the pages that hold it."""
    file, page = series.parent, series.keyframe
    if series.dataoffset is not None and page.is_memmappable:
        path, dtype = page.parent.filehandle.path, series.dtype.newbyteorder(file.byteorder)
        return np.memmap(path, dtype, "r", series.dataoffset, series.shape)[key]
    outer = len(series.shape) - len(page.shape)
    if series.shape[outer:] != page.shape or math.prod(series.shape[:outer]) != len(series):
        check_size(series.shape)
        return series.asarray()[key]
    check_size(page.shape)
    numbers = np.arange(len(series)).reshape(series.shape[:outer])[key[:outer]]
    if any(series[int(n)] is None for n in numbers.flat):
        raise ValueError("some of its planes are missing; keep the files of a series together")
    pages = np.stack([series.asarray(key=int(n))[key[outer:]].copy() for n in numbers.flat])
    return pages.reshape(numbers.shape + pages.shape[1:])
