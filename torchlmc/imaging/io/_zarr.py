"""OME-Zarr folders, of versions 0.4 and 0.5, through zarr."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ... import _files
from ._format import Format, Metadata, Stored
from ._units import converted
from ._vendor import described, library

_TYPES = {"channel": "C", "time": "T"}


class OmeZarr(Format):
    """The finest level is read. Results have that level alone, in the input's version."""

    family, suffix = "zarr", ".ome.zarr"

    def recognises(self, path: Path, head: bytes) -> bool:
        return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[Sequence[Stored]]:
        yield _Series(library("zarr", path, "an OME-Zarr folder").open_group(path, mode="r"))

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
            entry = {"multiscales": [native["scales"]]} | native.get("display", {})
            root.attrs.update({"ome": {"version": "0.5", **entry}} if is_new else entry)


class _Series(Sequence[Stored]):
    """The images of a folder. A plate has thousands, so each is opened when it is asked for."""

    def __init__(self, root: Any) -> None:
        self._root, self._places = root, list(_places(root, ""))

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, number: Any) -> Any:
        path, at = place = self._places[number]
        group = self._root[path] if path else self._root
        stored = _stored(group, _entries(group)["multiscales"][at])._replace(name=path)
        if sorted(self._places)[number] != place:
            stored.metadata.notes.append(
                f"Series {number} is the group {path}, by the file's order."
            )
        return stored


def _entries(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _places(group: Any, path: str) -> Iterator[tuple[str, int]]:
    """The path of each image's group, and its number in that."""
    entries = _entries(group)
    if "multiscales" in entries:
        yield from ((path, at) for at in range(len(entries["multiscales"])))
    elif "well" in entries:
        yield from ((f"{path}/{one['path']}".lstrip("/"), 0) for one in entries["well"]["images"])
    elif not path:
        names = [well["path"] for well in entries.get("plate", {}).get("wells", ())]
        if not names and "OME" in group:
            names = _entries(group["OME"]).get("series", [])
        for name in names or sorted(group.group_keys(), key=_by_number):
            yield from _places(group[name], name)


def _by_number(name: str) -> tuple[float, str]:
    return (int(name) if name.isdecimal() else math.inf), name


def _letters(axes: list[dict[str, Any]]) -> str:
    """An axis is known by its type, or else by its name. Space ends with Y and X."""
    named = [a["name"].upper() if a["name"].upper() in tuple("TCZYX") else "Q" for a in axes]
    letters = [_TYPES.get(a.get("type", ""), name) for a, name in zip(axes, named, strict=True)]
    space = [at for at, axis in enumerate(axes) if axis.get("type") == "space"]
    if not all(letters[at] in "ZYX" for at in space):
        for at, letter in zip(reversed(space), "XYZ", strict=False):
            letters[at] = letter
    return "".join(letters)


def _stored(group: Any, scales: Any) -> Stored:
    finest = scales["datasets"][0]
    array, named = group[finest["path"]], scales.get("axes", "tczyx")
    listed = [axis if isinstance(axis, dict) else {"name": axis} for axis in named]
    axes = _letters(listed)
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
    shown = _entries(group).get("omero", {}).get("channels", ())
    metadata.channels = [str(one.get("label") or "") for one in shown]
    metadata.family = OmeZarr.family
    metadata.native = {"scales": kept, "zarr_format": group.metadata.zarr_format}
    metadata.native["display"] = {k: v for k, v in _entries(group).items() if k == "omero"}
    return Stored(array.shape, metadata, array.__getitem__)
