"""Zeiss's CZI files, through pylibCZIrw."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ._format import Format, Key, Stored
from ._modes import microscope_kind
from ._vendor import described, frame_by_frame, in_microns, library


class Czi(Format):
    """Each scene is a series, with its mosaic's tiles in their places."""

    magic = (b"ZISRAWFILE",)

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        with library("pylibCZIrw.czi", path, "a CZI file").open_czi(str(path)) as file:
            scenes = file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
            root = ElementTree.fromstring(file.raw_metadata or "<ImageDocument/>")
            yield [_stored(file, root, scene, box) for scene, box in scenes.items()]


def _stored(file: Any, root: ElementTree.Element, scene: int | None, box: Any) -> Stored:
    ranges = {a: range(*ends) for a, ends in file.total_bounding_box.items() if a not in "YXS"}
    order = sorted((a for a in ranges if len(ranges[a]) > 1), key=lambda a: "TZC".find(a))
    is_colour, *others = {kind.startswith("Bgr") for kind in file.pixel_types.values()}
    if others:
        reason = "some of its channels are in colour and some grey; export each kind separately"
        return Stored.refused("", reason)
    shape = (*(len(ranges[axis]) for axis in order), box.h, box.w, *((3,) if is_colour else ()))

    def read(key: Key) -> np.ndarray:
        rows, columns = (
            range(n)[part] for n, part in zip((box.h, box.w), key[len(order) :], strict=False)
        )
        area = (
            box.x + columns[0],
            box.y + rows[0],
            columns[-1] + 1 - columns[0],
            rows[-1] + 1 - rows[0],
        )

        def frame(*index: int) -> np.ndarray:
            plane = {axis: own[0] for axis, own in ranges.items()}
            plane |= {axis: ranges[axis][at] for axis, at in zip(order, index, strict=True)}
            pixels = file.read(area, plane, scene)
            if not pixels.all():  # what no tile covers takes the colour of the background
                on_white = file.read(area, plane, scene, background_pixel=(1.0, 1.0, 1.0))
                pixels = np.ma.masked_array(pixels, (pixels == 0) & (on_white != 0))
            return pixels[:: rows.step, :: columns.step, ::-1]

        part = (*shape[: len(order)], len(rows), len(columns), *shape[len(order) + 2 :])
        whole = (*key[: len(order)], slice(None), slice(None), *key[len(order) + 2 :])
        return frame_by_frame(part, len(order), frame)(whole)

    def number(parent: ElementTree.Element, path: str) -> float:
        return float(parent.findtext(path) or 0)

    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    modes = " ".join(channel.findtext("AcquisitionMode") or "" for channel in channels)
    lens = ".//Information/Instrument/Objectives/Objective"
    metadata = described(
        "".join(axis if axis in "TZC" else "Q" for axis in order)
        + "YX"
        + ("S" if is_colour else ""),
        {a: 1e6 * number(root, f".//Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX"},
        aperture=number(root, f"{lens}/LensNA"),
        immersion_index=number(root, f"{lens}/ImmersionRefractiveIndex"),
        wavelength=in_microns([number(one, "EmissionWavelength") for one in channels]),
        excitation=in_microns([number(one, "ExcitationWavelength") for one in channels]),
        kind=microscope_kind([modes]),
    )
    metadata.channels = [one.get("Name", "") for one in channels]
    return Stored(shape, metadata, read)
