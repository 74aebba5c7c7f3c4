"""A posterior's planes, cut down to what a page of a given size can hold."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ... import _memory
from ..problem import Index
from ._planes import Planes, binned

_BYTES_A_PIXEL = 6.0  # of a mean, an error bar and an observation, packed and as text
_BYTES_A_DRAW = 1.5
# Images are binned down to `_LEAST_SIDE`. Beyond that, frames are skipped instead.
_LONGEST_SIDE, _LEAST_SIDE = 4096, 256
_LEAST_DRAWS, _MOST_DRAWS = 6, 32


class Reduction(NamedTuple):
    """How the arrays are binned and subsampled for the page.

    Attributes:
        side: The side of the square blocks of pixels that are averaged.
        steps: The indices that are kept along each slider.
        draws: The indices of the posterior draws that are animated.
        films_all: Whether every frame is animated, and not just the one that is shown first.
    """

    side: int
    steps: list[range]
    draws: range
    films_all: bool


def reductions(planes: Planes, budget: float) -> Iterator[Reduction]:
    """Yield the reductions that should fit in `budget` bytes, from finest to coarsest."""
    side, steps = 1, [range(slider.size) for slider in planes.sliders]
    kept = 0 if planes.post.draws is None else len(planes.post.draws)
    while True:
        sides = [-(-length // side) for length in planes.layout.size]
        pixels, frames = len(planes.names) * math.prod(sides), math.prod(map(len, steps))
        draws = int((budget - _BYTES_A_PIXEL * pixels * frames) // (_BYTES_A_DRAW * pixels))
        if draws >= (least := min(kept, _LEAST_DRAWS)) and max(sides) <= _LONGEST_SIDE:
            films_all = draws // frames >= least
            count = min(draws // frames if films_all else draws, _MOST_DRAWS)
            yield Reduction(side, steps, range(0, kept, -(-kept // max(count, 1)) or 1), films_all)
        if max(sides) > _LEAST_SIDE or frames == 1:
            side *= 2
        else:
            at = max(range(len(steps)), key=lambda n: len(steps[n]))
            steps = [own[::2] if n == at else own for n, own in enumerate(steps)]


class Reduced:
    """The arrays as (frame, channel, row, column), or None where the posterior has none.

    Attributes:
        std: The standard deviation of a block's mean, or a bound on it if `is_bound`.
        first: The frame that is shown first. It has the highest contrast along Z, and is in the
            middle of every other axis.
        film: The draws to animate, on a first axis, for the frames that `filmed` selects.
    """

    def __init__(self, planes: Planes, reduction: Reduction) -> None:
        self.planes, self.reduction, post, side = planes, reduction, planes.post, reduction.side
        self._frames = list(itertools.product(*reduction.steps))
        self.mean = self._gathered(lambda frame: binned(planes.of(post.mean, frame), side))
        self.std = self._gathered(self._std)
        self.is_bound = side > 1 and side not in post.block_std
        self.before = self.doubts = self.labels = self.film = None
        if planes.before(planes.middle) is not None:
            self.before = self._gathered(lambda frame: binned(planes.before(frame), side))  # type: ignore[arg-type]
        if (doubts := post.doubts) is not None and doubts.any():
            pool = functional.max_pool2d
            self.doubts = self._gathered(lambda f: binned(planes.of(doubts, f).float(), side, pool))
        if (labels := post.labels) is not None:
            self.labels = self._gathered(lambda f: _largest(planes.of(labels, f).long(), side))
        self.first = self._first()
        self.filmed = slice(None) if reduction.films_all else slice(self.first, self.first + 1)
        if post.draws is not None:
            self.film = torch.stack([self._drawn(post.draws[n]) for n in reduction.draws])

    def _gathered(self, take: Callable[[Index], Tensor], at: slice = slice(None)) -> Tensor:
        found = []
        for number, frame in enumerate(self._frames[at]):
            found.append(self.planes.upright(take(frame)))
            if number % max(2**20 // math.prod(self.planes.layout.size), 1) == 0:
                _memory.release()
        return torch.stack(found)

    def _std(self, frame: Index) -> Tensor:
        """Each block mean's standard deviation, or an upper bound: the mean of its parts' ones."""
        post, side = self.planes.post, self.reduction.side
        found = binned(self.planes.of(post.std, frame), side)
        if block := max((n for n in post.block_std if side % n == 0), default=0):
            own, ratio = self.planes.of(post.block_std[block], frame), side // block
            rows, columns = (length // ratio for length in own.shape[1:])
            if rows and columns:
                found[:, :rows, :columns] = binned(own, ratio)[:, :rows, :columns]
        return found

    def _first(self) -> int:
        axes, steps = self.planes.layout.axes, self.reduction.steps
        contrast = self.mean.nan_to_num().flatten(2).std(2, correction=0)
        contrast = (contrast / contrast.amax(0)).nan_to_num().sum(1)
        fixed = [n for n, slider in enumerate(self.planes.sliders) if axes[slider.axis] != "Z"]
        choices = (
            number
            for number, frame in enumerate(self._frames)
            if all(frame[n] == steps[n][len(steps[n]) // 2] for n in fixed)
        )
        return max(choices, key=contrast.tolist().__getitem__)

    def _drawn(self, draw: Tensor) -> Tensor:
        side = self.reduction.side
        return self._gathered(lambda frame: binned(self.planes.of(draw, frame), side), self.filmed)


def _largest(labels: Tensor, side: int) -> Tensor:
    """The largest label in each block. Pooling in floating point would merge large labels."""
    for axis in (1, 2):
        blocks = torch.arange(labels.shape[axis], device="cpu") // side
        shape = [*labels.shape[:axis], int(blocks[-1]) + 1, *labels.shape[axis + 1 :]]
        places = blocks.view([-1 if a == axis else 1 for a in range(3)]).expand_as(labels)
        labels = labels.new_zeros(shape).scatter_reduce_(axis, places, labels, "amax")
    return labels
