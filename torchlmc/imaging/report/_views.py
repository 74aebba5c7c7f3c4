"""The images of a posterior that are shown, and how: as pictures, or as views of a stack."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _memory
from ..problem import Layout
from . import _display
from ._planes import Planes
from ._shown import Shown, is_bottom_up, is_scanned

_MOST_VIEWS = 4


class View:
    """One picture, of one or more channels.

    Args:
        select: Extracts the picture from an array with the posterior's axes.
    """

    def __init__(self, post: Shown, name: str, select: Callable[[Tensor], Tensor]) -> None:
        self.post, self.name, self._is_flipped = post, Planes(post).named(name), is_bottom_up(post)
        self.select = (lambda array: select(array).flip(-2)) if self._is_flipped else select

    def row(self, from_top: int) -> int:
        """Convert a displayed row, counted from the top, to the row's index in the file."""
        height = self.select(self.post.mean.to("meta")).shape[-2]
        return height - 1 - from_top if self._is_flipped else from_top

    def flat(self, array: Tensor) -> Tensor:
        """This view of an array, as (C, H, W). Indirect measurements are returned whole."""
        is_data = array is self.post.observation or array is self.post.residual
        return _display.channels(array if is_data and is_scanned(self.post) else self._plane(array))

    def _plane(self, array: Tensor) -> Tensor:
        return self.select(array)

    def figure(self) -> Any:
        """The observation, the mean and the uncertainty."""
        post = self.post
        return _display.overview(*map(self.flat, (post.observation, post.mean, post.std)))

    def more_figures(self) -> list[tuple[str, Any]]:
        """Any further figures for the report, with their captions."""
        return []


class StackView(View):
    """A stack, shown as sections through its brightest point and as maximum projections."""

    def __init__(self, post: Shown, name: str, select: Callable[[Tensor], Tensor]) -> None:
        from scipy.ndimage import uniform_filter

        super().__init__(post, name, select)
        top = self._projections(post.mean)[0].nan_to_num().numpy()
        y, x = np.unravel_index(uniform_filter(top, 3).argmax(), top.shape)
        self._place = (
            int(self.select(post.mean)[:, y, x].nan_to_num(-math.inf).argmax()),
            int(y),
            int(x),
        )

    def _plane(self, array: Tensor) -> Tensor:
        return self.select(array)[self._place[0]]

    def _along_z(self, array: Tensor, take: Callable[[Tensor], Tensor]) -> Tensor:
        rows = []
        for plane in self.select(array):
            rows.append(take(plane).cpu().clone())
            _memory.release()
        return torch.stack(rows)

    def _sections(self, array: Tensor) -> list[Tensor]:
        _, y, x = self._place
        cuts = (lambda plane: plane[y], lambda plane: plane[:, x])
        return [self.flat(array)[0], *(self._along_z(array, cut) for cut in cuts)]

    def _projections(self, array: Tensor) -> list[Tensor]:
        top = self.select(array)[0].cpu().clone()

        def take(plane: Tensor) -> Tensor:
            torch.fmax(top, plane.cpu(), out=top)
            return torch.cat((plane.amax(0), plane.amax(1)))

        return [top, *self._along_z(array, take).split(top.shape[::-1], 1)]

    def figure(self) -> Any:
        return self._orthogonal(self._sections, self._place)

    def more_figures(self) -> list[tuple[str, Any]]:
        z, y, x = self._place
        return [
            (f"Sections through plane {z}, row {self.row(y)} and column {x}", self.figure()),
            ("The largest value along each axis", self._orthogonal(self._projections, None)),
        ]

    def _orthogonal(self, views: Callable[[Tensor], list[Tensor]], place: Any) -> Any:
        """For each of three arrays: XY, with XZ below it and ZY beside it, all to one scale."""
        post, metadata = self.post, self.post.metadata or {}
        spacing = metadata.get("spacing", {})
        is_known = "X" in spacing and metadata.get("unit")
        pixel = spacing["X"] if is_known else 1.0
        steps = [spacing.get(axis, pixel) if is_known else 1.0 for axis in "ZYX"]
        depth, height, width = np.multiply(self.select(post.mean).shape, steps)
        gap = 0.02 * (width + depth)
        across, down = width + gap + depth, height + gap + depth
        tall = min(max(4.2 * down / across, 1.5), 6) + 1.0
        margins = {"left": 0.01, "right": 0.99, "bottom": 0.6 / tall, "top": 1 - 0.4 / tall}
        figure = _display.new_figure(13.5, tall, wspace=0.06, **margins)
        boxes = [
            (0, width, height, 0),
            (0, width, down, height + gap),
            (width + gap, across, height, 0),
        ]
        arrays = list(zip(_display.TITLES, (post.observation, post.mean, post.std), strict=True))[
            is_scanned(post) :
        ]
        for axis, (title, array) in zip(figure.subplots(1, len(arrays)), arrays, strict=True):
            top, front, side = views(array)
            images = [_display.shrunk(image)[0] for image in (top, front, side.T)]
            low, high = _display.value_range(torch.cat([image.flatten() for image in images]))
            colours = _display.SPREAD_COLOURS if array is post.std else "gray"
            for image, box, name in zip(images, boxes, ("XY", "XZ", "ZY"), strict=True):
                shown = axis.imshow(image.numpy(), colours, vmin=low, vmax=high, extent=box)
                axis.text(box[0] + gap / 2, box[3] + gap / 2, name, color="#ffd54f", va="top")
            if place is not None:
                _, y, x = np.multiply(np.add(place, 0.5), steps)
                axis.plot([x, width + gap / 2], [height + gap / 2, y], "+", color="#d95f02")
            _scale_bar(axis, width, height, metadata["unit"] if is_known else "pixels")
            axis.set(xlim=(0, across), ylim=(down, 0), title=title)
            axis.set_axis_off()
            bar = axis.inset_axes((0, -0.06, 1, 0.03))
            figure.colorbar(shown, bar, orientation="horizontal").ax.locator_params(nbins=4)
        return figure


def _size(values: Tensor) -> Tensor:
    return values.abs() if values.is_complex() else values


def _scale_bar(axis: Any, width: float, height: float, unit: str) -> None:
    decade = 10 ** math.floor(math.log10(width / 3))
    length = max(n * decade for n in (1, 2, 5) if n * decade <= width / 3 * 1.0001)
    left, level = 0.04 * width, 0.95 * height
    axis.plot([left, left + length], [level] * 2, color="#ffd54f", lw=3, solid_capstyle="butt")
    text = f"{length:g} {unit}"
    axis.annotate(
        text, (left, level), (0, 5), textcoords="offset points", color="#ffd54f", parse_math=False
    )


def views(post: Shown) -> list[View]:
    """The views to show: RGB together, channels separately, and the middle of any other axis."""
    if "axes" not in post.settings:
        return [View(post, "", lambda array: array)]
    layout = Layout(post.mean.shape, post.settings["axes"], post.settings["space_axes"])
    sizes = {at: layout.shape[axis] for at, axis in enumerate(layout.others)}
    kinds = {at: layout.axes[axis] for at, axis in enumerate(layout.others)}
    colours = next((at for at in sizes if kinds[at] == "S" and sizes[at] == 3), None)
    colours = colours if layout.dims == 2 else None
    apart = [
        at for at in sizes if kinds[at] in "CS" or (kinds[at] == "Q" and sizes[at] <= _MOST_VIEWS)
    ]
    shown = [
        index
        for index in layout.indices()
        if all(index[at] == sizes[at] // 2 for at in sizes if at == colours or at not in apart)
    ]

    def view(index: tuple[int, ...]) -> View:
        if colours is None:
            kind = StackView if layout.dims == 3 else View
            return kind(post, layout.name(index), lambda array: _size(layout.view(array, index)))
        three = [(*index[:colours], n, *index[colours + 1 :]) for n in range(3)]
        name = layout.name(index).replace("colour 1", "").strip(", ")
        return View(post, name, lambda array: torch.stack([layout.view(array, i) for i in three]))

    return [view(index) for index in shown[:_MOST_VIEWS]]


def overview(post: Shown) -> Any:
    """The figure of the first view."""
    return views(post)[0].figure()
