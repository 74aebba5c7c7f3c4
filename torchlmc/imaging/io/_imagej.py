"""ImageJ's dialect of TIFF."""

import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._format import Metadata
from ._plain_tiff import PlainTiff, pixel_size
from ._units import converted

# tifffile derives the first from the array. The rest are for the input's range of values.
_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order")
_FOR_THE_INPUT = ("min", "max", "Ranges", "cf", "c0", "c1", "c2", "c3", "c4", "vunit")
_BINARY = ("ROI", "Overlays", "Plot")


class ImageJ(PlainTiff):
    """Results keep the calibration, the colour tables, the labels and the overlays."""

    name = "imagej"

    def wrote(self, file: Any, series: Any) -> bool:
        return file.is_imagej

    def describe(self, file: Any, series: Any, metadata: Metadata) -> None:
        header = metadata.header = _for_json(dict(file.imagej_metadata or {}))
        # Each plane has a label, and the channels come first.
        labels, count = header.get("Labels"), header.get("channels")
        if (
            isinstance(labels, list)
            and isinstance(count, int)
            and labels[count : 2 * count] in ([], labels[:count])
        ):
            metadata.channels = [str(label).partition("\n")[0] for label in labels[:count]]
        if header.get("unit") in (None, "", "pixel", "pixels"):
            return
        unit = metadata.unit = _unescaped(header["unit"])
        spacing = pixel_size(series.keyframe)
        if "spacing" in header or "Z" in metadata.axes:  # ImageJ leaves out a spacing of 1
            spacing = {"Z": abs(float(header.get("spacing", 1))), **spacing}
        metadata.native["resolution"] = [1 / spacing.get(axis, 1.0) for axis in "XY"]
        for axis, size in spacing.items():
            own = _unescaped(header.get(f"{axis.lower()}unit", unit))
            if length := size if own == unit else converted(size, own, unit):
                metadata.spacing[axis] = length

    def calibrated(self, pixels: NDArray[Any], metadata: Metadata) -> NDArray[Any]:
        header = metadata.header
        if "cf" not in header or pixels.dtype.kind == "f":
            return pixels
        if header["cf"] not in range(4):  # its functions 0 to 3 are polynomials
            warnings.warn(
                "ImageJ's calibration is not a polynomial, so the stored values are used",
                stacklevel=2,
            )
            return pixels
        factors = [float(header.get(f"c{n}", 0)) for n in range(header["cf"] + 2)]
        return np.polynomial.polynomial.polyval(pixels.astype(float), factors).astype(np.float32)

    def lay_out(self, values: NDArray[Any], metadata: Metadata) -> tuple[Any, dict[str, Any]]:
        left_out = (*_LAYOUT, *_FOR_THE_INPUT)
        header = {key: value for key, value in metadata.header.items() if key not in left_out}
        axes = metadata.axes.replace("Q", "Z")
        if "S" in axes:  # ImageJ's RGB has 8 bits, so floats become a composite of channels
            values = np.moveaxis(values, axes.index("S"), -3)
            axes = axes.replace("S", "").replace("C", "").replace("YX", "CYX")
            values = values.reshape(*values.shape[: len(axes) - 3], -1, *values.shape[-2:])
            header = {**header, "mode": "composite", "Labels": None}
        order = sorted(range(len(axes)), key=lambda at: "TZCYX".find(axes[at]))
        if (ordered := "".join(axes[at] for at in order)) != axes:
            values, axes, header["Labels"] = values.transpose(order), ordered, None
        header |= {key: _as_bytes(header[key]) for key in _BINARY if key in header}
        if "LUTs" in header:
            header["LUTs"] = list(np.array(header["LUTs"], np.uint8).reshape(-1, 3, 256))
        header = {key: value for key, value in header.items() if value is not None}
        options = {"imagej": True, "metadata": {**header, "axes": axes}}
        options["resolution"] = metadata.native.get("resolution")
        return values.astype(np.float32, copy=False), options


def _unescaped(text: Any) -> str:
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda found: chr(int(found[1], 16)), str(text))


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value.hex() if isinstance(value, bytes) else value


def _as_bytes(value: Any) -> Any:
    return bytes.fromhex(value) if isinstance(value, str) else [*map(bytes.fromhex, value)]
