"""Each draw's sums over labelled regions, with and without the local background."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _deterministic, _precision
from ._background import Surround, surrounds
from ._kept import Thinned

_MOST_DRAWS = 2048  # that are kept of the sums; a longer run is thinned
_MOST_VALUES = 2**24
# The sums of this many draws stay on the device, since each transfer synchronises it.
_MOST_UNREAD = 32


class _Sums:
    """Records `count` sums of a frame's pixels. Each term has a place, an owner and a weight."""

    def __init__(
        self, places: Any, owners: Tensor, weights: Tensor, count: int, device: torch.device
    ) -> None:
        self._places: Any = (..., *(place.to(device) for place in places))
        self._weights = _precision.moved(weights.double(), device)
        self._by_owner = _deterministic.GroupSums(owners, count, device)
        self._size, self._record = (
            count,
            Thinned(max(min(_MOST_DRAWS, _MOST_VALUES // max(count, 1)), 256)),
        )
        self.restart()

    def of(self, image: Tensor) -> Tensor:
        """The sums of any images of the frame's shape, on the CPU."""
        return self._on_device(image).cpu().double()

    def _on_device(self, image: Tensor) -> Tensor:
        values = _precision.moved(image, self._weights.device)[self._places]
        return self._by_owner(values * self._weights)

    def restart(self) -> None:
        """Forget every draw."""
        self._total = torch.zeros(self._size, dtype=torch.float64, device="cpu")
        self._record.restart()
        self._unread: list[Tensor] = []

    def add(self, draws: Tensor) -> None:
        """Take (draws, chains, *frame)."""
        self._unread.append(self._on_device(draws))
        if sum(map(len, self._unread)) >= _MOST_UNREAD:
            self._read()

    def _read(self) -> Thinned:
        """The record, with it and the total brought up to date."""
        for sums in torch.cat(self._unread).cpu().double() if self._unread else ():
            self._total = self._total + sums.mean(0)
            self._record.add(sums)
        self._unread = []
        return self._record

    def share(self, unit: float, shifts: Tensor) -> dict[str, Tensor]:
        """The mean sums and the draws' deviations from them, both multiplied by `unit`."""
        record = self._read()
        mean = self._total / record.count
        draws = (torch.cat(record.kept) - mean) * unit
        return {"flux": mean * unit, "draws": draws, "shifts": self.of(shifts)}

    def state_dict(self) -> dict[str, Any]:
        """The state for a checkpoint."""
        return self._read().state_dict() | {"total": self._total}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a saved state."""
        self._total, self._unread = state["total"], []
        self._record.load_state_dict(state)


class RegionSums(_Sums):
    """Records a tile's part of the sum over each of its `labels`.

    Args:
        image, weights: The tile's labels, and its share of each pixel.
        guide: The data there, if they are a picture of the scene.
        origin: The tile's corner in the whole scene.
    """

    def __init__(
        self,
        image: Tensor,
        weights: Tensor,
        guide: Tensor | None,
        origin: Any,
        device: torch.device,
    ) -> None:
        places = ((image > 0) & (weights > 0)).nonzero(as_tuple=True)
        self.labels, owners = image[places].unique(return_inverse=True)
        self.frame, self._image, self._origin = tuple(image.shape), image, np.array(origin)
        self._surrounds = surrounds(
            image.numpy(),
            self.labels.numpy(),
            weights.numpy(),
            None if guide is None else guide.numpy(),
        )
        self._net = self._net_sums(device) if self._surrounds else None
        super().__init__(places, owners, weights[places], len(self.labels), device)
        self._area = self.of(torch.ones_like(weights))

    def _net_sums(self, device: torch.device) -> _Sums:
        places, weights = (
            np.concatenate(part) for part in zip(*map(Surround.terms, self._surrounds), strict=True)
        )
        owners = np.repeat(
            np.arange(len(self.labels)), [len(s.inside) + len(s.ring) for s in self._surrounds]
        )
        return _Sums(
            torch.from_numpy(places).T,
            torch.from_numpy(owners),
            torch.from_numpy(weights),
            len(self.labels),
            device,
        )

    def where(self, label: int) -> Tensor:
        """True at a region's pixels."""
        return self._image == label

    def restart(self) -> None:
        super().restart()
        if self._net is not None:
            self._net.restart()

    def add(self, draws: Tensor) -> None:
        super().add(draws)
        if self._net is not None:
            self._net.add(draws)

    def traces(self) -> Tensor:
        """(chains, draws, labels)."""
        return torch.stack(self._read().kept, 1)

    def results(
        self, offset: float, unit: float, shifts: Tensor, arrays: dict[str, Tensor]
    ) -> dict[str, Any]:
        """In the units of y, for `Labels.table`.

        Args:
            shifts: As from `Forward.shifts`. All tiles share those errors.
            arrays: The tile's results.
        """
        found: dict[str, Any] = {"label": self.labels, **self.share(unit, shifts)}
        found["flux"] += offset * self._area
        if self._net is None:
            return found
        net, mean = self._net.share(unit, shifts), arrays["mean"].cpu().double().numpy()
        variances = net["draws"].square().mean(0).tolist()
        rough = [own.roughness(mean, v) for own, v in zip(self._surrounds, variances, strict=True)]
        found |= {"net": net, "roughness": net["flux"].new_tensor(rough)}
        return found | self._places_of(arrays["mean"], arrays["doubts"])

    def of_known(self, image: Tensor) -> dict[str, Any]:
        """`results` for an image that was not sampled. A sum over NaN has no error bar either."""

        def exact(flux: Tensor) -> dict[str, Any]:
            return {"flux": flux, "draws": 0 * flux[None], "shifts": flux[None][:0]}

        found = {"label": self.labels, **exact(self.of(image))}
        if self._net is None:
            return found
        found |= {"net": exact(self._net.of(image)), "roughness": torch.zeros_like(found["flux"])}
        return found | self._places_of(image, torch.ones_like(image))

    def _places_of(self, mean: Tensor, doubts: Tensor) -> dict[str, Tensor]:
        values = mean.cpu().double().numpy()
        moments = np.array([surround.moments(values, self._origin) for surround in self._surrounds])
        return {"moments": torch.from_numpy(moments), "doubted": self.of(doubts.to(mean))}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"net": self._net and self._net.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A run that began without net sums ends without them."""
        super().load_state_dict(state)
        self._net = self._net if state.get("net") else None
        if self._net is not None:
            self._net.load_state_dict(state["net"])
