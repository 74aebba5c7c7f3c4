"""Divergent transitions, and where they start."""

from collections.abc import Iterator

import numpy as np

from .._run import Run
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
