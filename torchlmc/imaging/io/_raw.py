"""Cameras' raw files, through rawpy."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ._format import Format, Metadata, Stored
from ._vendor import library

_SUFFIXES = ".3fr .arw .cr2 .cr3 .dng .iiq .nef .nrw .orf .pef .raf .rw2 .srw"


class CameraRaw(Format):
    """The sensor's own mosaic, linear and less its black level. Most begin as a TIFF file does."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return bool(head) and path.suffix.lower() in _SUFFIXES.split()

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        with library("rawpy", path, "a camera's raw file", "raw").imread(str(path)) as file:
            counts, blacks = file.raw_image_visible, np.array(file.black_level_per_channel, "f4")
            if counts.ndim > 2 or file.raw_pattern.shape not in ((1, 1), (2, 2)):
                raise ValueError("its sensor has no Bayer mosaic; develop it as a linear TIFF file")
            colours, metadata = file.raw_colors_visible, Metadata("YX")
            metadata.header = {
                "BLACK": blacks.tolist(),
                "SATURATE": float(file.white_level - blacks.max()),
            }
            if file.num_colors > 1:
                metadata.header["BAYERPAT"] = "".join(
                    chr(file.color_desc[c]) for c in colours[:2, :2].flat
                )
            yield [Stored(counts.shape, metadata, lambda key: counts[key] - blacks[colours[key]])]
