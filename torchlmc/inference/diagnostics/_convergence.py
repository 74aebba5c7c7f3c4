"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each public function takes draws of shape (chain, draw, *event) and returns the shape `event`.
An entry gets NaN if it has fewer than 4 draws, a value that is not finite, or a constant chain.
Among whole numbers, as of a discrete site, a constant chain is no fault unless all are.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _checks

_VALUES_AT_ONCE = 2**18
GOOD_RHAT, _WORST_RHAT = 1.01, 1.1
_FALSE_ALARMS, _SLACK = 0.01, 1.3


def rhat(draws: Any) -> Tensor:
    """Rank-normalised split R-hat, the larger of bulk and tail (Vehtari et al., 2021).

    Above 1.01, chains disagree.
    Chains that are each constant, at different values, give infinity.

    Args:
        draws: A tensor or an array, as (chain, draw, ...).

    Returns:
        A value for each entry of a draw. It is NaN for under 4 draws, or any that is not finite.

    Example:
        >>> import torch
        >>> from torchlmc import inference
        >>> draws = torch.randn(4, 1000)
        >>> bool(inference.rhat(draws) < 1.01), bool(inference.rhat(draws + torch.eye(4, 1)) < 1.01)
        (True, False)
    """

    def statistic(x: Tensor) -> Tensor:
        x = split(x)
        folded = (x - quantile(x.flatten(1), 0.5, 1)[:, None, None]).abs()
        return torch.fmax(plain_rhat(_normal_scores(x)), plain_rhat(_normal_scores(folded)))

    return _per_entry(statistic, draws, allow_constant=True)


def ess_bulk(draws: Any) -> Tensor:
    """The bulk effective sample size (Vehtari et al., 2021).

    It is the number of independent draws that would estimate the centre of the distribution equally
    well.

    Args:
        draws: A tensor or an array, as (chain, draw, ...).

    Returns:
        A value for each entry of a draw. It is NaN for under 4 draws, or any that is not finite.

    Example:
        >>> import torch
        >>> from torchlmc import inference
        >>> draws = torch.randn(4, 500).repeat_interleave(4, 1)  # 2,000 draws, each four times
        >>> bool(1500 < inference.ess_bulk(draws) < 2500)
        True
    """
    return _per_entry(lambda x: _ess(_normal_scores(split(x))), draws)


def ess_tail(draws: Any) -> Tensor:
    """The tail effective sample size (Vehtari et al., 2021).

    It is the number of independent draws that would estimate the 5% and 95% quantiles equally well.

    Args:
        draws: A tensor or an array, as (chain, draw, ...).

    Returns:
        A value for each entry of a draw. It is NaN for under 4 draws, or any that is not finite.

    Example:
        >>> import torch
        >>> from torchlmc import inference
        >>> draws = torch.randn(4, 500).repeat_interleave(4, 1)  # 2,000 draws, each four times
        >>> bool(1500 < inference.ess_tail(draws) < 2500)
        True
    """

    def statistic(x: Tensor) -> Tensor:
        cuts = quantile(x.flatten(1), (0.05, 0.95), 1)[:, :, None, None]
        return torch.fmin(*(_ess(split((x <= cut).double())) for cut in cuts))

    return _per_entry(statistic, draws)


def mcse(draws: Any) -> Tensor:
    """The Monte Carlo standard error of the mean.

    Args:
        draws: A tensor or an array, as (chain, draw, ...).

    Returns:
        A value for each entry of a draw. It is NaN for under 4 draws, or any that is not finite.

    Example:
        >>> import torch
        >>> from torchlmc import inference
        >>> print(f"{inference.mcse(torch.randn(4, 2500)):.2f}")  # 1 / sqrt(10,000)
        0.01
    """
    return _per_entry(lambda x: x.flatten(1).std(1) / _ess(split(x)).sqrt(), draws)


class Mixing(NamedTuple):
    """For each entry: the lesser of bulk and tail ESS, R-hat, and the most that R-hat may be."""

    ess: Tensor
    rhat: Tensor
    limit: Tensor


def mixing(draws: Tensor, compared: int) -> Mixing:
    """Judge (chain, draw, entry) in one pass. An entry that never changes anywhere gets NaN.

    Chains that have converged still differ by chance: R-hat^2 - 1 is about the time over which a
    chain is correlated with itself, over its length. The limit allows for that, and for taking the
    worst of `compared` entries, but lies between 1.01 and 1.1.
    """
    freedom = 2 * len(draws) - 1
    deviate = float(torch.special.ndtri(torch.tensor(1 - _FALSE_ALARMS / compared).double()))
    spread = 2 / (9 * freedom)  # Wilson and Hilferty's quantile of chi-square
    allowance = _SLACK * (1 - spread + min(deviate, 6) * spread**0.5) ** 3
    found = []
    for part in draws.permute(2, 0, 1).split(max(_VALUES_AT_ONCE // draws.shape[:2].numel(), 1)):
        x = split(part.detach().cpu().double())
        cuts = torch.from_numpy(np.quantile(x.flatten(1).numpy(), (0.05, 0.5, 0.95), 1))
        low, middle, high = cuts[:, :, None, None]
        scores = torch.stack((_normal_scores(x), _normal_scores((x - middle).abs())))
        bulk, *tails = (_ess(y) for y in (scores[0], (x <= low).double(), (x <= high).double()))
        ratios = torch.fmax(*map(plain_rhat, scores))
        limit, suspect = torch.full_like(ratios, GOOD_RHAT), ratios > GOOD_RHAT
        if suspect.any():
            own = scores[:, suspect] - scores[:, suspect].mean(3, keepdim=True)
            time = x.shape[1:].numel() / torch.fmin(*map(_ess, own))
            usual = (1 + (allowance * time - 1) / x.shape[2]).sqrt()
            limit[suspect] = usual.nan_to_num(1.0).clamp(GOOD_RHAT, _WORST_RHAT)
        is_fixed = (x == x[:, :1, :1]).flatten(1).all(1)
        rows = torch.stack((bulk.fmin(torch.fmin(*tails)), ratios, limit))
        found.append(rows.masked_fill(is_fixed, math.nan))
    return Mixing(*torch.cat(found, 1))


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
        is_discrete = (x == x.round()).flatten(1).all(1)
        is_stuck = torch.where(is_discrete, constant.all(1), constant.any(1))
        undefined = identical if allow_constant else is_stuck
        result = statistic(x).masked_fill(constant.all(1), math.inf)
        results.append(result.masked_fill(undefined | ~x.isfinite().flatten(1).all(1), math.nan))
    return torch.cat(results).reshape(draws.shape[2:]).to(draws.dtype).to(draws.device)


def _normal_scores(x: Tensor) -> Tensor:
    """Replace each value by the normal quantile of its rank; ties share their mean rank."""
    values = x.flatten(1).numpy()
    order, count = values.argsort(1), values.shape[1]
    ordered, places = np.take_along_axis(values, order, 1), np.arange(count)
    starts = np.ones((len(values), count + 1), bool)  # of each run of equal values
    starts[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(starts[:, :-1] * places, 1)
    after_last = np.maximum.accumulate(starts[:, :0:-1] * places, 1)[:, ::-1]
    ranks = torch.arange(2 * count - 1, dtype=torch.float64, device="cpu") / 2 + 1
    table, scores = torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4)), np.empty_like(values)
    np.put_along_axis(scores, order, table.numpy()[first + count - 1 - after_last], 1)
    return torch.from_numpy(scores).view(x.shape)


def _ess(x: Tensor) -> Tensor:
    """The effective sample size of (entry, chain, draw), by Geyer's initial monotone sequence."""
    _, chains, draws = x.shape
    spectrum = torch.fft.rfft(x - x.mean(2, keepdim=True), 16 * math.ceil(draws / 8))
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
