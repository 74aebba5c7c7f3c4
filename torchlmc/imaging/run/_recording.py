"""Streamed statistics of an image's draws at several scales, and a few traces."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...inference import Marginal, Recorder, spread_indices
from ..forward import Forward
from ..problem import BLOCKS
from ._drift import Drift
from ._kept import Thinned
from ._sums import RegionSums

LEVELS = (0.05, 0.95)
_BLOCK_DRAWS = 250  # of block means: enough for a picture, and cheap
_FEW_DRAWS = 100
_STRETCHES = 4


class ImageRecorder(Recorder):
    """Also streams the means of square blocks of the frame, its drift, regions and `scenes`.

    Args:
        draws: The planned number of draws. `goal` may be raised later, probably to no more than
            `most`.

    Attributes:
        forward: The model whose own error adds to the error bars.
    """

    forward: Forward | None = None

    def __init__(
        self,
        like: Tensor,
        draws: int,
        frame: Any,
        most: int | None = None,
        probes: int = 64,
        regions: RegionSums | None = None,
        scenes: Thinned | None = None,
    ) -> None:
        self.scenes = scenes
        self.frame, self.goal, self.regions, inside = frame, draws, regions, like[0][frame]
        places = np.unravel_index(spread_indices(inside.numel(), probes).numpy(), inside.shape)
        chosen = torch.from_numpy(inside.storage_offset() + np.dot(inside.stride(), places))
        super().__init__(like, most or draws, False, LEVELS, chosen)
        assert self.streaming is not None
        self._stream, self.drift = self.streaming, Drift()
        self._stream.tracking_from = max(draws // 10, 10)
        self.every = max(draws // _BLOCK_DRAWS, 1) * (2 if most and draws > _FEW_DRAWS else 1)
        kept = math.ceil((most or draws) / self.every)
        self.coarse = {
            size: Recorder(means, kept, False, probes=chosen[:1] * 0)
            for size, means in self._block_means(like).items()
        }

    def _block_means(self, scenes: Tensor) -> dict[int, Tensor]:
        return block_means(scenes[self.frame])

    def add(self, draws: Tensor) -> None:
        end = self.drift.count + math.ceil(self.goal / _STRETCHES)
        room = max(end - self.count, 0)
        if room < len(draws):
            if room:
                self.add(draws[:room])
            self.drift.end_stretch(self._stream.state[1], self.count)
            self.add(draws[room:])
            return
        for index in range(-self.count % self.every, len(draws), self.every):
            for size, means in self._block_means(draws[index]).items():
                self.coarse[size].add(means[None])
        if self.regions is not None:
            self.regions.add(draws[self.frame])
        for draw in draws[self.frame] if self.scenes else ():
            self.scenes.add(draw)  # type: ignore[union-attr]
        super().add(draws)

    def restart(self) -> None:
        super().restart()
        self.drift = Drift()
        for part in (*self.coarse.values(), self.regions, self.scenes):
            if part is not None:
                part.restart()

    def release(self) -> None:
        """Free the running statistics, once they have been read."""
        self.drift, self._stream.state = Drift(), self._stream.state.new_empty(0)

    def traces(self) -> Tensor:
        """The traces of the probed pixels, as (chains, draws, pixels)."""
        return self.stored[: math.ceil(self.count / self.stride)].transpose(0, 1)

    def drifting(self) -> tuple[Tensor, float]:
        """`Drift.share` in the frame, and the mean's Monte Carlo error relative to the error bars.

        These error bars include the forward model's error, as the reported ones do.
        """
        state, chains = self._stream.state, self._stream.chains
        origin, mean, squares = (part.view(self.event)[self.frame] for part in state[:3])
        share = self.drift.share(state[1], state[2], self.count, chains)
        share, total, floor = share.view(self.event)[self.frame], squares.abs(), 0.0
        if self.forward is not None:
            mean = origin + mean
            floor = float(self.forward.tolerance() * mean.max()) ** 2 * self.count * chains
            for shift in self.forward.shifts(mean):
                total.addcmul_(shift, shift, value=self.count * chains)
        between = share.mul_(squares).abs_()
        error = self.drift.error_of_mean(float(between.sum() / total.sum()), self.count, chains)
        return between.div_(total.add_(floor)).nan_to_num_(0), error

    def spread(self) -> Tensor:
        """The frame's standard deviations, up to a factor."""
        return self._stream.state[2].view(self.event)[self.frame].abs().sqrt_()

    def coarse_marginals(self) -> dict[str, Marginal]:
        """The statistics of block means, named by the side of a block."""
        return {str(size): recorder.marginal() for size, recorder in self.coarse.items()}

    def state_dict(self) -> dict[str, Any]:
        return {
            **super().state_dict(),
            "coarse": [recorder.state_dict() for recorder in self.coarse.values()],
            "goal": self.goal,
            "drift": self.drift.state_dict(),
            "regions": self.regions and self.regions.state_dict(),
            "scenes": self.scenes and self.scenes.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        for recorder, saved in zip(self.coarse.values(), state["coarse"], strict=True):
            recorder.load_state_dict(saved)
        self.goal = state["goal"] or self.goal
        self.drift.load_state_dict(state["drift"])
        if self.regions is not None:
            self.regions.load_state_dict(state["regions"])
        if self.scenes is not None:
            self.scenes.load_state_dict(state["scenes"])


def block_means(means: Tensor) -> dict[int, Tensor]:
    """The means of square blocks within planes, by their side."""
    previous, found = 1, {}
    for size in BLOCKS:
        if min(means.shape[-2:]) >= size // previous:
            means = found[size] = _shrunk(means, size // previous)
            previous = size
    return found


def _shrunk(images: Tensor, factor: int) -> Tensor:
    """The means of square blocks. On a CPU, summing rows first is far quicker than pooling."""
    if not images.is_cpu:
        return functional.avg_pool2d(images.flatten(0, -3), factor).unflatten(0, images.shape[:-2])
    rows = images.shape[-2] // factor
    strips = images[..., : rows * factor, :].unflatten(-2, (rows, factor)).sum(-2)
    return strips.unfold(-1, factor, factor).sum(-1).div_(factor**2)
