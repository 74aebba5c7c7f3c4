"""OME-Zarr folders, of versions 0.4 and 0.5, through zarr."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ... import _files
from ._format import Format, Metadata, Stored
from ._units import converted
from ._vendor import described, library


class OmeZarr(Format):
    """The finest level is read. Results have that level alone, in the input's version."""

    family, suffix = "zarr", ".ome.zarr"

    def recognises(self, path: Path, head: bytes) -> bool:
        return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        root = library("zarr", path, "an OME-Zarr folder").open_group(path, mode="r")
        groups = [root] if _scales(root) else [group for _, group in sorted(root.groups())]
        yield [_stored(group, scales) for group in groups for scales in _scales(group)]

    def save(self, path: Path, values: np.ndarray, metadata: Metadata) -> None:
        native = metadata.native
        with _files.replacing_folder(path) as folder:
            zarr = library("zarr", path, "an OME-Zarr folder")
            root = zarr.open_group(folder, mode="w", zarr_format=native["zarr_format"])
            chunks = [
                min(n, 1024) if a in "YX" else 1
                for a, n in zip(metadata.axes, values.shape, strict=True)
            ]
            is_new, names = (
                native["zarr_format"] > 2,
                [axis["name"] for axis in native["scales"]["axes"]],
            )
            layout: Any = (
                {"dimension_names": names}
                if is_new
                else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
            )
            root.create_array(
                "0", shape=values.shape, dtype=values.dtype, chunks=tuple(chunks), **layout
            )[...] = values
            entry = {"multiscales": [native["scales"]]}
            root.attrs.update({"ome": {"version": "0.5", **entry}} if is_new else entry)


def _scales(group: Any) -> list[Any]:
    return group.attrs.get("ome", group.attrs).get("multiscales", [])


def _stored(group: Any, scales: Any) -> Stored:
    finest = scales["datasets"][0]
    array, named = group[finest["path"]], scales.get("axes", "tczyx")
    listed = [axis if isinstance(axis, dict) else {"name": axis} for axis in named]
    axes = "".join(
        a["name"].upper() if a["name"].lower() in tuple("tczyx") else "Q" for a in listed
    )
    moves = [
        *finest.get("coordinateTransformations", ()),
        *scales.get("coordinateTransformations", ()),
    ]
    sizes = np.prod([np.ones(len(axes)), *(move["scale"] for move in moves if "scale" in move)], 0)
    microns = {
        axis: converted(size, own.get("unit"), "um")
        for axis, size, own in zip(axes, sizes, listed, strict=True)
        if axis in "ZYX"
    }
    metadata = described(axes, microns)
    kept = {**scales, "axes": listed, "datasets": [{**finest, "path": "0"}]}
    metadata.family = OmeZarr.family
    metadata.native = {"scales": kept, "zarr_format": group.metadata.zarr_format}
    return Stored(array.shape, metadata, array.__getitem__)
