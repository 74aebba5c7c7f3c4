"""NumPy's files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ._format import MAX_CHANNELS, Format, Metadata, Stored, unlabelled_axes


class Npy(Format):
    """They name no axes, so one short axis at either end is taken for channels."""

    magic = (b"\x93NUMPY",)
    family, suffix = "npy", ".npy"

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[list[Stored]]:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        axes = unlabelled_axes(array.shape)
        if array.ndim == 3:
            first, last = (size <= MAX_CHANNELS for size in array.shape[::2])
            axes = "CYX" if first and not last else "YXC" if last and not first else axes
        yield [Stored(array.shape, Metadata(axes, family=self.family), array.__getitem__)]

    def write(self, file: BinaryIO, values: NDArray[Any], metadata: Metadata) -> None:
        np.save(file, values)
