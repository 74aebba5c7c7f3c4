"""A record of a run of unknown length, thinned evenly to a bounded size."""

from typing import Any

import torch
from torch import Tensor


class Thinned:
    """Keeps every `stride`th of (chains, ...) values on the CPU, and about `most` at most."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.restart()

    def restart(self) -> None:
        """Forget every draw."""
        self.count, self._stride = 0, 1
        self.kept: list[Tensor] = []

    def add(self, values: Tensor) -> None:
        """Take one draw of each chain."""
        if self.count % self._stride == 0:
            self.kept.append(values.to("cpu", copy=True))
        if len(self.kept) * len(values) > self._most and len(self.kept) > 1:
            self.kept, self._stride = self.kept[::2], 2 * self._stride
        self.count += 1

    def spread(self, count: int) -> Tensor:
        """`count` draws, evenly spaced over the run and the chains. A short run repeats some."""
        rows = [row for values in self.kept for row in values]
        return torch.stack([rows[at * len(rows) // count] for at in range(count)])

    def state_dict(self) -> dict[str, Any]:
        """The state for a checkpoint."""
        kept: Any = torch.stack(self.kept) if self.kept else []
        return {"count": self.count, "stride": self._stride, "kept": kept}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a saved state."""
        self.count, self._stride, self.kept = state["count"], state["stride"], list(state["kept"])
