"""A short run on a piece of an image, to see whether its model fits at all."""

from ..calibration import OnSteps
from ..checks import PsfCheck, ResidualCheck
from ..problem import Problem, Tile, busiest_piece
from ._stopping import DEFAULT_PRECISION
from ._tile import Policy, sample_tile

_SIDE, _DRAWS = 128, 30  # a misfit shows as soon as the warm-up is over


def fits(problem: Problem, seed: int, on_steps: OnSteps) -> bool:
    """Whether the checks of the residual and the PSF pass."""
    window = busiest_piece(problem.term.read.survey(), (_SIDE, _SIDE))
    tile, policy = Tile(window, window, (0, 0)), Policy(_DRAWS, DEFAULT_PRECISION, 1, seed, 0)
    result = sample_tile(problem, tile, policy, on_steps=lambda _, n, __: on_steps(n, _SIDE**2))
    names = PsfCheck.name, ResidualCheck.name
    return all(passed for name, passed, _ in result.get("checks", ()) if name in names)
