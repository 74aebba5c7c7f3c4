"""DeltaVision's files, through mrc, and the MRC files that they descend from, through mrcfile."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ._format import Format, Stored
from ._vendor import described, in_microns, library


class DeltaVision(Format):
    """Rows stay in the file's order."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head[96:98] in (b"\xa0\xc0", b"\xc0\xa0")

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        with library("mrc", path, "a DeltaVision file").DVFile(path) as file:
            sizes = {axis: size for axis, size in file.sizes.items() if size > 1 or axis in "YX"}
            waves = [getattr(file.hdr, f"wave{n + 1}") for n in range(min(sizes.get("C", 1), 5))]
            lens = re.search(r"X/(\d\.\d+)", str(file.lens))  # as in "Olympus 60X/1.42"
            metadata = described(
                "".join(axis if axis in "TZCYX" else "Q" for axis in sizes),
                dict(zip("XYZ", file.voxel_size, strict=True)),
                aperture=float(lens[1]) if lens else None,
                wavelength=in_microns(waves),
            )
            shape = tuple(sizes.values())
            yield [Stored(shape, metadata, lambda key: np.array(file.data.reshape(shape)[key]))]


class Mrc(Format):
    """Of the standard of 2014, whose sizes are in angstroms."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head[208:211] == b"MAP"

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        with library("mrcfile", path, "an MRC file").mmap(path) as file:
            axes = "QYX" if file.is_image_stack() else "QZYX"[-file.data.ndim :]
            microns = {axis: float(file.voxel_size[axis.lower()]) / 1e4 for axis in "ZYX"}
            yield [
                Stored(
                    file.data.shape, described(axes, microns), lambda key: np.array(file.data[key])
                )
            ]
