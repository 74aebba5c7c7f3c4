"""Convergence by R-hat and ESS. Each warning names what was seen, its cause and the remedy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import diagnostics
from .._run import Run
from ._divergences import divergences, diverges_in_one_region
from ._funnel import funnel
from ._remedies import Remedies
from ._screening import slowest
from ._stranded import negligible

MIN_ESS = 400
_ENTRIES = 4
_LEAST_GAP = 3.0  # In within-chain standard deviations. Closer modes have no barrier between them.
_DRAWS = 8192  # over all chains: far more than MIN_ESS, and quick to rank


class Worst(NamedTuple):
    """A parameter's least ESS, and the entry whose R-hat is furthest past its limit."""

    name: str
    ess: float
    rhat: float
    limit: float
    draws: Tensor  # of that entry

    def shortfall(self, wanted: float) -> float:
        """About how many times as many draws it needs; at most 1 if it has enough."""
        return max(wanted / self.ess, (self.rhat**2 - 1) / (self.limit**2 - 1))


def worst_entries(run: Run, is_thorough: bool) -> list[Worst]:
    """Each moving parameter's worst R-hat and ESS. Unless thorough, few entries are ranked."""
    names, compared = list(run), sum(run[name].stored.shape[2] for name in run)
    parts = [(slowest if is_thorough else _suspects)(run[name].stored) for name in names]
    found = diagnostics.mixing(torch.cat([part.cpu().double() for part in parts], 2), compared)
    worst = []
    columns = (column.split([part.shape[2] for part in parts]) for column in found)
    for name, draws, ess, rhat, limit in zip(names, parts, *columns, strict=True):
        if not ess.isnan().all():
            at, least = (
                (rhat - limit).nan_to_num(-math.inf).argmax(),
                ess.nan_to_num(math.inf).min(),
            )
            worst.append(
                Worst(name, float(least), float(rhat[at]), float(limit[at]), draws[:, :, at])
            )
    return worst


def _suspects(stored: Tensor) -> Tensor:
    """The few entries whose chains differ most, thinned, since ranking all would take long."""
    chains, draws, entries = stored.shape
    thinned = stored[:, :: max(draws // max(_DRAWS // chains, 64), 1)]
    if entries <= _ENTRIES:
        return thinned
    scores = diagnostics.plain_rhat(diagnostics.split(thinned.permute(2, 0, 1)))
    return thinned[:, :, scores.nan_to_num(0.0).topk(_ENTRIES).indices]


def complaints(
    run: Run,
    remedies: Remedies,
    energies: Callable[[], Tensor | None],
    worst: list[Worst] | None = None,
    least_ess: float = MIN_ESS,
    may_stand_still: bool = False,
) -> list[str]:
    """The run's convergence warnings, a few sentences each.

    Args:
        energies: Gives each chain's last U, if that is known.
        may_stand_still: Whether a sound chain may give one value, as for a rare event's indicator.
    """
    stored = [run[name].stored for name in run]
    if stored[0].shape[1] < 4:
        return ["Fewer than 4 draws a chain cannot be checked: take more."]
    found = list(divergences(run, remedies))
    is_stuck = torch.stack([(x.amax(1) == x.amin(1)).all(1) for x in stored]).all(0)
    if not all(end.isfinite().all() for x in stored for end in (x.amax(1), x.amin(1))):
        found.append(f"Some draws are not finite, so no statistic is valid: {remedies.infinite}.")
    elif is_stuck.any() and not may_stand_still:
        found.append(
            f"{int(is_stuck.sum())} of {len(is_stuck)} chains never moved, so R-hat and ESS mean "
            f"nothing: {remedies.stuck}."
        )
    elif poor := [w for w in worst or worst_entries(run, False) if w.shortfall(least_ess) > 1]:
        entry = max(poor, key=lambda w: (w.rhat > w.limit, w.shortfall(least_ess)))
        sign = f"The ESS of {entry.name} is {entry.ess:.0f}, below {least_ess:.0f}"
        if entry.rhat > entry.limit:
            sign = f"R-hat of {entry.name} is {entry.rhat:.3f}, above {entry.limit:.3f}"
        cause = _modes(run, entry, remedies, energies) or _wall(run, remedies)
        if cause is None:
            form = None if found else funnel(run)  # the divergences have said it
            cause = f"The chains mix slowly: {remedies.slow}.{f' {form}' if form else ''}"
        found.append(f"{sign}. {cause}")
        if (cut := run.stats.get("reached_max_treedepth")) is not None and cut.float().mean() > 0.2:
            found.append(f"{cut.float().mean():.0%} of the paths reached max_depth: raise it.")
    if run.acceptance_rate is not None and (rate := run.acceptance_rate.mean()) < 0.1:
        found.append(f"The acceptance rate is only {rate:.3f}: {remedies.stuck}.")
    if "log_weight" in run.stats and not found:
        least = min(float(run[name].ess.nan_to_num(math.inf).min()) for name in run)
        if least < least_ess:
            found.append(
                f"With the weights the ESS is only {least:.0f}: run longer, or lower zeta."
            )
    if run.round_trips == 0:
        found.append("No replica made a round trip: take more draws, or change replicas.")
    return found


def _memory(draws: Tensor) -> Tensor:
    """Each chain's autocorrelation over a tenth or a twentieth of its length."""
    own = (draws := draws.cpu().double()) - draws.mean(1, keepdim=True)
    lags = (max(own.shape[1] // parts, 1) for parts in (10, 20))
    return sum((own[:, lag:] * own[:, :-lag]).sum(1) for lag in lags) / own.square().sum(1) / 2


def lies_in_modes(entry: Worst) -> bool:
    """Whether a gap separates the chains, although most of them mix well on their own.

    One slow direction of a single mode also sets chains apart, but their draws still overlap.
    """
    means, width = entry.draws.mean(1).sort().values, entry.draws.std(1).median()
    has_gap = bool((means.diff() > _LEAST_GAP * width).any())
    return entry.rhat > entry.limit and has_gap and bool(_memory(entry.draws).nanmedian() < 0.15)


def are_far_apart(draws: Tensor) -> bool:
    """Whether, in some entry, mixing chains are ten standard deviations apart."""
    gaps = (draws.mean(1).var(0, correction=0) / draws.var(1).mean(0)).nan_to_num(0.0, 0.0)
    return bool(gaps.max() > 100 and _memory(draws[:, :, gaps.argmax()]).nanmedian() < 0.15)


def _modes(
    run: Run, entry: Worst, remedies: Remedies, energies: Callable[[], Tensor | None]
) -> str | None:
    # Chains that stick in the neck of a funnel lie apart too, with no second mode.
    if not lies_in_modes(entry) or diverges_in_one_region(run):
        return None
    if (energy := energies()) is not None and energy.shape == entry.draws.shape[:1]:
        widths = torch.cat([run[name].stored.std(1) for name in run], 1)
        low = negligible(widths.log().sum(1) - energy, 2 * widths.shape[1])
        # A chain that is still wandering has not shown how wide its mode is.
        if low.any() and not any((_memory(run[name].stored[low]) > 0.5).any() for name in run):
            return (
                f"The chains {low.nonzero()[:8, 0].tolist()} are stranded in a mode of negligible "
                f"mass, and distort every statistic: {remedies.stranded}."
            )
    return (
        "The chains sit in different modes, and the share of the draws in each mode reflects the "
        f"starting points and not its probability: {remedies.modes}."
    )


def _wall(run: Run, remedies: Remedies) -> str | None:
    if run.nonfinite_proposals is None:
        return None
    hits = run.nonfinite_proposals.sum() - (0 if run.divergences is None else run.divergences.sum())
    if (share := float(hits) / run[next(iter(run))].stored.shape[:2].numel()) < 0.05:
        return None
    return (
        f"{min(share, 1):.0%} of the proposals hit a wall, that is, a boundary past which U is "
        f"not finite, which forces small steps: {remedies.wall}."
    )
