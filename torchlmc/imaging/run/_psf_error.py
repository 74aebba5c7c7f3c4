"""Adding a PSF's own uncertainty to a tile's error bars, to first order."""

from statistics import NormalDist

import torch
from torch import Tensor

from ._recording import LEVELS, block_means
from ._running import Sampled


def widen(sampled: Sampled, shifts: Tensor, lowest: float) -> None:
    """`shifts` holds the change of the mean under each independent error, on a first axis."""
    arrays, extra = sampled.arrays, shifts.square().sum(0).sqrt()
    mean, reach = arrays["mean"], extra * NormalDist().inv_cdf(LEVELS[1])
    arrays["std"] = arrays["std"].hypot(extra)
    lower = (mean - reach.hypot(mean - arrays["lower"])).clamp_min(lowest)
    arrays["lower"] = torch.minimum(lower, arrays["lower"])
    arrays["upper"] = mean + reach.hypot(arrays["upper"] - mean)
    for side, means in block_means(shifts).items():
        sampled.block_std[side] = sampled.block_std[side].hypot(means.square().sum(0).sqrt())
