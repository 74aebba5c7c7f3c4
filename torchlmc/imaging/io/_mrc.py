"""DeltaVision's files, through mrc, and the MRC files that they descend from, through mrcfile."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ._format import Format, Metadata, Stored
from ._vendor import described, in_microns, library

_APERTURE = r"X/(?:\d\.\d+-)?(\d\.\d+)"  # as in 60X/1.42, or with an iris 100X/0.55-1.30
_IMOD_STAMP, _SIGNED_BYTES = 1146047817, 1


class DeltaVision(Format):
    """As in MRC, the first row that is stored is the bottom one."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head[96:98] in (b"\xa0\xc0", b"\xc0\xa0")

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        with library("mrc", path, "a DeltaVision file").DVFile(path) as file:
            sizes = {axis: size for axis, size in file.sizes.items() if size > 1 or axis in "YX"}
            waves = [getattr(file.hdr, f"wave{n + 1}") for n in range(min(sizes.get("C", 1), 5))]
            lens = re.search(_APERTURE, str(file.lens))
            metadata = described(
                "".join(axis if axis in "TZCYX" else "Q" for axis in sizes),
                dict(zip("XYZ", file.voxel_size, strict=True)),
                aperture=float(lens[1]) if lens else None,
                wavelength=in_microns(waves),
            )
            yield [_top_down(file.data.reshape(tuple(sizes.values())), metadata)]


class Mrc(Format):
    """Of the standard of 2014, whose sizes are in angstroms."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head[208:211] == b"MAP"

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        with library("mrcfile", path, "an MRC file").mmap(path) as file:
            axes = "QYX" if file.is_image_stack() else "QZYX"[-file.data.ndim :]
            microns = {axis: float(file.voxel_size[axis.lower()]) / 1e4 for axis in "ZYX"}
            data, metadata = file.data, described(axes, microns)
            stamp, flags = np.frombuffer(file.header.tobytes(), file.header.mode.dtype, 2, 152)
            if data.dtype == np.int8 and stamp == _IMOD_STAMP and not flags & _SIGNED_BYTES:
                data = data.view(np.uint8)
                metadata.notes.append("The bytes were read as unsigned, as IMOD's flags say.")
            yield [_top_down(data, metadata)]


def _top_down(data: np.ndarray, metadata: Metadata) -> Stored:
    metadata.notes.append(
        "The rows were flipped so that the last one stored is on top, as Fiji shows them. Masks, "
        "labels and PSFs must have that orientation too."
    )
    return Stored(data.shape, metadata, lambda key: np.array(data[..., ::-1, :][key]))
