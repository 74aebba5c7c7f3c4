"""Means, variances and quantiles of a stream of draws, in constant memory."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from ... import _fast

_NORMAL = NormalDist()
# The best gain is 1 over the density at the quantile. Erring above it costs little, and covers
# tails heavier than a Gaussian's.
_GAIN = 1.25
_AHEAD = 256
_MOST_CHAINS = 64  # Triton's kernel loops over the chains, so torch is faster with more than this.


class Streaming:
    """Statistics of each entry, pooled over chains. They do not depend on how draws are batched.

    Moments follow Welford's update about the first draw, so that a large offset costs no digits.
    Each quantile starts from the Gaussian one after a tenth of the draws, and then follows the
    Robbins-Monro recursion, which converges to the true quantile of any distribution.
    """

    def __init__(self, like: Tensor, draws: int, levels: Sequence[float]) -> None:
        self.chains, self.levels = len(like), tuple(levels)
        self.tracking_from = max(draws // 10, 10)
        self.count = self._first = 0
        self._ahead: tuple[np.ndarray, np.ndarray] | None = None
        dtype = torch.promote_types(like.dtype, torch.float32)
        # origin, mean, sum of squared deviations, quantiles; all but the first about the origin
        self.state = like.new_zeros((3 + len(self.levels), like[0].numel()), dtype=dtype)
        self._gains = np.array([_GAIN / _NORMAL.pdf(_NORMAL.inv_cdf(p)) for p in self.levels])
        self._sides = np.array([(p, p - 1) for p in self.levels]).reshape(-1, 2)

    def add(self, draws: Tensor) -> None:
        """Take (draws, chains, entries)."""
        early, length = self.tracking_from - self.count, draws.shape[0]
        if 0 < early < length:
            self.add(draws[:early])
            self.add(draws[early:])
            return
        if draws.dtype != self.state.dtype:
            draws = draws.to(self.state.dtype)
        if self.count == 0:
            self.state[0] = draws[0, 0]
        weights, moves = self._schedule(length)
        moves = moves[:, :0] if early > 0 else moves
        if _fast.usable(draws):
            arguments = draws.contiguous(), self.state, weights, moves
            _fast.run("statistics.accumulate", draws.numel(), *arguments)
        elif self.chains <= _MOST_CHAINS and _ACCUMULATE.takes(draws, self.state):
            gains = (self._gains[:, None] * self._sides)[: moves.shape[1]]
            _ACCUMULATE(draws, self.state, self.count, gains)
        else:
            for draw, weight, move in zip(draws, weights.tolist(), moves.tolist(), strict=True):
                self._add_plainly(draw, weight, move)
        self.count += length
        if self.count == self.tracking_from:
            for row, level in enumerate(self.levels, 3):
                self.state[row] = self._gaussian_quantile(level)

    def _schedule(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the quantiles' moves of the next draws, worked out many at a time."""
        at = self.count - self._first
        if self._ahead is None or not 0 <= at <= len(self._ahead[0]) - length:
            numbers = np.arange(self.count + 1, self.count + 1 + max(length, _AHEAD))
            weights = 1 / (self.chains * numbers)
            moves = weights[:, None, None] * (self._gains[:, None] * self._sides)
            dtype = np.float32 if self.state.itemsize == 4 else np.float64
            self._ahead, self._first, at = (
                (weights.astype(dtype), moves.astype(dtype)),
                self.count,
                0,
            )
        return self._ahead[0][at : at + length], self._ahead[1][at : at + length]

    def _add_plainly(self, draw: Tensor, weight: float, moves: list[list[float]]) -> None:
        origin, mean, squares, *estimates = self.state
        draw = draw - origin
        steps = draw - mean
        total = steps.sum(0)
        mean += total * weight
        squares += steps.square().sum(0) - total.square() * weight
        for estimate, (up, down) in zip(estimates, moves, strict=False):
            above = (draw > estimate).sum(0, dtype=draw.dtype)
            estimate += (squares.abs() * weight).sqrt() * (above * (up - down) + len(draw) * down)

    def _gaussian_quantile(self, level: float) -> Tensor:
        spread = self.state[2].abs().div_(self.count * self.chains).sqrt_()
        return spread.mul_(_NORMAL.inv_cdf(level)).add_(self.state[1])

    def mean(self) -> Tensor:
        """The mean of each entry."""
        return self.state[0] + self.state[1]

    def squares(self) -> Tensor:
        """The sum of squared deviations from the mean."""
        return self.state[2].abs()

    def quantiles(self) -> dict[float, Tensor]:
        """The estimate at each level."""
        tracked = self.count >= self.tracking_from
        return {
            level: self.state[0] + (self.state[row] if tracked else self._gaussian_quantile(level))
            for row, level in enumerate(self.levels, 3)
        }


def _trial(x: Tensor) -> list[Tensor]:
    draws = x.flatten()[: 14 * 2 * 601].view(14, 2, 601)
    stream = Streaming(draws[0], len(draws), (0.2, 0.9))
    stream.add(draws)
    return list(stream.state)


_ACCUMULATE = _fast.Triton("statistics.accumulate", _trial)
