"""Nikon's ND2 files, through nd2."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ._format import Format, Stored
from ._modes import microscope_kind
from ._vendor import described, frame_by_frame, in_microns, library

_JPEG_2000 = b"\0\0\0\x0cjP  "


class Nd2(Format):
    """Each position of the stage is a series."""

    magic = (b"\xda\xce\xbe\x0a",)

    def recognises(self, path: Path, head: bytes) -> bool:
        is_old = head.startswith(_JPEG_2000) and path.suffix.lower() == ".nd2"
        return is_old or super().recognises(path, head)

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        with library("nd2", path, "an ND2 file").ND2File(path) as file:
            yield [_stored(file, position) for position in range(file.sizes.get("P", 1))]


def _stored(file: Any, position: int) -> Stored:
    sizes = {axis: size for axis, size in file.sizes.items() if axis != "P"}
    loops = [axis for axis in file.sizes if axis not in "CYXS"]

    def frame(*index: int) -> np.ndarray:
        place = dict(zip(sizes, index, strict=False)) | {"P": position}
        number = np.ravel_multi_index(
            [place[a] for a in loops] or [0], [file.sizes[a] for a in loops] or [1]
        )
        pixels = file.read_frame(int(number))
        # nd2 makes up zeros for a frame that the file lacks. A real one is a read-only view.
        if pixels.flags.writeable and not pixels.any():
            return np.ma.masked_array(pixels, True)
        return pixels[..., ::-1] if "S" in sizes else pixels

    channels, optics, microns = getattr(file.metadata, "channels", None) or [], {}, {}
    if channels:
        scope, is_known = channels[0].microscope, channels[0].volume.axesCalibrated
        microns = {
            a: size * known
            for a, size, known in zip("XYZ", file.voxel_size(), is_known, strict=True)
        }
        optics = {
            "aperture": scope.objectiveNumericalAperture,
            "immersion_index": scope.immersionRefractiveIndex,
            "wavelength": in_microns([one.channel.emissionLambdaNm for one in channels]),
            "excitation": in_microns([one.channel.excitationLambdaNm for one in channels]),
            "kind": microscope_kind(scope.modalityFlags),
        }
    shape, axes = tuple(sizes.values()), "".join(a if a in "TZCYXS" else "Q" for a in sizes)
    outer = len(loops) - ("P" in loops)
    metadata = described(axes, microns, **optics)
    metadata.channels = [str(one.channel.name) for one in channels]
    if "S" in axes:
        metadata.notes.append("The colours, which ND2 stores blue first, were read red first.")
    return Stored(shape, metadata, frame_by_frame(shape, outer, frame))
