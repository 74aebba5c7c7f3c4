"""Error bars from few draws: variance shrinkage, and intervals from the first two moments."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from ..model import local_mean

# At most this fraction of the error's variance is independent between pixels. It was set by
# judgement.
_MOST_OWN = 0.7
_MOST_SKEW = 0.8  # of Wilson and Hilferty's cube root, beyond which its upper quantile turns back


def pooled_std(std: Tensor, error: float, dims: int) -> tuple[Tensor, float]:
    """Standard deviations and their relative error, after a local Wiener filter on their logs.

    A pixel keeps its difference from its neighbours' mean where such differences are larger than
    Monte Carlo error makes them, as at an edge or a spot.
    """
    logs = std.clamp_min(torch.finfo(std.dtype).tiny).log_()
    detail = logs - local_mean(logs, dims)
    power = local_mean(detail.square(), dims)
    # Part of the Monte Carlo error is shared with the neighbours, and no filter can remove it. The
    # independent part is estimated from the median pixel.
    some = power.flatten()[:: max(power.numel() // 2**16, 1)]
    noise = min(float(some.median()), _MOST_OWN * error**2)
    shrinkage = (1.5 * noise / power).nan_to_num_(0).clamp_max_(1)
    left = math.sqrt(error**2 - noise * float(shrinkage.mean()))
    # A mean of logs falls short of the log of the rms by their variance.
    return logs.sub_(detail.sub_(noise).mul_(shrinkage)).exp_(), left


def quantile_from_moments(mean: Tensor, std: Tensor, lowest: float, level: float) -> Tensor:
    """The quantile of a gamma law above `lowest`, or of a Gaussian if that is far away."""
    z = NormalDist().inv_cdf(level)
    skew = (std / (mean - lowest).mul_(3)).nan_to_num_(0).clamp_(0, _MOST_SKEW)
    # The cube root of the law, over that of its mean, is 1 + skew * shift at the quantile.
    shift = z - skew
    excess = shift * skew
    spread = std.minimum((mean - lowest).mul_(3 * _MOST_SKEW))
    cubed = (excess / 3).add_(1).mul_(excess).add_(1)
    return cubed.mul_(shift).mul_(spread).add_(mean).clamp_min_(lowest)
