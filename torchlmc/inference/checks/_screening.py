"""Choosing the entries of a large parameter whose R-hat and ESS are worth ranking its draws for."""

import numpy as np
import torch
from torch import Tensor

_MOST_RANKED = 2**20  # Ranking this many values of one parameter takes about half a second.
_EACH = 8  # the least entries kept for each of the six scores
_BATCHES, _FOR_QUANTILES = 8, 512  # of a chain; draws
_VALUES_AT_ONCE = 2**18


def slowest(stored: Tensor) -> Tensor:
    """The worst-mixing entries of (chain, draw, entry); all of them if they are few.

    A score is the variance of batch means of lying below the 5%, 50% or 95% quantile, over that of
    independent draws. Like ranks, that ignores scale and heavy tails. Short batches estimate the
    autocorrelation time, and half chains show what R-hat does.
    """
    chains, draws, entries = stored.shape
    each = max(_MOST_RANKED // (6 * chains * draws), _EACH)
    if entries <= 6 * each or draws < 2 * _BATCHES:
        return stored
    width = max(_VALUES_AT_ONCE // (chains * draws), 64)
    scores = torch.cat([_scores(part) for part in stored.split(width, 2)], 1)
    return stored[:, :, scores.topk(each, 1).indices.unique()]


def _scores(x: Tensor) -> Tensor:
    sample = x[:, :: max(x.shape[:2].numel() // _FOR_QUANTILES, 1)].flatten(0, 1)
    ordered = torch.from_numpy(np.sort(sample.T.cpu().numpy())).to(x.device)
    batches, scores = x[:, x.shape[1] % _BATCHES :].unflatten(1, (_BATCHES, -1)), []
    for level in (0.05, 0.5, 0.95):
        cut = ordered[:, int(level * len(sample))].contiguous()
        shares = torch.le(batches, cut, out=torch.empty_like(batches)).mean(2)
        variance = (share := shares.mean((0, 1))) * (1 - share)
        for means in (shares, shares.unflatten(1, (2, -1)).mean(2)):
            scores.append((means - share).square().mean((0, 1)) / variance)
    return torch.stack(scores).nan_to_num(0.0)
