"""The plan of an image: its pixels, noise model, prior and scale, which its tiles share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _precision
from ...linops import LinearOperator
from ..estimation import NoiseCurve
from ..io import Image
from ..model import Model, Observation, Prior, blur_for
from ..model.noise import Clipping, Noise, Spectrum
from ._layout import Aligned, Index, Layout, Window
from ._maps import NoiseMap
from ._mosaic import Colour
from ._survey import Survey


class Optics(NamedTuple):
    """A PSF that sums to 1, or else an operator."""

    kernel: Tensor | None
    operator: LinearOperator | None = None


@dataclass
class Choices:
    """What `restore` was asked for, checked.

    Attributes:
        optics: One for all images, or one for each channel.
        white: The code of white if the values are sRGB, and else None.
        masks: Each is nonzero on pixels to ignore.
        aspect: As for `Observation`.
        ignored: What is not to be looked for, of `FINDINGS`.
    """

    image: Image
    layout: Layout
    optics: Sequence[Optics]
    noise: Noise | None
    prior: Prior
    masks: Sequence[Aligned]
    noise_map: NoiseMap | None
    white: float | None
    boundary: str
    aspect: tuple[float, ...]
    device: torch.device
    ignored: Sequence[str]

    @property
    def is_white(self) -> bool:
        """Whether the noise should be, as compression's is not."""
        return not self.image.metadata.quantisation

    def read(self, index: Index, window: Window) -> Tensor:
        """A window of one image, with NaN where it is missing."""
        values = self.layout.read(self.image, index, window)
        for mask in self.masks:
            values = values.masked_fill(mask.read(index, window) != 0, math.nan)
        if self.noise_map is not None:
            values = values.masked_fill(self.noise_map.read(index, window).isnan(), math.nan)
        return values


@dataclass
class Plan:
    """The model of one image, which its tiles share.

    Attributes:
        colour: Of a mosaic, each of whose colours has a plan.
        defects: True at the bad pixels that were found.
        map_factor: By which a map of relative weights was brought to the image's noise.
        noise: None if the image is blank, and is passed on as it is.
        scale: The prior's; None while it is left to a warm-up.
        prior: The form of the prior that the data chose; None until then, or if it has but one.
        size: That of the restored image, which an operator may make larger than the input.
        curve: The noise as it was measured, for the verdict.
    """

    choices: Choices
    index: Index
    optics: Optics
    colour: Colour | None = None
    digest: str = ""
    level: float = 0.0
    defects: Tensor | None = None
    spectrum: Spectrum | None = None
    map_factor: float = 1.0
    noise: Noise | None = None
    clipping: Clipping = field(default_factory=Clipping)
    scale: float | None = None
    prior: Prior | None = None
    has_forms: bool = False
    size: tuple[int, ...] = ()
    is_surveyed_whole: bool = True
    curve: NoiseCurve | None = None
    sigma: float = math.nan
    notes: list[str] = field(default_factory=list)

    def read(self, window: Window) -> Tensor:
        """A window of the image, with NaN where it is missing, bad or of another colour."""
        values = self.choices.read(self.index, window)
        if self.defects is not None:
            values = values.masked_fill(self.defects[window], math.nan)
        return values if self.colour is None else values.where(self.colour.within(window), math.nan)

    def sigmas(self, windows: Sequence[Window]) -> Tensor | None:
        """The noise's size in windows, by its map; 0 where that has none."""
        if (noise_map := self.choices.noise_map) is None:
            return None
        return (
            torch.stack([noise_map.read(self.index, w) for w in windows]).nan_to_num(0)
            * self.map_factor
        )

    def model(self, *windows: Window) -> Model:
        """The model of a window, or of several on a first axis."""
        choices, (kernel, operator) = self.choices, self.optics
        assert self.noise is not None
        dims, y = choices.layout.dims, torch.stack([self.read(w) for w in windows]).squeeze(0)
        y = _precision.moved(y, choices.device)
        keep = ~y.isnan() if y.isnan().any() else None
        if kernel is not None:
            operator = blur_for(kernel, y.shape[-dims:], choices.boundary)
        assert operator is not None
        seen = Observation(y, operator, keep, dims, self.level, choices.aspect)
        seen.spectrum, sigmas = self.spectrum, self.sigmas(windows)
        seen.sigma_map = None if sigmas is None else sigmas.view(y.shape).to(y)
        likelihood = self.noise.likelihood(seen, self.clipping)
        return Model(seen, likelihood, self.prior or choices.prior, self.scale)

    @property
    def name(self) -> str:
        """Such as "channel 1"; empty if there is only one image."""
        return ", ".join(
            filter(None, (self.choices.layout.name(self.index), self.colour and self.colour.name))
        )

    @property
    def whole(self) -> Window:
        """The window of all of the image."""
        return tuple(slice(0, n) for n in self.choices.layout.size)

    def survey(self) -> Survey:
        """Read the image."""
        return Survey(self.read, self.choices.layout.size, self.name or "the image")
