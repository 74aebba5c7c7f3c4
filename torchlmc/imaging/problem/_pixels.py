"""Reading windows of one image of a file, with its masks and its map of the noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..forward import Window, whole_window
from ..io import Image
from ._layout import Aligned, Index, Layout
from ._mosaic import Colour
from ._survey import Survey


class NoiseMap(NamedTuple):
    """Values whose `power` is the noise's standard deviation: -0.5 for weights."""

    values: Aligned
    power: float = 1.0

    def read(self, index: Index, window: Window) -> Tensor:
        """Standard deviations; NaN where the pixel has no weight, or no stated noise."""
        sigmas = self.values.read(index, window) ** self.power
        return sigmas.where((sigmas > 0) & sigmas.isfinite(), math.nan)


class Source(NamedTuple):
    """All images of a file. Each of the `masks` is nonzero on pixels to ignore."""

    image: Image
    layout: Layout
    masks: Sequence[Aligned] = ()
    noise_map: NoiseMap | None = None

    def read(self, index: Index, window: Window) -> Tensor:
        """A window of one image, with NaN where it is missing."""
        values = self.layout.read(self.image, index, window)
        for mask in self.masks:
            values = values.masked_fill(mask.read(index, window) != 0, math.nan)
        if self.noise_map is not None:
            values = values.masked_fill(self.noise_map.read(index, window).isnan(), math.nan)
        return values

    @property
    def dtype(self) -> torch.dtype:
        """The dtype that the values are read in."""
        return self.image.read((slice(1),) * len(self.image.shape)).dtype


@dataclass(frozen=True, eq=False)
class Pixels:
    """One image of a source, or one colour of its mosaic. Call it to read a window.

    Attributes:
        defects: True at the bad pixels that were found.
        map_factor: The factor that scales a map of relative weights to the image's noise.
    """

    source: Source
    index: Index
    colour: Colour | None = None
    defects: Tensor | None = None
    map_factor: float = 1.0

    def __call__(self, window: Window) -> Tensor:
        """With NaN where a pixel is missing, bad or of another colour."""
        values = self.source.read(self.index, window)
        if self.defects is not None:
            values = values.masked_fill(self.defects[window], math.nan)
        return values if self.colour is None else values.where(self.colour.within(window), math.nan)

    def sigmas(self, windows: Sequence[Window]) -> Tensor | None:
        """The noise's size in windows, by its map; 0 where that has none."""
        if (noise_map := self.source.noise_map) is None:
            return None
        sigmas = torch.stack([noise_map.read(self.index, window) for window in windows])
        return sigmas.nan_to_num(0) * self.map_factor

    @property
    def name(self) -> str:
        """Such as "channel 1"; empty if there is only one image."""
        names = self.source.layout.name(self.index), self.colour and self.colour.name
        return ", ".join(filter(None, names))

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the space axes."""
        return self.source.layout.size

    @property
    def whole(self) -> Window:
        """The window of all of the image."""
        return whole_window(self.shape)

    @property
    def is_compressed(self) -> bool:
        """Whether JPEG's error, which is not white, is part of the noise."""
        return bool(self.source.image.metadata.quantisation)

    def survey(self) -> Survey:
        """Read the image."""
        return Survey(self, self.shape, self.name or "the image")
