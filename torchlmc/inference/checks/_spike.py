"""Detecting a mode so narrow that a chain in it cannot move at the other chains' step size."""

from collections.abc import Iterator

from .._run import Run
from ._remedies import Remedies

_GAP = 5.0  # The gap in U that marks a spike. In the neck of a funnel, U varies with no gap.


def _held(run: Run) -> list[int]:
    heights, is_held = run.stats["lp"], run.stats["acceptance_rate"].mean(1) < 0.01
    if is_held.all():
        return []
    return (is_held & (heights.amin(1) > heights[~is_held].max() + _GAP)).nonzero()[:, 0].tolist()


def has_spike(run: Run) -> bool:
    """Whether some chains are stuck at a U far below any that the others have reached."""
    return bool(_held(run))


def spike(run: Run, remedies: Remedies) -> Iterator[str]:
    """A complaint, if so."""
    if held := _held(run):
        yield (
            f"The chains {held[:8]} are held in a narrow mode, a spike, and the draws do not show "
            f"how much probability it has: {remedies.modes}."
        )
