"""PNG files."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._colour import profile_is_srgb
from ._format import ORIENTATION, Format, Key, Metadata, Stored, check_size, without_opacity


def _is_news(record: logging.LogRecord) -> bool:
    """libpng remarks on every interlaced file, and then decodes it correctly."""
    return "Interlace handling" not in record.getMessage()


class Png(Format):
    """Of any depth. Results are written as TIFF, since PNG holds no floats."""

    magic = (b"\x89PNG\r\n\x1a\n",)

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        import imagecodecs
        from PIL.PngImagePlugin import PngImageFile

        logging.getLogger("imagecodecs").addFilter(_is_news)
        with path.open("rb") as file:
            bits, colour_type = file.read(26)[24:]

        def read(key: Key) -> NDArray[Any]:
            # Pillow would cut colour to 8 bits. libpng stretches grey of fewer bits to 0..255.
            pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
            pixels = without_opacity(pixels) if pixels.shape[2] in (2, 4) else pixels
            pixels = pixels // (255 // (2**bits - 1)) if colour_type == 0 and bits < 8 else pixels
            return (pixels[..., 0] if grey else pixels)[key]

        with PngImageFile(path) as image:
            if image.n_frames > 1:
                raise ValueError(f"it is an animation of {image.n_frames} frames; save one of them")
            table = np.array(list(image.palette.palette if image.palette else b""))
            is_grey_palette = colour_type == 3 and not np.ptp(table.reshape(-1, 3), axis=1).any()
            grey = colour_type in (0, 4) or is_grey_palette
            shape, info = (image.height, image.width, 3)[: 2 if grey else 3], image.info
            check_size(shape)
            metadata = Metadata("YXS"[: len(shape)], srgb=_why_srgb(info, not grey and bits <= 8))
            metadata.header = {str(k): v for k, v in info.items() if isinstance(v, str)}
            if all(info.get("dpi", (0,))):
                metadata.spacing = {a: 1 / dpi for a, dpi in zip("XY", info["dpi"], strict=True)}
                metadata.unit = "inch"
            yield [Stored(shape, metadata, read, lambda: image.getexif().get(ORIENTATION))]


def _why_srgb(info: dict[Any, Any], is_ordinary_colour: bool) -> str:
    if info.get("icc_profile"):
        return "its colour profile says so" if profile_is_srgb(info["icc_profile"]) else ""
    if "srgb" in info:
        return "its sRGB tag says so"
    if "gamma" in info:
        return "its gamma tag says so" if info["gamma"] < 0.7 else ""
    return "it is an 8-bit colour PNG" if is_ordinary_colour else ""
