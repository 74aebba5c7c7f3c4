"""One pass over an image, and a sample of it from which its noise and scale are measured."""

import copy
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..forward import Window, whole_window
from ..model.noise import Clipping
from ._tiles import strips

_MOST_VALUES = 1_100_000  # of a sample, so that 1024 by 1024 pixels are taken whole
_CELLS = {2: (256, 256), 3: (32, 64, 64)}
# A clipped extreme holds at least this many pixels, and this many times as many as the values next
# to it.
_LEAST_PILE = 4
_NEXT_VALUES = 4
_MOST_FRAMES = 8  # that are looked at, in a channel

Item = TypeVar("Item")


class Survey:
    """An image's range, clipping and hash, with a sample of it. It does not depend on the tiling.

    Args:
        read: Gives a window of the image, with NaN where it is missing.

    Attributes:
        sample: (count, *size): the whole image if it is small, and otherwise crops that span its
            range of brightness.
        windows: The windows of the sample.
        digest: A hash of all the values.
    """

    def __init__(self, read: Callable[[Window], Tensor], size: Sequence[int], name: str) -> None:
        cell = [min(a, b) for a, b in zip(_CELLS[len(size)], size, strict=True)]
        peaks = torch.full((*size[:-2], *_cells(size[-2:], cell[-2:])), -math.inf, device="cpu")
        digest, ends, self.missing = hashlib.sha256(), [], 0
        for window in strips(size, cell[-2]):
            part = read(window)
            if part.isinf().any():
                at = [
                    int(i) + w.start for i, w in zip(part.isinf().nonzero()[0], window, strict=True)
                ]
                raise ValueError(f"{name} has an infinite value at {tuple(at)}; mask it")
            digest.update(part.numpy().data)
            values = part.numpy()[~part.isnan().numpy()]
            self.missing += part.numel() - values.size
            ends += [_extremes(values)] if values.size else []
            known = part.nan_to_num(-math.inf).float().reshape(-1, *part.shape[-2:])
            highest = functional.max_pool2d(known, cell[-2:], ceil_mode=True)
            top = window[-2].start // cell[-2]
            target = peaks[(*window[:-2], slice(top, top + highest.shape[-2]))]
            target.copy_(highest.view(target.shape))
        self.digest = digest.hexdigest()[:16]
        self.low, self.high, self.clipping = _piles(ends)
        self.windows = (
            [whole_window(size)] if is_surveyed_whole(size) else _spread(peaks, size, cell)
        )
        self.sample = torch.stack([read(window) for window in self.windows])

    @property
    def is_constant(self) -> bool:
        """Whether all of the image has one value, or none."""
        return self.low == self.high


def spread_over(frames: Sequence[Item]) -> list[Item]:
    """A few frames, evenly spaced from the first to the last."""
    places = np.linspace(0, len(frames) - 1, min(len(frames), _MOST_FRAMES)).round()
    return [frames[int(at)] for at in places]


def pooled(surveys: Sequence[Survey]) -> Survey:
    """Merge the surveys of several frames. A large frame contributes only some of its crops."""
    whole, stride = copy.copy(surveys[0]), math.ceil(len(surveys) / 2)
    whole.sample = torch.cat([survey.sample[::stride] for survey in surveys])
    whole.windows = [window for survey in surveys for window in survey.windows[::stride]]
    whole.low, whole.high = min(s.low for s in surveys), max(s.high for s in surveys)
    lows, highs = zip(*(survey.clipping for survey in surveys), strict=True)
    whole.clipping = Clipping(max(lows), min(highs))
    return whole


def is_surveyed_whole(size: Sequence[int]) -> bool:
    """Whether an image is so small that it is its own sample."""
    return math.prod(size) <= _MOST_VALUES


def busiest_piece(survey: Survey, size: Sequence[int]) -> Window:
    """The window of at most this size with the most contrast, among those of a survey."""
    sample, dims = survey.sample, len(size)
    pool = functional.avg_pool3d if dims == 3 else functional.avg_pool2d
    sides = [min(a, b) for a, b in zip(size, sample.shape[1:], strict=True)]
    smooth = pool(sample[:, None], [min(side, 2) for side in sides])[:, 0]
    if dims == 3:
        contrast = (smooth - smooth.nanmedian()).abs_().nan_to_num_(0)
    else:  # Edges reveal the blur. The root keeps one bright spot from dominating.
        contrast = sum((smooth - smooth.roll(1, axis)).square() for axis in (1, 2)) ** 0.25
        contrast = torch.as_tensor(contrast).nan_to_num_(0)
    halves = [max(side // 2, 1) for side in sides]
    strides = [max(half // 4, 1) for half in halves]
    totals = pool(contrast[:, None], halves, strides)[:, 0]
    number, *corner = np.unravel_index(int(totals.argmax()), totals.shape)
    last = np.subtract(survey.sample.shape[1:], sides)
    starts = np.minimum(2 * np.multiply(corner, strides), last)
    starts += [part.start for part in survey.windows[number]]
    return tuple(map(slice, starts.tolist(), (starts + sides).tolist()))


def _cells(size: Sequence[int], cell: Sequence[int]) -> list[int]:
    return [math.ceil(n / side) for n, side in zip(size, cell, strict=True)]


def _spread(peaks: Tensor, size: Sequence[int], cell: list[int]) -> list[Window]:
    """Cells that are evenly spaced in the ranking by their brightest values."""
    if len(size) == 3:
        peaks = functional.max_pool3d(peaks[None], (cell[0], 1, 1), ceil_mode=True)[0]
    order = peaks.flatten().argsort(stable=True, descending=True)[: int(peaks.isfinite().sum())]
    count = min(_MOST_VALUES // math.prod(cell), len(order))
    windows = []
    for number in order[np.arange(count) * len(order) // max(count, 1)].tolist() or [0]:
        corner = np.minimum(
            np.multiply(np.unravel_index(number, peaks.shape), cell), np.subtract(size, cell)
        )
        windows.append(tuple(map(slice, corner.tolist(), (corner + cell).tolist())))
    return windows


def _extremes(values: np.ndarray) -> dict[float, int]:
    """How often the few lowest and the few highest values occur."""
    distinct, counts = np.unique(values, return_counts=True)
    near = [*range(len(distinct))[: _NEXT_VALUES + 1], *range(len(distinct))[-_NEXT_VALUES - 1 :]]
    return {float(distinct[at]): int(counts[at]) for at in near}


def _piles(ends: list[dict[float, int]]) -> tuple[float, float, Clipping]:
    """The minimum and the maximum, and which of them are clipped, as pixels pile up there."""
    values = sorted({value for part in ends for value in part})
    if len(values) < 2 * _NEXT_VALUES + 2:  # a few grey levels, of which any may be the commonest
        return min(values, default=0.0), max(values, default=0.0), Clipping()
    counts = [sum(part.get(value, 0) for part in ends) for value in values]
    low, high = (
        line[0] >= _LEAST_PILE * np.mean(line[1 : _NEXT_VALUES + 1]) and line[0] > 2 * line[1] + 2
        for line in (counts, counts[::-1])
    )
    clipping = Clipping(values[0] if low else -math.inf, values[-1] if high else math.inf)
    return values[0], values[-1], clipping
