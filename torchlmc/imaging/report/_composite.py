"""Blends channels into one picture. `viewer/pictures.js` applies the same stretches."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ... import _memory
from . import _display
from ._planes import Planes
from ._shown import Shown

_MOST_SAMPLED = 2**20
# An image is mostly sky if its range is over this many times the median's height above `low`.
_SKY = 40


class Scale(NamedTuple):
    """A linear stretch runs from `low` to `high`. An asinh one bends at `knee`, up to `peak`."""

    low: float
    high: float
    knee: float
    peak: float

    @classmethod
    def of(cls, values: Tensor) -> "Scale":
        stride = values.numel() // _MOST_SAMPLED | 1  # An odd stride avoids skipping columns.
        some = values.flatten()[::stride].double().numpy()
        some = some[np.isfinite(some)]
        levels = np.percentile(some, (0.1, 50, 99.9, 99.99)).tolist() if some.size else [0.0] * 4
        low, median, high, peak = levels
        high = high if high > low else peak if peak > low else low + (abs(low) or 1.0)
        knee = min(max(3 * (median - low), (high - low) / 300), (high - low) / 10)
        return cls(low, high, knee, max(peak, high))

    @property
    def is_mostly_sky(self) -> bool:
        """Whether a linear stretch would leave most of the image black."""
        return self.high - self.low > _SKY * self.knee / 3

    def applied(self, values: Tensor, stretch: str) -> Tensor:
        """Map values to brightness from 0 to 1, under a "linear" or an "asinh" stretch."""
        levels = (values - self.low) / (self.high - self.low)
        if stretch == "asinh":
            top = np.arcsinh((self.peak - self.low) / self.knee)
            levels = ((values - self.low) / self.knee).asinh() / float(top)
        return levels.nan_to_num(0.0).clamp(0, 1)


def scales(planes: Planes, channels: Tensor) -> list[Scale]:
    """The display scale of each channel. An sRGB photograph keeps its range from 0 to white."""
    settings = planes.post.settings
    if settings.get("transfer") == "srgb":
        white = settings["white"]
        return [Scale(0, white, white / 10, white)] * len(channels)
    return [Scale.of(channels)] * 3 if planes.is_rgb else [*map(Scale.of, channels)]


def composite(planes: Planes, channels: Tensor, own: list[Scale], stretch: str) -> NDArray[Any]:
    """Blend the channels into 8-bit RGB pixels, or grey ones if there is one channel."""
    colours = [(1.0,)] if len(channels) == 1 else planes.colours
    total = torch.zeros(*channels.shape[1:], len(colours[0]), dtype=torch.float32, device="cpu")
    for plane, scale, colour in zip(channels, own, colours, strict=True):
        total.addcmul_(scale.applied(plane, stretch)[..., None].float(), total.new_tensor(colour))
    return total.clamp_(0, 1).mul_(255).round_().byte().squeeze(2).numpy()


def preview(post: Shown) -> bytes:
    """A PNG of the mean's middle frame. A stack is shown as its maximum projection along Z."""
    planes = Planes(post)
    ranges = [
        range(slider.size) if planes.layout.axes[slider.axis] == "Z" else [at]
        for slider, at in zip(planes.sliders, planes.middle, strict=True)
    ]
    top = planes.of(post.mean, planes.middle)
    for frame in itertools.product(*ranges):
        torch.fmax(top, planes.of(post.mean, frame), out=top)
        _memory.release()
    top = planes.upright(top)
    return _display.png(composite(planes, top, scales(planes, top), "linear"))
