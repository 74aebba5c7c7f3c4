"""The flux of labelled regions, with intervals from each draw's sums."""

import hashlib
import itertools
from collections.abc import Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _memory
from ..forward import whole_window
from ..io import read_labels
from ..model import Trait
from ..problem import Aligned, Index, Layout, Problem, Tile, strips
from ._sums import RegionSums


class Labels:
    """A label image: 0 is the background, and each positive whole number is a region."""

    def __init__(self, aligned: Aligned, layout: Layout) -> None:
        self.aligned, self._layout, self._hash = aligned, layout, hashlib.sha256()
        shared = {aligned.source(index): index for index in layout.indices()}
        self._boxes = {source: self._scan(index) for source, index in shared.items()}
        if not any(len(labels) for labels, *_ in self._boxes.values()):
            raise ValueError("regions is 0 everywhere; give each region a positive whole number")
        self.digest = self._hash.hexdigest()[:16]

    def _scan(self, index: Index) -> tuple[Tensor, ...]:
        """The labels of one image, with their pixels and the corners of their boxes."""
        found = []
        for window in strips(self._layout.size):
            image = self.aligned.read(index, window, read_labels)
            self._hash.update(image.contiguous().numpy().data)
            places = image.nonzero() + torch.tensor([part.start for part in window], device="cpu")
            labels = image[image > 0]
            found.append(_merged(labels, torch.ones_like(labels), places, places))
        return _merged(*map(torch.cat, zip(*found, strict=True)))

    def whole(self, folder: Path | None) -> Tensor:
        """The labels in the narrowest type that holds them, with `Aligned.shape`."""
        most = max(int(labels.max()) for labels, *_ in self._boxes.values() if len(labels))
        kinds = torch.uint8, torch.int16, torch.int32, torch.int64
        dtype = next(kind for kind in kinds if most <= torch.iinfo(kind).max)
        (found,) = _memory.zeros(1, self.aligned.shape, dtype, folder)
        layout = Layout(found.shape, self._layout.axes, self._layout.dims)
        for index, window in itertools.product(layout.indices(), strips(layout.size)):
            layout.view(found, index, window).copy_(self.aligned.read(index, window, read_labels))
            _memory.release()
        return found

    def sums(self, problem: Problem, tile: Tile, tiles: Sequence[Tile]) -> RegionSums:
        """The recorder of a tile's share of each region.

        A region that lies wholly in one tile is assigned to it. Any other is shared with weights
        that fall smoothly across the seams, since a sharp cut would add uncertainty.
        """
        pixels, size = problem.term.read, self._layout.size
        index, colour, is_picture = pixels.index, pixels.colour, pixels.shape == size
        if not is_picture:
            tiles = [tile := Tile(whole_window(size), whole_window(size), (1,) * len(size))]
        image = self.aligned.read(index, tile.window, read_labels)
        labels, _, first, last = self._boxes[self.aligned.source(index)]
        held = torch.stack([other.holds(first, last) for other in tiles]).any(0)
        weights = tile.blend().masked_fill_(torch.isin(image, labels[held]), 0)
        weights.masked_fill_(torch.isin(image, labels[tile.holds(first, last)]), 1)
        weights *= 1 if colour is None else colour.within(tile.window)
        guide = (
            pixels(tile.window)
            if is_picture and Trait.ENCODED not in problem.term.forward.traits
            else None
        )
        return RegionSums(
            image, weights, guide, [part.start for part in tile.window], problem.device
        )

    def table(self, index: Index, shares: Sequence[dict[str, Any]]) -> dict[str, Tensor]:
        """The columns of one image, from its tiles' `RegionSums.results`."""
        labels, pixels, first, last = self._boxes[self.aligned.source(index)]
        shares = [share for share in shares if len(share["label"])] or shares[:1]
        owners = [torch.searchsorted(labels, share["label"]) for share in shares]
        found = {"label": labels, **_joined(len(labels), owners, shares), "pixels": pixels}
        found |= {k: torch.full_like(labels, at) for k, at in self._layout.columns(index).items()}
        if not all("net" in share for share in shares):
            return found

        def total(name: str) -> Tensor:
            parts = torch.cat([share[name] for share in shares])
            return parts.new_zeros(len(labels), *parts.shape[1:]).index_add_(
                0, torch.cat(owners), parts
            )

        net, moments = (
            _joined(len(labels), owners, [share["net"] for share in shares]),
            total("moments"),
        )
        found |= {"net": net["flux"], "net_std": net["std"]}
        if all("roughness" in share for share in shares):
            found["net_std"] = net["std"].hypot(total("roughness"))
        centroids = moments[:, 1:] / moments[:, :1]
        # Without significant net flux, a centroid is a ratio of two noise terms.
        is_lost = ((centroids < first - 0.5) | (centroids > last + 0.5)).any(1)
        centroids[is_lost | (found["net"].abs() < net["std"])] = torch.nan
        found |= zip("zyx"[-self._layout.dims :], centroids.T, strict=True)
        return found | {"trusted": total("doubted") == 0}


def _joined(
    size: int, owners: Sequence[Tensor], shares: Sequence[dict[str, Tensor]]
) -> dict[str, Tensor]:
    """The mean, standard deviation and interval of region sums that span several tiles."""
    count = max(len(share["draws"]) for share in shares)
    flux = torch.zeros(size, dtype=torch.float64, device="cpu")
    draws = flux.new_zeros(count, size)
    shifts = flux.new_zeros(max(len(share["shifts"]) for share in shares), size)
    # The tiles' chains are independent, so any pairing will do. One with fewer draws repeats them.
    for own, share in zip(owners, shares, strict=True):
        flux[own] += share["flux"]
        draws[:, own] += share["draws"][np.arange(count) * len(share["draws"]) // count]
        shifts[: len(share["shifts"]), own] += share["shifts"]
    ends, extra = torch.from_numpy(np.quantile(draws.numpy(), (0.05, 0.95), 0)), shifts.norm(dim=0)
    lower, upper = ends.hypot(NormalDist().inv_cdf(0.95) * extra).copysign(ends) + flux
    std = draws.square().sum(0).div(max(count - 1, 1)).sqrt().hypot(extra)
    return {"flux": flux, "std": std, "lower": lower, "upper": upper}


def _merged(labels: Tensor, pixels: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, ...]:
    distinct, owners = labels.unique(return_inverse=True)
    corners, rows = first.new_zeros(len(distinct), first.shape[1]), owners[:, None].expand_as(first)
    return (
        distinct,
        torch.zeros_like(distinct).index_add_(0, owners, pixels),
        corners.scatter_reduce(0, rows, first, "amin", include_self=False),
        corners.scatter_reduce(0, rows, last, "amax", include_self=False),
    )
