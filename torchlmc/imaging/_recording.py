"""What is kept of an image's draws: streamed statistics, at several scales, and a few traces."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..inference._recorder import Recorder, spread_indices
from ..inference._run import Marginal

LEVELS = (0.05, 0.95)
_BLOCKS = (4, 16)  # each a multiple of the one before
_BLOCK_DRAWS = 250  # of block means: enough for a picture, and cheap
_PROBES = 64


class ImageRecorder(Recorder):
    """Also streams the means of square blocks of the frame."""

    def __init__(self, like: Tensor, draws: int, frame: Any) -> None:
        self.frame, inside = frame, like[0][frame]
        places = np.unravel_index(spread_indices(inside.numel(), _PROBES).numpy(), inside.shape)
        probes = torch.from_numpy(inside.storage_offset() + np.dot(inside.stride(), places))
        super().__init__(like, draws, False, LEVELS, probes)
        self.every = max(draws // _BLOCK_DRAWS, 1)
        self.coarse = {
            size: Recorder(means, math.ceil(draws / self.every), False, probes=probes[:1] * 0)
            for size, means in self._block_means(like).items()
        }

    def _block_means(self, scenes: Tensor) -> dict[int, Tensor]:
        means, previous, found = scenes[self.frame], 1, {}
        for size in _BLOCKS:
            if min(means.shape[-2:]) >= size // previous:
                means = found[size] = functional.avg_pool2d(means, size // previous)
                previous = size
        return found

    def add(self, draws: Tensor) -> None:
        for scenes in draws[-self.count % self.every :: self.every]:
            for size, means in self._block_means(scenes).items():
                self.coarse[size].add(means[None])
        super().add(draws)

    def coarse_marginals(self) -> dict[str, Marginal]:
        """The statistics of block means, named by the side of a block."""
        return {str(size): recorder.marginal() for size, recorder in self.coarse.items()}

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "coarse": [r.state_dict() for r in self.coarse.values()]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        for recorder, saved in zip(self.coarse.values(), state["coarse"], strict=True):
            recorder.load_state_dict(saved)
