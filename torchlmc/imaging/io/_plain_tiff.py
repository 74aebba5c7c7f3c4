"""The metadata of a TIFF file that has only the standard's tags."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._format import Metadata
from ._units import converted

_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_TEXTS = {"Make": 271, "Model": 272, "DateTime": 306, "Artist": 315, "Copyright": 33432}


class PlainTiff:
    """Also the base of the dialects."""

    name = "plain"

    def wrote(self, file: Any, series: Any) -> bool:
        """Whether a series is in this dialect."""
        return True

    def describe(self, file: Any, series: Any, metadata: Metadata) -> None:
        """Fill in the spacing, the unit and the header."""
        page = series.keyframe
        if int(page.resolutionunit) in _UNITS and "XResolution" in page.tags:
            metadata.spacing, metadata.unit = pixel_size(page), _UNITS[int(page.resolutionunit)]
        metadata.header = {name: str(page.tags[name].value) for name in _TEXTS if name in page.tags}
        if file.is_shaped:
            shaped = file.shaped_metadata[min(file.series.index(series), len(file.series) - 1)]
            metadata.header |= {k: v for k, v in shaped.items() if k not in ("shape", "axes")}
            if isinstance(shaped.get("voxel_size"), dict):
                metadata.spacing = metadata.header.pop("voxel_size")
                metadata.unit = metadata.header.pop("voxel_unit", None)
        elif page.description:
            metadata.header["ImageDescription"] = page.description

    def calibrated(self, pixels: NDArray[Any], metadata: Metadata) -> NDArray[Any]:
        """Stored values as the program that wrote them measures them."""
        return pixels

    def lay_out(self, values: NDArray[Any], metadata: Metadata) -> tuple[Any, dict[str, Any]]:
        """The values as they are stored, and the keywords of `tifffile.imwrite`."""
        values, axes, options = with_colours(values, metadata.axes)
        texts = {name: metadata.header[name] for name in _TEXTS if name in metadata.header}
        options["extratags"] = [
            (_TEXTS[n], "s", 0, str(t).encode(), True) for n, t in texts.items()
        ]
        options["metadata"] = {**metadata.header, "axes": axes}
        if {"X", "Y"} <= metadata.spacing.keys():
            options["metadata"] |= {"voxel_size": metadata.spacing, "voxel_unit": metadata.unit}
            in_cm = converted(1.0, metadata.unit, "cm")
            options["resolution"] = tuple(1 / (metadata.spacing[a] * (in_cm or 1)) for a in "XY")
            options["resolutionunit"] = 3 if in_cm else 2 if metadata.unit == "inch" else 1
        return values, options


def pixel_size(page: Any) -> dict[str, float]:
    """From the resolution tags, in their own unit."""
    tags = {axis: page.tags.valueof(f"{axis}Resolution", (0, 0)) for axis in "YX"}
    return {axis: length / count for axis, (count, length) in tags.items() if count and length}


def with_colours(values: NDArray[Any], axes: str) -> tuple[NDArray[Any], str, dict[str, Any]]:
    """The keywords that keep a pixel's samples together, which tifffile would otherwise guess."""
    if axes.endswith("YXC"):
        axes = axes[:-1] + "S"
    if "S" in axes and values.shape[axes.index("S")] == 1:
        values, axes = values.squeeze(axes.index("S")), axes.replace("S", "")
    if "S" not in axes:
        return values, axes, {"photometric": "minisblack"}
    model = "rgb" if np.size(values, axes.index("S")) == 3 else "minisblack"
    layout = "contig" if axes.endswith("S") else "separate"
    return values, axes, {"photometric": model, "planarconfig": layout}
