"""Whether a run can be trusted. Each complaint names what was seen, its cause and the remedy."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import diagnostics
from ._run import Run
from .tuning import negligible

MIN_ESS = 400
MOST_DIVERGENT = 0.001  # of the paths
_ENTRIES = 4
_DRAWS = 8192  # over all chains: far more than MIN_ESS, and quick to rank
_COARSE = 0.5  # a step between floats, as a share of what U or a parameter varies by


class Remedies(NamedTuple):
    """What the caller's user can do about each cause."""

    slow: str
    stuck: str
    modes: str
    stranded: str
    divergent: str
    wall: str
    infinite: str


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
    """For each parameter that moved. Unless it is thorough, only suspect entries are ranked."""
    names, compared = list(run), sum(run[name].stored.shape[2] for name in run)
    parts = [run[name].stored if is_thorough else _suspects(run[name].stored) for name in names]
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
) -> list[str]:
    """What is wrong with a run, a few sentences each.

    Args:
        energies: Gives each chain's last U, if that is known.
    """
    stored = [run[name].stored for name in run]
    if stored[0].shape[1] < 4:
        return ["Fewer than 4 draws a chain cannot be checked: take more."]
    found = list(_divergences(run, remedies))
    is_stuck = torch.stack([(rows == rows[:, :1]).flatten(1).all(1) for rows in stored]).all(0)
    if not all(rows.isfinite().all() for rows in stored):
        found.append(f"Some draws are not finite, so no statistic holds: {remedies.infinite}.")
    elif is_stuck.any():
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
        found.append(f"{sign}. {cause or f'The chains mix slowly: {remedies.slow}.'}")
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


def lies_in_modes(entry: Worst) -> bool:
    """Whether the chains lie apart, though most have forgotten their own past many times over."""
    own = entry.draws.double() - entry.draws.double().mean(1, keepdim=True)
    lags = (max(own.shape[1] // parts, 1) for parts in (10, 20))
    memory = sum((own[:, lag:] * own[:, :-lag]).sum(1) for lag in lags) / own.square().sum(1) / 2
    apart = max(entry.rhat, float(diagnostics.plain_rhat(diagnostics.split(entry.draws[None]))))
    return entry.rhat > entry.limit and apart > 1.15 and bool(memory.nanmedian() < 0.15)


def _modes(
    run: Run, entry: Worst, remedies: Remedies, energies: Callable[[], Tensor | None]
) -> str | None:
    if not lies_in_modes(entry):
        return None
    if (energy := energies()) is not None and energy.shape == entry.draws.shape[:1]:
        widths = torch.cat([run[name].stored.std(1) for name in run], 1)
        if (low := negligible(widths.log().sum(1) - energy, 2 * widths.shape[1])).any():
            return (
                f"The chains {low.nonzero()[:8, 0].tolist()} are stranded in a mode of negligible "
                f"mass, and distort every statistic: {remedies.stranded}."
            )
    return (
        "The chains sit in different modes, whose shares of the draws reflect the starts and not "
        f"their masses: {remedies.modes}."
    )


def _wall(run: Run, remedies: Remedies) -> str | None:
    if run.nonfinite_proposals is None:
        return None
    hits = run.nonfinite_proposals.sum() - (0 if run.divergences is None else run.divergences.sum())
    if (share := float(hits) / run[next(iter(run))].stored.shape[:2].numel()) < 0.05:
        return None
    return (
        f"{min(share, 1):.0%} of the proposals hit a wall, past which U is not finite, and that "
        f"keeps the steps short: {remedies.wall}."
    )


def divergent_share(run: Run) -> float:
    """Of the recorded steps; 0 if there are so few that they may be chance."""
    if "diverging" in run.stats:
        count = int(run.stats["diverging"].sum())
    else:
        count = 0 if run.divergences is None else int(run.divergences.sum())
    return count / run[next(iter(run))].stored.shape[:2].numel() if count > 2 else 0.0


def _divergences(run: Run, remedies: Remedies) -> Iterator[str]:
    if (share := divergent_share(run)) > MOST_DIVERGENT:
        yield (
            f"{min(share, 1):.1%} of the paths diverged{_whereabouts(run)}. U curves too sharply "
            "there for the step, as in the neck of a funnel, so that region is missed and the "
            "draws are biased. Reparameterise a hierarchy in its non-centred form, or "
            f"{remedies.divergent}."
        )


def _whereabouts(run: Run) -> str:
    """The entry that sets the starts of the divergent paths furthest apart from the other draws."""
    if "diverging" not in run.stats:
        return ""
    diverged, found = run.stats["diverging"].flatten(), []
    for name in run:
        draws = run[name].stored.flatten(0, 1)
        typical = draws[diverged].median(0).values
        ranks = ((draws < typical).float() + (draws <= typical)).mean(0) / 2
        at = int((ranks - 0.5).abs().argmax())
        index = ",".join(map(str, np.unravel_index(at, run[name].event)))
        found.append(
            (abs(ranks[at] - 0.5), f"{name}[{index}]" if index else name, ranks[at], typical[at])
        )
    shift, label, rank, value = max(found, key=lambda row: row[0])
    side = "low" if rank < 0.5 else "high"
    return f", mostly where {label} is {side}, about {value:.3g}" if shift > 0.2 else ""


def rounding(run: Run, energy: float, eps: float) -> Iterator[str]:
    """Whether floats are too coarse for U, given over the temperature, or for a parameter."""
    if energy * eps > _COARSE and math.isfinite(energy):
        yield (
            f"U is about {energy:.1e}, which its precision rounds by up to {energy * eps:.2g}, so "
            "the Metropolis test is wrong. Compute U in float64, or leave out its constant part."
        )
    for name in run:
        mean, std = run[name].mean, run[name].std
        if ((std > 0) & (mean.abs() * torch.finfo(mean.dtype).eps > _COARSE * std)).any():
            yield (
                f"{name} varies by little more than the rounding of {mean.dtype}: use float64, or "
                "sample its offset from a typical value."
            )
