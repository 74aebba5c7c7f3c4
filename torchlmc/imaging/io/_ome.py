"""The Open Microscopy Environment's dialect of TIFF."""

import math
from typing import Any
from xml.etree import ElementTree

from numpy.typing import NDArray

from ._format import Metadata
from ._modes import microscope_kind
from ._plain_tiff import PlainTiff, with_colours
from ._units import converted

_MICRON = "\u00b5m"
_IMMERSIONS = {"Oil": 1.518, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}


class Ome(PlainTiff):
    """Results keep the input's whole XML, less any other images in it."""

    name = "ome"

    def wrote(self, file: Any, series: Any) -> bool:
        return series.kind == "ome"

    def describe(self, file: Any, series: Any, metadata: Metadata) -> None:
        root = ElementTree.fromstring(file.ome_metadata)
        images = root.findall("{*}Image")
        image = images[file.series.index(series)]
        for other in images:
            if other is not image:
                root.remove(other)
        pixels = _child(image, "Pixels")
        metadata.unit = pixels.get("PhysicalSizeXUnit", _MICRON)
        sizes = {a: _length(pixels, f"PhysicalSize{a}", _MICRON, metadata.unit) for a in "ZYX"}
        metadata.spacing = {axis: size for axis, size in sizes.items() if size}
        metadata.unit = metadata.unit if metadata.spacing else None
        metadata.header = {**image.attrib, **pixels.attrib, "xml": _text(root)}
        metadata.channels = [one.get("Name", "") for one in pixels.findall("{*}Channel")]
        metadata.optics = _optics(root, image, pixels)

    def lay_out(self, values: NDArray[Any], metadata: Metadata) -> tuple[Any, dict[str, Any]]:
        values, axes, options = with_colours(values, metadata.axes)
        root = ElementTree.fromstring(metadata.header["xml"])
        root.attrib.pop("UUID", None)  # it names the input's file
        pixels = _child(_child(root, "Image"), "Pixels")
        pixels.set("Type", "float" if values.itemsize == 4 else "double")
        for name in ("SignificantBits", "BigEndian"):
            pixels.attrib.pop(name, None)
        for place in pixels.findall("{*}TiffData"):
            pixels.remove(place)
        planes = math.prod(
            n for n, axis in zip(values.shape, axes, strict=True) if axis not in "YXS"
        )
        tag = pixels.tag.replace("}Pixels", "}TiffData")
        place = ElementTree.Element(tag, IFD="0", PlaneCount=str(planes))
        pixels.insert(len(pixels.findall("{*}Channel")), place)
        description = f'<?xml version="1.0" encoding="UTF-8"?>{_text(root)}'.encode()
        return values, options | {"description": description, "metadata": None, "ome": False}


def _child(parent: ElementTree.Element, name: str) -> ElementTree.Element:
    found = parent.find(f"{{*}}{name}")
    return ElementTree.Element(name) if found is None else found


def _text(root: ElementTree.Element) -> str:
    if root.tag.startswith("{"):  # readers look for a bare "OME" at the end
        ElementTree.register_namespace("", root.tag[1:].partition("}")[0])
    return ElementTree.tostring(root, "unicode")


def _length(element: ElementTree.Element, name: str, usual: str, to: str) -> float | None:
    if name not in element.attrib:
        return None
    value, unit = float(element.attrib[name]), element.get(f"{name}Unit", usual)
    return value if unit == to else converted(value, unit, to)


def _optics(
    root: ElementTree.Element, image: ElementTree.Element, pixels: ElementTree.Element
) -> dict[str, Any]:
    settings, lenses = _child(image, "ObjectiveSettings"), root.findall(".//{*}Objective")
    used = [lens for lens in lenses if len(lenses) == 1 or lens.get("ID") == settings.get("ID")]
    lens, channels = used[0].attrib if used else {}, pixels.findall("{*}Channel")
    index = settings.get("RefractiveIndex") or _IMMERSIONS.get(lens.get("Immersion", ""))
    found: dict[str, Any] = {
        "aperture": float(lens.get("LensNA", 0)),
        "immersion_index": float(index or 0),
    }
    for key, name in (("wavelength", "Emission"), ("excitation", "Excitation")):
        lengths = [_length(channel, f"{name}Wavelength", "nm", _MICRON) for channel in channels]
        found[key] = lengths if all(lengths) else None
    found["kind"] = microscope_kind(channel.get("AcquisitionMode", "") for channel in channels)
    return {key: value for key, value in found.items() if value}


def _in_ome_order(values: NDArray[Any], axes: str) -> tuple[NDArray[Any], str]:
    """OME has planes last, and room for one axis beside T, Z and C, into which all others go."""
    known, unknown = (
        [at for at, a in enumerate(axes) if (a in "TZCYXS") == is_known]
        for is_known in (True, False)
    )
    known.sort(key=lambda at: "YXS".find(axes[at]))
    first = int(axes[known[0]] != "Y")  # the other axis subdivides that one
    values = values.transpose(*known[:first], *unknown, *known[first:])
    letters = "".join(axes[at] for at in known)
    if not unknown:
        return values, letters
    shape = *values.shape[:first], -1, *values.shape[first + len(unknown) :]
    return values.reshape(shape), f"{letters[:first]}Q{letters[first:]}"


class NewOme(Ome):
    """Results get XML of their own.

    Micro-Manager's files are read so: their planes lie in the order of acquisition, and their
    resolution tags are not in the unit that they tell ImageJ.
    """

    name = "new-ome"

    def wrote(self, file: Any, series: Any) -> bool:
        return series.kind == "mmstack" and bool(file.ome_metadata)

    def describe(self, file: Any, series: Any, metadata: Metadata) -> None:
        super().describe(file, file.series[0], metadata)

    def lay_out(self, values: NDArray[Any], metadata: Metadata) -> tuple[Any, dict[str, Any]]:
        values, axes, options = with_colours(*_in_ome_order(values, metadata.axes))
        entries: dict[str, Any] = {"axes": axes}
        count = values.shape[axes.index("C")] if "C" in axes else 0
        if len(metadata.channels) == count and any(metadata.channels):
            entries["Channel"] = {"Name": metadata.channels}
        for axis, size in metadata.spacing.items():
            entries[f"PhysicalSize{axis}"] = converted(size, metadata.unit, "um") or size
        return values, options | {"ome": True, "metadata": entries}
