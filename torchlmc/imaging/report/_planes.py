"""A posterior's arrays as planes: channels that are shown together, and frames to step through."""

import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..problem import Index, Layout
from ._shown import Shown, is_bottom_up, is_scanned

Colour = tuple[float, float, float]
# An axis up to this length is blended as channels, and a longer one gets a slider.
_MOST_CHANNELS = {"S": 4, "C": 8, "Q": 4}
_RED_GREEN_BLUE: list[Colour] = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
_FURTHER: list[Colour] = [(0.6, 0.6, 0.6), (0, 1, 1), (1, 0, 1), (1, 1, 0), (1, 0.5, 0)]
_FEW: dict[int, list[Colour]] = {1: [(1, 1, 1)], 2: [(1, 0, 1), (0, 1, 0)]}


class Slider(NamedTuple):
    """An axis whose planes are seen one at a time."""

    axis: int
    name: str
    size: int


class Planes:
    """The roles of the axes of a posterior's mean.

    Attributes:
        sliders: The axes to step through. A frame is one index along each of them.
        names, colours: The channels' names and display colours.
        is_rgb: Whether the channels are a photograph's colours, which share one scale.
    """

    def __init__(self, post: Shown) -> None:
        self.post, shape = post, post.mean.shape
        # Results of `deconvolve` record no axes, so guess them from the shape.
        usual = "S" if shape[:-2] == (3,) else "Q" * (len(shape) - 2)
        self.layout = layout = Layout(shape, post.settings.get("axes", usual + "YX"), 2)
        long = [axis for axis in layout.others if shape[axis] > 1]
        few = (a for a in long if shape[a] <= _MOST_CHANNELS.get(layout.axes[a], 0))
        self._channel = min(few, key=lambda a: "SCQ".index(layout.axes[a]), default=None)
        self.sliders = [
            Slider(a, layout.axis_name(a), shape[a]) for a in long if a != self._channel
        ]
        count = 1 if self._channel is None else shape[self._channel]
        kind = "" if self._channel is None else layout.axis_name(self._channel)
        self.is_rgb = count == 3 and kind == "colour"
        self._numbered = self.names = [f"{kind} {n}" if kind else "" for n in range(count)]
        stated = (post.metadata or {}).get("channels", [])
        if self.is_rgb:
            self.names = ["red", "green", "blue"]
        elif count > 1 and len(set(filter(None, stated))) == len(stated) == count:
            self.names = stated
        own = _own_colours(post.metadata or {})
        usual_colours = _FEW.get(count) or (_RED_GREEN_BLUE + _FURTHER)[:count]
        self.colours = own if count > 1 and len(own) == count else usual_colours

    def named(self, text: str) -> str:
        """Replace phrases such as "channel 1" with the channels' names."""
        names = dict(zip(self._numbered, self.names, strict=True))
        return re.sub(r"\b[a-z]+ \d+\b", lambda found: names.get(found[0], found[0]), text)

    def upright(self, planes: Tensor) -> Tensor:
        """Flip a bottom-up image, so that the top row comes first."""
        return planes.flip(-2) if is_bottom_up(self.post) else planes

    @property
    def middle(self) -> Index:
        """The frame in the middle of every slider."""
        return tuple(slider.size // 2 for slider in self.sliders)

    def of(self, array: Tensor, frame: Index) -> Tensor:
        """A frame of an array that broadcasts against the mean, as (C, H, W) on the CPU."""
        places = {slider.axis: at for slider, at in zip(self.sliders, frame, strict=True)}
        sides = [
            n if a in self.layout.space else self.layout.shape[a] for a, n in enumerate(array.shape)
        ]
        array, planes = array.detach().expand(sides), []
        for channel in range(len(self.names)):
            index = (
                channel if a == self._channel else places.get(a, 0) for a in self.layout.others
            )
            planes.append(self.layout.view(array, tuple(index)).cpu())
        return torch.stack(planes).abs() if array.is_complex() else torch.stack(planes)

    def before(self, frame: Index) -> Tensor | None:
        """A frame of the (first) observation on the mean's pixel grid; None for indirect data."""
        post, size = self.post, self.layout.size
        data = post.observation
        if is_scanned(post) and not (post.psfs and data.shape[1:] == post.mean.shape):
            return None
        data = data[0] if is_scanned(post) else data
        others = self.layout.others
        if data.ndim != post.mean.ndim or any(data.shape[a] != post.mean.shape[a] for a in others):
            return None
        planes = self.of(data, frame)
        return planes if planes.shape[1:] == size else functional.interpolate(planes[None], size)[0]


def binned(planes: Tensor, side: int, pool: Any = functional.avg_pool2d) -> Tensor:
    """(C, H, W) as the means of square blocks, of which the last may be cut short."""
    window = [min(side, length) for length in planes.shape[1:]]
    return planes if side == 1 else pool(planes, window, ceil_mode=True)


def fitted(planes: Tensor, longest: int) -> Tensor:
    """Bin the planes so that no side exceeds `longest`."""
    return binned(planes, math.ceil(max(planes.shape[1:]) / longest))


def _own_colours(metadata: dict[str, Any]) -> list[Colour]:
    """The brightest colour of each ImageJ lookup table, if all are distinct and not black."""
    try:
        tables = torch.tensor(metadata["header"]["LUTs"], device="cpu").reshape(-1, 3, 256)
    except (KeyError, TypeError, ValueError, RuntimeError):
        return []
    ends = [(red, green, blue) for red, green, blue in (tables[:, :, -1] / 255).tolist()]
    return ends if len(set(ends)) == len(ends) and all(map(any, ends)) else []
