"""Which axes of an image are space, and which hold separate images."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..forward import Window
from ..io import Image

Index = tuple[int, ...]  # of one image, along the axes that are not space

_NAMES = {"C": "channel", "S": "colour", "T": "time", "Z": "plane", "Q": "image"}
_FLAG = "name its axes with --axes (axes= in Python)"
_MOST_COLOURS = 4


class Layout:
    """The roles of the axes of an array. Space is always taken in the order Z, Y, X.

    Attributes:
        space, others: The numbers of the two kinds of axes.
        size: The shape of one image.
    """

    def __init__(self, shape: Sequence[int], axes: str, dims: int) -> None:
        self.shape, self.axes, self.dims = tuple(shape), axes, dims
        self.space = [axes.index(axis) for axis in "ZYX"[-dims:]]
        self.others = [axis for axis in range(len(axes)) if axis not in self.space]
        self.size = tuple(self.shape[axis] for axis in self.space)

    @classmethod
    def of(cls, image: Image, dims: int, axes: str | None) -> tuple["Layout", list[str]]:
        """The layout under a PSF of `dims` axes, and a sentence for anything that was guessed."""
        named, shape, notes = (
            image.axes if axes is None else image.checked_axes(axes),
            image.shape,
            [],
        )
        if (
            axes is None
            and named.endswith("QYX")
            and shape[-1] <= _MOST_COLOURS < min(shape[-3:-1])
        ):
            named = named[:-3] + "YXS"
            notes.append(f"The last axis, of {shape[-1]}, was taken for colours; if not, {_FLAG}.")
        if dims == 3 and "Z" not in named:
            unknown = [at for at, axis in enumerate(named) if axis == "Q" and shape[at] > 1]
            if not unknown or (len(unknown) > 1 and image.path is not None):
                fault = "could be ZCYX or CZYX, or another order" if unknown else "has no Z axis"
                raise ValueError(
                    f"the PSF has three axes, and the image, of shape {shape} and axes {named}, "
                    f"{fault}; {_FLAG}, or give a PSF of two axes"
                )
            named = f"{named[: unknown[-1]]}Z{named[unknown[-1] + 1 :]}"
        layout = cls(shape, named, dims)
        if dims == 2 and any(
            named[at] in "ZQ" and shape[at] > _MOST_COLOURS for at in layout.others
        ):
            notes.append("The PSF has two axes, so each plane was restored by itself.")
        return layout, notes

    @classmethod
    def of_one(cls, shape: Sequence[int], dims: int) -> "Layout":
        """One scene, whose channels are restored together and so count as space."""
        layout = cls(shape, "C" * (len(shape) - dims) + "ZYX"[-dims:], dims)
        layout.space, layout.others, layout.size = list(range(len(shape))), [], tuple(shape)
        return layout

    def indices(self) -> list[Index]:
        """The index of every image."""
        return list(np.ndindex(*(self.shape[axis] for axis in self.others)))

    def name(self, index: Index) -> str:
        """Such as "time 2, channel 0"; empty if there is only one image."""
        return ", ".join(f"{self.axis_name(axis)} {at}" for axis, at in self._counted(index))

    def axis_name(self, axis: int) -> str:
        """Such as "time"."""
        return _NAMES.get(self.axes[axis], self.axes[axis])

    def columns(self, index: Index) -> dict[str, int]:
        """The image's index along each axis, as the columns of a table."""
        found: dict[str, int] = {}
        for axis, at in self._counted(index):
            name = self.axis_name(axis)
            found[f"{name}_{axis}" if name in found else name] = at
        return found

    def _counted(self, index: Index) -> list[tuple[int, int]]:
        return [(a, at) for a, at in zip(self.others, index, strict=True) if self.shape[a] > 1]

    def channel_axis(self, count: int) -> int:
        """The place in an index of the axis that holds `count` channels."""
        for kinds in ("C", "S", "Q"):
            axes = enumerate(self.others)
            found = [n for n, a in axes if self.axes[a] == kinds and self.shape[a] == count]
            if len(found) == 1:
                return found[0]
        raise ValueError(
            f"there are {count} PSFs, but the image, of shape {self.shape} and axes {self.axes}, "
            f"has no one axis of {count} channels; give one for each, or one for all, or {_FLAG}"
        )

    def channel(self, index: Index) -> Index:
        """A key shared by one channel's frames. A short unlabelled axis counts as channels."""
        return tuple(
            at
            for a, at in self._counted(index)
            if self.axes[a] in "CS" or (self.axes[a] == "Q" and self.shape[a] <= _MOST_COLOURS)
        )

    def colour(self, index: Index) -> int:
        """An image's place among its pixels' colours."""
        return next((at for a, at in self._counted(index) if self.axes[a] == "S"), 0)

    def triples(self, kinds: str = "SCQ") -> list[list[Index]]:
        """The images in threes, along an axis of three. The first of these kinds is preferred."""
        threes = {self.axes[a]: n for n, a in enumerate(self.others) if self.shape[a] == 3}
        if (at := next((threes[kind] for kind in kinds if kind in threes), None)) is None:
            return []
        firsts = (index for index in self.indices() if index[at] == 0)
        return [[(*index[:at], c, *index[at + 1 :]) for c in range(3)] for index in firsts]

    def key(self, index: Index, window: Window | None = None) -> Window:
        """The slices of a part of one image, in the array's own order."""
        slices = {axis: slice(at, at + 1) for axis, at in zip(self.others, index, strict=True)}
        slices |= dict(zip(self.space, window or itertools.repeat(slice(None)), strict=False))
        return tuple(slices[axis] for axis in range(len(self.shape)))

    def in_space(self, part: Tensor) -> Tensor:
        """A view of what such a key selects, with only the space axes."""
        return part.permute(*self.others, *self.space)[(0,) * len(self.others)]

    def view(self, array: Tensor, index: Index, window: Window | None = None) -> Tensor:
        """A part of one image in an array with these axes."""
        return self.in_space(array[self.key(index, window)])

    def read(self, image: Image, index: Index, window: Window | None = None) -> Tensor:
        """A part of one image in a file with these axes."""
        return self.in_space(image.read(self.key(index, window))).contiguous()


class Aligned:
    """A mask or labels, which may be shared by an array's images.

    Args:
        by_plane: Whether one plane may stand for all planes of a stack.
    """

    def __init__(self, name: str, image: Image, layout: Layout, by_plane: bool = False) -> None:
        self.image, self._layout = image, layout
        everything = list(range(len(layout.shape)))
        choices = [everything, sorted(layout.space)]
        choices.append([axis for axis in everything if layout.axes[axis] not in "CS"])
        choices += [sorted(layout.space[-2:])] if by_plane else []
        own = [axis for axis, size in enumerate(image.shape) if size > 1]
        if by_plane and "S" in image.axes and "S" not in layout.axes:  # a mask saved in colour
            own.remove(image.axes.index("S"))
        for axes in choices:
            long = [axis for axis in axes if layout.shape[axis] > 1]
            if [layout.shape[axis] for axis in long] == [image.shape[axis] for axis in own]:
                self._sources = dict(zip(own, long, strict=True))
                return
        whole = f", or the whole array's, {layout.shape}" if layout.shape != layout.size else ""
        raise ValueError(
            f"{name} must have the image's shape, {layout.size}{whole}, not {image.shape}"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape, with 1 along the axes that share the values."""
        held, layout = self._sources.values(), self._layout
        return tuple(n if a in held or a in layout.space else 1 for a, n in enumerate(layout.shape))

    def source(self, index: Index) -> Any:
        """A key that is equal for the images that share these values."""
        pairs = zip(self._layout.others, index, strict=True)
        return tuple(at for axis, at in pairs if axis in self._sources.values())

    def read(
        self, index: Index, window: Window, read: Callable[[Image, Window], Tensor] = Image.read
    ) -> Tensor:
        """The values under a window of one image."""
        layout, key, own = (
            self._layout,
            self._layout.key(index, window),
            range(len(self.image.shape)),
        )
        values = read(
            self.image,
            tuple(key[self._sources[a]] if a in self._sources else slice(None) for a in own),
        )
        if spare := [axis for axis in own if axis not in self._sources]:
            values = values.amax(spare)
        sizes = [len(range(size)[part]) for size, part in zip(layout.shape, key, strict=True)]
        held = [size if a in self._sources.values() else 1 for a, size in enumerate(sizes)]
        return layout.in_space(values.reshape(held).expand(sizes))
