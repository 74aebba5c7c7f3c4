"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each public function takes draws of shape (chain, draw, *event) and returns the shape `event`.
An entry gets NaN if it has fewer than 4 draws, a value that is not finite, or a constant chain.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks

_VALUES_AT_ONCE = 2**22


def rhat(draws: Any) -> Tensor:
    """Rank-normalised split R-hat, the larger of bulk and tail. Above 1.01, chains disagree.

    Chains that are each constant, at different values, give infinity.
    """

    def statistic(x: Tensor) -> Tensor:
        x = split(x)
        folded = (x - quantile(x.flatten(1), 0.5, 1)[:, None, None]).abs()
        return torch.fmax(plain_rhat(_normal_scores(x)), plain_rhat(_normal_scores(folded)))

    return _per_entry(statistic, draws, allow_constant=True)


def ess_bulk(draws: Any) -> Tensor:
    """How many independent draws would locate the centre of the law as well."""
    return _per_entry(lambda x: _ess(_normal_scores(split(x))), draws)


def ess_tail(draws: Any) -> Tensor:
    """How many independent draws would locate the 5% and 95% quantiles as well."""

    def statistic(x: Tensor) -> Tensor:
        cuts = quantile(x.flatten(1), (0.05, 0.95), 1)[:, :, None, None]
        return torch.fmin(*(_ess(split((x <= cut).double())) for cut in cuts))

    return _per_entry(statistic, draws)


def mcse(draws: Any) -> Tensor:
    """The Monte Carlo standard error of the mean."""
    return _per_entry(lambda x: x.flatten(1).std(1) / _ess(split(x)).sqrt(), draws)


def quantile(values: Tensor, levels: Any, dim: int) -> Tensor:
    """As `torch.quantile`, which stops at 16 million values."""
    levels = torch.as_tensor(levels, dtype=torch.float64, device="cpu")
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"a quantile must lie between 0 and 1, not {levels.tolist()}")
    ordered = values.movedim(dim, -1).contiguous().sort().values.movedim(-1, 0)
    places = levels * (len(ordered) - 1)
    below, above = (ordered[index.long()] for index in (places.floor(), places.ceil()))
    weights = places.frac().to(ordered).reshape(levels.shape + (1,) * (values.ndim - 1))
    return below.lerp(above, weights).where(~ordered[-1].isnan(), torch.nan)


def split(x: Tensor) -> Tensor:
    """Make two chains of each in (entry, chain, draw), so that a drift shows as disagreement."""
    half = x.shape[2] // 2
    return torch.cat((x[:, :, :half], x[:, :, -half:]), 1)


def plain_rhat(x: Tensor) -> Tensor:
    """The ratio of total to within-chain spread in (entry, chain, draw)."""
    draws = x.shape[2]
    return ((draws - 1) / draws + x.mean(2).var(1) / x.var(2).mean(1)).sqrt()


def _per_entry(
    statistic: Callable[[Tensor], Tensor], draws: Any, allow_constant: bool = False
) -> Tensor:
    draws = _checks.real_tensor("draws", draws).detach()
    if draws.ndim < 2:
        raise ValueError(f"draws must be (chain, draw, ...), not {tuple(draws.shape)}")
    if draws.shape[1] < 4:
        return draws.new_full(draws.shape[2:], math.nan)
    entries = draws.reshape(*draws.shape[:2], -1).permute(2, 0, 1)
    results = []
    for part in entries.split(max(_VALUES_AT_ONCE // draws.shape[:2].numel(), 1)):
        x = part.cpu().double().contiguous()
        constant, identical = (x == x[:, :, :1]).all(2), (x == x[:, :1, :1]).flatten(1).all(1)
        undefined = identical if allow_constant else constant.any(1)
        result = statistic(x).masked_fill(constant.all(1), math.inf)
        results.append(result.masked_fill(undefined | ~x.isfinite().flatten(1).all(1), math.nan))
    return torch.cat(results).reshape(draws.shape[2:]).to(draws.dtype).to(draws.device)


def _normal_scores(x: Tensor) -> Tensor:
    """Replace each value by the normal quantile of its rank; ties share their mean rank."""
    ordered, order = x.flatten(1).sort()
    count = ordered.shape[1]
    ranks = torch.searchsorted(ordered, ordered) + torch.searchsorted(ordered, ordered, right=True)
    scores = torch.special.ndtri(((ranks.double() + 1) / 2 - 3 / 8) / (count + 1 / 4))
    return torch.empty_like(scores).scatter_(1, order, scores).view_as(x)


def _ess(x: Tensor) -> Tensor:
    """The effective sample size of (entry, chain, draw), by Geyer's initial monotone sequence."""
    _, chains, draws = x.shape
    spectrum = torch.fft.rfft(x - x.mean(2, keepdim=True), 2 * draws)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    covariance = torch.fft.irfft(power)[:, :draws] / draws
    within = covariance[:, :1] * draws / (draws - 1)
    total = covariance[:, :1] + x.mean(2).var(1, keepdim=True)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1
    pairs = correlation[:, : 2 * max((draws - 1) // 2, 1)].unflatten(1, (-1, 2))
    sums = pairs.sum(2)
    counted = (sums[:, :-1] > 0).cumprod(1)
    stop = counted.sum(1, keepdim=True)
    # The even term of the pair that ends the sum lowers the variance of the estimate.
    last = pairs[:, :, 0].gather(1, stop)
    last = last.where(sums.gather(1, stop) >= 0, last.clamp_min(0))[:, 0]
    time = 2 * (sums[:, :-1].cummin(1).values * counted).sum(1) - 1 + last
    return chains * draws / time.clamp_min(1 / math.log10(chains * draws))
