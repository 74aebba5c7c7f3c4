"""A mode so narrow that the step which suits the other chains cannot move one that is in it."""

from collections.abc import Iterator

from .._run import Run
from ._remedies import Remedies

_GAP = 5.0  # in U; down a funnel's neck, chains lie at every height


def spike(run: Run, remedies: Remedies) -> Iterator[str]:
    """Whether some chains are held far below any U that the rest have met."""
    heights, is_held = run.stats["lp"], run.stats["acceptance_rate"].mean(1) < 0.01
    if is_held.any() and not is_held.all():
        is_deep = is_held & (heights.amin(1) > heights[~is_held].max() + _GAP)
        if is_deep.any():
            yield (
                f"The chains {is_deep.nonzero()[:8, 0].tolist()} are held in a narrow mode, a "
                f"spike whose share of the mass the draws do not show: {remedies.modes}."
            )
