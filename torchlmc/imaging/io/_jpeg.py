"""JPEG files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._colour import profile_is_srgb
from ._format import ORIENTATION, Format, Key, Metadata, Stored, check_size


class Jpeg(Format):
    """Results are written as TIFF."""

    magic = (b"\xff\xd8\xff",)

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        from PIL import ExifTags
        from PIL.JpegImagePlugin import JpegImageFile

        try:
            image = JpegImageFile(path)
        except SyntaxError as error:
            if "-bit layers" not in str(error):
                raise
            yield [_deep(path)]
            return

        def read(key: Key) -> NDArray[Any]:
            return np.asarray(image if image.mode == "L" else image.convert("RGB"))[key]

        with image:
            shape, exif = (image.height, image.width, 3)[: 2 + (image.mode != "L")], image.getexif()
            check_size(shape)
            profile, tables = image.info.get("icc_profile"), image.quantization
            metadata = Metadata(
                "YXS"[: len(shape)],
                header={
                    ExifTags.TAGS.get(tag, str(tag)): value
                    for tag, value in exif.items()
                    if isinstance(value, str)
                },
                srgb="it is a JPEG" if not profile or profile_is_srgb(profile) else "",
                quantisation=[list(tables[layer[3]]) for layer in image.layer if tables],
            )
            yield [Stored(shape, metadata, read, lambda: exif.get(ORIENTATION))]


def _deep(path: Path) -> Stored:
    """More than 8 bits, as instruments write and Pillow does not read."""
    import imagecodecs

    pixels = imagecodecs.jpeg_decode(path.read_bytes())
    return Stored(pixels.shape, Metadata("YXS"[: pixels.ndim]), pixels.__getitem__)
