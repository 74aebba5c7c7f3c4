"""Nikon's ND2 files, through nd2."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ._format import Format, Stored
from ._modes import microscope_kind
from ._vendor import described, frame_by_frame, in_microns, library


class Nd2(Format):
    """Each position of the stage is a series."""

    magic = (b"\xda\xce\xbe\x0a",)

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
        return file.read_frame(int(number))

    channels, optics, microns = file.metadata.channels or [], {}, {}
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
    return Stored(shape, described(axes, microns, **optics), frame_by_frame(shape, outer, frame))
