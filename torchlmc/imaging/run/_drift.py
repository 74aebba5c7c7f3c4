"""Batch means of each pixel in constant memory, for R-hat and the Monte Carlo error."""

from typing import Any

import torch
from torch import Tensor


class Drift:
    """Splits each pixel's variance into parts within and between batches (stretches) of draws.

    It needs only the running mean at the end of each stretch, so it costs nothing in between.
    """

    def __init__(self) -> None:
        self.count = 0  # at the end of the last stretch
        self.stretches = 0
        self._mean: Tensor | None = None
        self._between: Tensor | None = None

    def _with(self, mean: Tensor, count: int) -> Tensor | None:
        """The sum of squares between stretches, as if another one ended here."""
        if self._mean is None or count == self.count:
            return None if self._between is None else self._between.to(mean)
        move = (
            self._mean.to(mean).sub(mean).square_().mul_(count * self.count / (count - self.count))
        )
        return move if self._between is None else move.add_(self._between.to(mean.device))

    def end_stretch(self, mean: Tensor, count: int) -> None:
        """Take the running mean of `count` draws, about any fixed origin."""
        between = self._with(mean, count)
        # Low precision is enough for a ratio of variances, and saves memory on large images.
        self._between = None if between is None else between.bfloat16()
        self._mean = mean.clone() if self._mean is None else self._mean.to(mean).copy_(mean)
        self.count, self.stretches = count, self.stretches + 1

    def share(self, mean: Tensor, squares: Tensor, count: int, chains: int) -> Tensor:
        """The part of each pixel's variance that lies between stretches. A drift brings it to 1."""
        between = self._with(mean, count)
        if between is None:
            return torch.zeros_like(mean)
        return between.mul_(chains).div_(squares).abs_().nan_to_num_(0, 0).clamp_max_(0.999)

    def error_of_mean(self, between: float, count: int, chains: int) -> float:
        """The mean's rms Monte Carlo error over the rms standard deviation, by batch means.

        Args:
            between: The share of all pixels' variance that lies between stretches.
        """
        batches = self.stretches + (count > self.count)
        between /= max(1 - 1.5 * between, 0.25)  # short batches are not quite independent
        return (between / (batches - 1) / chains) ** 0.5 if batches > 1 else 1.0

    def state_dict(self) -> dict[str, Any]:
        """The state for a checkpoint."""
        counts = {"count": self.count, "stretches": self.stretches}
        return counts | {"mean": self._mean, "between": self._between}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a saved state."""
        self.count, self._mean, self._between = state["count"], state["mean"], state["between"]
        self.stretches = state["stretches"]
