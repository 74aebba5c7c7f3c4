"""Divergent transitions, and where they start."""

from collections.abc import Iterator

import torch

from ... import _deterministic
from .._run import Run
from ._funnel import funnel, label
from ._remedies import Remedies

MOST_DIVERGENT = 0.001  # of the paths


def divergent_share(run: Run) -> float:
    """The share of divergent transitions; 0 if there are so few that they may be chance."""
    if "diverging" in run.stats:
        count = int(run.stats["diverging"].sum())
    else:
        count = 0 if run.divergences is None else int(run.divergences.sum())
    return count / run[next(iter(run))].stored.shape[:2].numel() if count > 2 else 0.0


def divergences(run: Run, remedies: Remedies) -> Iterator[str]:
    """A complaint, if there are too many."""
    if (share := divergent_share(run)) > MOST_DIVERGENT:
        remedy = remedies.divergent
        advice = f"{form} Or {remedy}" if (form := funnel(run)) else remedy[0].upper() + remedy[1:]
        yield (
            f"{min(share, 1):.1%} of the paths diverged{_whereabouts(run)}. U curves too sharply "
            f"there for the step, so that region is missed and the draws are biased. {advice}."
        )


def diverges_in_one_region(run: Run) -> bool:
    """Whether too many paths diverge, and start from a region that can be named."""
    return divergent_share(run) > MOST_DIVERGENT and bool(_whereabouts(run))


def _whereabouts(run: Run) -> str:
    """Name the entry that best separates the starts of divergent paths from the other draws."""
    if "diverging" not in run.stats:
        return ""
    diverged, found = run.stats["diverging"], []
    for name in (name for name in run if run[name].event.numel()):
        draws = run[name].stored
        typical = _deterministic.median(draws[diverged], 0)
        counts = [(own < typical).sum(0) + (own <= typical).sum(0) for own in draws]
        ranks = torch.stack(counts).sum(0) / (2 * diverged.numel())
        at = int((ranks - 0.5).abs().argmax())
        found.append((abs(ranks[at] - 0.5), label(run, name, at), ranks[at], typical[at]))
    shift, entry, rank, value = max(found, key=lambda row: row[0])
    side = "low" if rank < 0.5 else "high"
    return f", mostly where {entry} is {side}, about {value:.3g}" if shift > 0.2 else ""
