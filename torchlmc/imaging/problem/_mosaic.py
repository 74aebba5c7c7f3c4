"""Bayer mosaics. Each colour is a full-size scene that is observed at only some pixels."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..forward import Window
from ..io import Image

_NAMES = {"R": "red", "G": "green", "B": "blue"}


class Colour(NamedTuple):
    """`cell` is true at this colour's places among 2 by 2 pixels."""

    name: str
    cell: np.ndarray

    def within(self, window: Window) -> Tensor:
        """True at its pixels."""
        rows, columns = (np.arange(part.start, part.stop) % 2 for part in window[-2:])
        return torch.from_numpy(self.cell[rows[:, None], columns])

    def lattice(self, values: Tensor, window: Window) -> Tensor:
        """Every second row and column of a window, from a pixel of this colour."""
        top, left = (np.argwhere(self.cell)[0] + [part.start for part in window[-2:]]) % 2
        height, width = (size // 2 for size in values.shape[-2:])
        return values[..., top::2, left::2][..., :height, :width]


def colours_of(image: Image) -> list[Colour]:
    """The colours that BAYERPAT names, from the top left pixel; none without it."""
    pattern = str(image.header.get("BAYERPAT", "")).strip().upper()
    if sorted(pattern) != list("BGGR") or "S" in image.axes:
        return []
    offsets = [int(image.header.get(f"{axis}BAYROFF", 0)) for axis in "YX"]
    letters = np.roll(np.reshape(list(pattern), (2, 2)), offsets, (0, 1))
    if image.header.get("ROWORDER") == "BOTTOM-UP":  # the top row is the last one stored
        letters = letters[(image.shape[image.axes.index("Y")] - 1 - np.arange(2)) % 2]
    return [Colour(name, letters == letter) for letter, name in _NAMES.items()]


def on_lattice(kernel: Tensor) -> Tensor:
    """The PSF sampled at every second row and column."""
    top, left = (side // 2 % 2 for side in kernel.shape[-2:])
    sparse = kernel[..., top::2, left::2]
    return sparse / sparse.sum() if sparse.sum() > 0 else kernel.new_ones((1,) * kernel.ndim)
