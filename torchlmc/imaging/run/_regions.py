"""The flux of labelled regions, with intervals from each draw's sums."""

import hashlib
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _precision
from ..io import read_labels
from ..problem import Aligned, Index, Layout, Tile, strips

_MOST_DRAWS = 2048  # that are kept of the sums; a longer run is thinned
_MOST_VALUES = 2**24


class RegionSums:
    """Records weighted sums over the pixels of each of `labels` in a frame."""

    def __init__(self, image: Tensor, weights: Tensor, device: torch.device) -> None:
        places = ((image > 0) & (weights > 0)).nonzero(as_tuple=True)
        self.labels, owners = image[places].unique(return_inverse=True)
        self.frame = tuple(image.shape)
        self._places: Any = (..., *(place.to(device) for place in places))
        self._owners, self._weights = (
            owners.to(device),
            _precision.moved(weights[places].double(), device),
        )
        self._area = self._summed(self._weights[None])[0].cpu().double()
        self._most = max(min(_MOST_DRAWS, _MOST_VALUES // max(len(self.labels), 1)), 256)
        self.restart()

    def _summed(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(*values.shape[:-1], len(self.labels))
        return sums.index_add_(-1, self._owners, values)

    def of(self, image: Tensor) -> Tensor:
        """The sums of any image of the frame's shape, on the CPU."""
        values = _precision.moved(image, self._weights.device)[self._places]
        return self._summed(values * self._weights).cpu().double()

    def restart(self) -> None:
        """Forget every draw."""
        self._count, self._stride, self._total = 0, 1, torch.zeros_like(self._area)
        self._kept: list[Tensor] = []

    def add(self, draws: Tensor) -> None:
        """Take (draws, chains, *frame)."""
        for sums in self._summed(draws[self._places] * self._weights).cpu().double():
            self._total = self._total + sums.mean(0)
            if self._count % self._stride == 0:
                self._kept.append(sums)
            if len(self._kept) * len(sums) > self._most and len(self._kept) > 1:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
            self._count += 1

    def traces(self) -> Tensor:
        """(chains, draws, labels)."""
        return torch.stack(self._kept, 1)

    def results(self, offset: float, unit: float, shifts: Tensor) -> dict[str, Tensor]:
        """The labels, their mean sums, and draws of the sums about those, in the units of y.

        Args:
            shifts: As from `Forward.shifts`. All tiles share those errors.
        """
        mean = self._total / self._count
        deviations = (torch.cat(self._kept) - mean) * unit
        return {
            "label": self.labels,
            "flux": mean * unit + offset * self._area,
            "draws": deviations,
            "shifts": self.of(shifts),
        }

    def of_known(self, image: Tensor) -> dict[str, Tensor]:
        """`results` for an image that was not sampled. A sum over NaN has no error bar either."""
        flux = self.of(image)
        return {
            "label": self.labels,
            "flux": flux,
            "draws": 0 * flux[None],
            "shifts": flux[None][:0],
        }

    def state_dict(self) -> dict[str, Any]:
        """The state for a checkpoint."""
        kept: Any = torch.stack(self._kept) if self._kept else []
        return {"count": self._count, "stride": self._stride, "total": self._total, "kept": kept}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a saved state."""
        self._count, self._stride, self._total = state["count"], state["stride"], state["total"]
        self._kept = list(state["kept"])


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

    def sums(
        self, index: Index, tile: Tile, tiles: Sequence[Tile], colour: Any, device: Any
    ) -> RegionSums:
        """The recorder of a tile's share of each region.

        A region that one tile sees whole is that tile's. Any other is shared by weights that fall
        smoothly across the seams, since a sharp cut would add an uncertainty of its own.
        """
        image = self.aligned.read(index, tile.window, read_labels)
        labels, _, first, last = self._boxes[self.aligned.source(index)]
        held = torch.stack([other.holds(first, last) for other in tiles]).any(0)
        weights = tile.blend().masked_fill_(torch.isin(image, labels[held]), 0)
        weights.masked_fill_(torch.isin(image, labels[tile.holds(first, last)]), 1)
        weights *= 1 if colour is None else colour.within(tile.window)
        return RegionSums(image, weights, device)

    def table(self, index: Index, shares: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
        """The columns of one image, from its tiles' `RegionSums.results`."""
        labels, pixels, *_ = self._boxes[self.aligned.source(index)]
        count = max(len(share["draws"]) for share in shares)
        flux = torch.zeros(len(labels), dtype=torch.float64, device="cpu")
        draws = flux.new_zeros(count, len(labels))
        shifts = flux.new_zeros(max(len(share["shifts"]) for share in shares), len(labels))
        for share in shares:  # the tiles' chains are independent, so any pairing of draws will do
            # One with fewer draws repeats them.
            own = torch.searchsorted(labels, share["label"])
            flux[own] += share["flux"]
            draws[:, own] += share["draws"][np.arange(count) * len(share["draws"]) // count]
            shifts[: len(share["shifts"]), own] += share["shifts"]
        ends, extra = (
            torch.from_numpy(np.quantile(draws.numpy(), (0.05, 0.95), 0)),
            shifts.norm(dim=0),
        )
        reach = NormalDist().inv_cdf(0.95) * extra
        lower, upper = ends.hypot(reach).copysign(ends) + flux
        std = draws.square().sum(0).div(max(count - 1, 1)).sqrt().hypot(extra)
        found = {"label": labels, "flux": flux, "std": std, "lower": lower, "upper": upper}
        place = {k: torch.full_like(labels, at) for k, at in self._layout.columns(index).items()}
        return found | {"pixels": pixels} | place


def _merged(labels: Tensor, pixels: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, ...]:
    distinct, owners = labels.unique(return_inverse=True)
    corners, rows = first.new_zeros(len(distinct), first.shape[1]), owners[:, None].expand_as(first)
    return (
        distinct,
        torch.zeros_like(distinct).index_add_(0, owners, pixels),
        corners.scatter_reduce(0, rows, first, "amin", include_self=False),
        corners.scatter_reduce(0, rows, last, "amax", include_self=False),
    )
