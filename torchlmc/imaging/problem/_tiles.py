"""Cutting an image into overlapping tiles that each fit a memory budget."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..forward import Forward, Window, whole_window

BLOCKS = (4, 16)  # the sides of the blocks whose means are recorded; each divides the next
_GRID = BLOCKS[-1]  # tiles start on it in Y and X, so that their blocks are the image's
_LEAST_OVERLAP = (6, 12, 12)  # This covers the prior's range, and was checked against untiled runs.
_STRIP_VALUES = 2**22  # that are read at once


class Tile(NamedTuple):
    """The `window` that is sampled, and the `core` of it that is kept."""

    window: Window
    core: Window
    overlaps: tuple[int, ...]

    @property
    def inner(self) -> Window:
        """The core, within the window."""
        pairs = zip(self.window, self.core, strict=True)
        return tuple(slice(c.start - w.start, c.stop - w.start) for w, c in pairs)

    def blend(self) -> Tensor:
        """Weights on the window that fall across each seam, and sum to 1 over all tiles."""
        ramps = []
        for window, core, overlap in zip(*self, strict=True):
            at = np.arange(window.start, window.stop) + 0.5
            rise = (
                (0.5 + (at - core.start) / overlap).clip(0, 1) if window.start < core.start else 1
            )
            fall = (0.5 + (at - core.stop) / overlap).clip(0, 1) if core.stop < window.stop else 0
            ramps.append((at * 0 + rise - fall).astype(np.float32))
        return torch.from_numpy(functools.reduce(np.multiply.outer, ramps))

    def holds(self, first: Tensor, last: Tensor) -> Tensor:
        """Which boxes, as corners (count, axes), are centred in the core and clear of the edge."""
        held = torch.ones(len(first), dtype=torch.bool, device="cpu")
        for low, high, _, core, overlap in zip(first.T, last.T, *self, strict=True):
            held &= (core.start <= (low + high) // 2) & ((low + high) // 2 < core.stop)
            held &= (core.start - overlap // 2 <= low) & (high < core.stop + overlap // 2)
        return held


def tiles_for(
    size: Sequence[int], forward: Forward, most_values: float, reach: int | None = 0
) -> list[Tile]:
    """The cheapest tiling in which each tile's scene holds at most `most_values` values.

    If the forward model has no halo or the prior no `reach`, the result is one tile. If no tiling
    is small enough, it is the one with the smallest tiles.
    """
    if (halo := forward.halo()) is None or reach is None:
        return [Tile(whole_window(size), whole_window(size), (1,) * len(size))]
    grids = (1, _GRID, _GRID)[-len(size) :]
    sides = zip(halo, _LEAST_OVERLAP[-len(size) :], grids, strict=True)
    overlaps = tuple(grid * math.ceil(max(own, least, reach) / grid) for own, least, grid in sides)
    options = [_cuts(*along) for along in zip(size, overlaps, grids, strict=True)]

    def cost(cuts: Sequence[list[tuple[slice, slice]]]) -> tuple[float, float]:
        longest = [max(w.stop - w.start for w, _ in axis) for axis in cuts]
        margins = forward.margins(longest)
        largest = math.prod(n + more for n, more in zip(longest, margins, strict=True))
        sides = zip(cuts, margins, strict=True)
        work = math.prod(sum(w.stop - w.start + more for w, _ in axis) for axis, more in sides)
        return max(largest, most_values), work

    best: Sequence[list[tuple[slice, slice]]] = [axis[0] for axis in options]
    if cost(best)[0] > most_values:
        best = min(itertools.product(*options), key=cost)
    pairs = (zip(*parts, strict=True) for parts in itertools.product(*best))
    return [Tile(window, core, overlaps) for window, core in pairs]


def _cuts(size: int, overlap: int, grid: int) -> list[list[tuple[slice, slice]]]:
    """Ways to cut one axis, each a list of (window, core)."""
    found, count = [], 1
    while count == 1 or size / count >= 2 * overlap:
        # The end tiles overlap on one side only, so their cores are longer.
        inner = np.linspace(overlap, size - overlap, count + 1)[1:-1]
        edges = [0, *sorted({grid * round(edge / grid) for edge in inner.tolist()}), size]
        found.append(
            [
                (slice(max(a - overlap, 0), min(b + overlap, size)), slice(a, b))
                for a, b in itertools.pairwise(edges)
            ]
        )
        count = max(count + 1, round(1.2 * count))
    return found


def strips(size: Sequence[int], grid: int = 1) -> Iterator[Window]:
    """Windows that cover an image and are each small enough to read. Rows are cut on a grid."""
    *depth, height, width = size
    rows = max(_STRIP_VALUES // width // grid, 1) * grid
    planes = max(_STRIP_VALUES // (width * height), 1)
    for z in range(0, depth[0] if depth else 1, planes):
        for y in range(0, height, rows):
            deep = [slice(z, min(z + planes, n)) for n in depth]
            yield (*deep, slice(y, min(y + rows, height)), slice(0, width))
