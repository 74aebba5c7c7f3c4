"""Storing, thinning or streaming one parameter's draws."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _memory
from .._run import Marginal, Streamed
from ._streaming import Streaming

_BUDGET = 2**22  # values stored of a parameter whose draws are not kept
_ENOUGH = 2048  # stored draws from which any quantile can be read
_PROBES = 256
_PROBE_BUDGET = 2**19


class Recorder:
    """Keeps every draw, or streamed statistics and as many evenly thinned draws as a budget holds.

    If a parameter is too large for the budget to hold enough, only probe entries are stored, for
    the diagnostics, and the quantiles at `levels` are streamed.

    Args:
        like: One state, (chains, *event).
        probes: The flat indices to store whatever the size, if the caller wants to choose.
    """

    def __init__(
        self,
        like: Tensor,
        draws: int,
        keep: bool,
        levels: Sequence[float] = (),
        probes: Tensor | None = None,
    ) -> None:
        chains, size = len(like), like[0].numel()
        self.event, self.count = like.shape[1:], 0
        if not keep and probes is None and size * min(chains * draws, _ENOUGH) > _BUDGET:
            probes = spread_indices(size)
        self.probes = None if probes is None else probes.to(like.device)
        width, budget = (size, _BUDGET) if probes is None else (len(probes), _PROBE_BUDGET)
        self.stride = 1 if keep else math.ceil(draws / max(budget // max(chains * width, 1), 16))
        shape = (math.ceil(draws / self.stride), chains, width)
        dtype = torch.promote_types(like.dtype, torch.float32)
        remedy = "pass keep_draws=False, or take fewer draws with a larger thin"
        _memory.require(
            math.prod(shape) * dtype.itemsize, "keeping every draw", remedy, like.device
        )
        self.stored = like.new_empty(shape, dtype=dtype)
        self.streaming = None if keep else Streaming(like, draws, () if probes is None else levels)

    def add(self, draws: Tensor) -> None:
        """Take (draws, chains, *event)."""
        draws = draws.reshape(*draws.shape[:2], -1)
        if self.streaming is not None:
            self.streaming.add(draws)
        elif not self.count and draws.dtype == torch.float64:  # the chain may have been widened
            self.stored = self.stored.to(draws.dtype)
        length, first, at = draws.shape[0], -self.count % self.stride, self._filled()
        self.count += length
        self._make_room()
        if first < length:
            chosen = draws if length == 1 else draws[first :: self.stride]
            target = self.stored[at : self._filled()]
            if self.probes is not None and chosen.dtype == target.dtype:
                torch.index_select(chosen, 2, self.probes, out=target)
            else:
                target.copy_(chosen if self.probes is None else chosen[:, :, self.probes])

    def restart(self) -> None:
        """Forget every draw."""
        self.count = 0
        if self.streaming is not None:
            self.streaming.count = 0
            self.streaming.state.zero_()

    def take_back(self, draws: int) -> bool:
        """Discard the last draws if possible. They cannot be removed from streamed statistics."""
        if self.streaming is not None:
            return not draws
        self.count = max(self.count - draws, 0)
        return True

    def _make_room(self) -> None:
        """Grow or thin the storage, for a run that goes past its planned draws."""
        if self._filled() > len(self.stored):
            old = self.stored  # the new rows take no memory until they are written
            self.stored = old.new_empty(len(old) + self._filled(), *old.shape[1:])
            self.stored[: len(old)] = old

    def _filled(self) -> int:
        return math.ceil(self.count / self.stride)

    def marginal(self) -> Marginal:
        """The results so far."""
        stored, stream = self.stored[: self._filled()].transpose(0, 1), self.streaming
        if stream is None:
            return Marginal(self.event, stored)
        count = stream.count * stream.chains
        streamed = Streamed(count, stream.mean(), stream.squares(), stream.quantiles())
        return Marginal(self.event, stored, streamed, self.probes)

    def state_dict(self) -> dict[str, Any]:
        """The state for a checkpoint."""
        streamed = None if self.streaming is None else self.streaming.state
        # A slice would be saved with all of its storage.
        stored = self.stored[: self._filled()].clone()
        return {"count": self.count, "stored": stored, "streamed": streamed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a saved state."""
        self.count, self.stored = state["count"], self.stored.to(state["stored"].dtype)
        self._make_room()
        self.stored[: self._filled()] = state["stored"]
        if self.streaming is not None:
            self.streaming.count = self.count
            self.streaming.state.copy_(state["streamed"])


def spread_indices(size: int, count: int = _PROBES) -> Tensor:
    """About `count` indices below `size`, spread by the golden ratio so that they hit no grid."""
    if size <= count:
        return torch.arange(size, device="cpu")
    turns = torch.arange(count, dtype=torch.float64, device="cpu") * (math.sqrt(5) - 1) / 2
    return (turns.frac() * size).long().unique()
