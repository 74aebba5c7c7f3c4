"""Padding by repeating a scene's own pixels, with an adjoint that adds in a fixed order."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor


class AxisPadding:
    """Extends an axis of `size` entries, in one of the modes of NumPy's `pad`.

    Attributes:
        sources: The index behind each position of the padded axis.
    """

    def __init__(self, size: int, before: int, after: int, mode: Any, device: torch.device) -> None:
        sources = np.pad(np.arange(size), (before, after), mode)
        self.sources, self._inner = torch.from_numpy(sources).to(device), (before, size)
        # CUDA adds terms that meet in one pixel in any order, which changes the rounding. So the
        # rim is added back in rounds, each with at most one term for a pixel.
        self._rounds, rim = [], np.r_[:before, before + size : len(sources)]
        while len(rim):
            targets, firsts = np.unique(sources[rim], return_index=True)
            self._rounds.append([torch.from_numpy(a).to(device) for a in (rim[firsts], targets)])
            rim = np.delete(rim, firsts)

    def pad(self, x: Tensor, axis: int) -> Tensor:
        """x, extended along one axis."""
        return x.index_select(axis, self.sources)

    def fold(self, padded: Tensor, axis: int) -> Tensor:
        """The adjoint of `pad`. It is a view of `padded`, which is overwritten."""
        inner = padded.narrow(axis, *self._inner)
        for places, targets in self._rounds:
            inner.index_add_(axis, targets, padded.index_select(axis, places))
        return inner


@functools.lru_cache(maxsize=32)
def axis_padding(
    size: int, before: int, after: int, mode: str, device: torch.device
) -> AxisPadding:
    """A cached `AxisPadding`, since copying its indices to a device blocks until it is done."""
    return AxisPadding(size, before, after, mode, device)
