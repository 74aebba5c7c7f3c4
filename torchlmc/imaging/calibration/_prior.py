"""Estimating the prior's scale and form on a part of the image, for all its tiles to share."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..chains import QUIET, recovering
from ..forward import Window
from ..model import Model, Trait, rounded
from ..problem import Problem, busiest_piece, is_surveyed_whole
from ._scale import tune_scale
from ._selection import Choice, choose_prior

_TRIAL_SIZES = (20, 44, 44), (32, 64, 64)  # The second is used for a much larger stack.

OnSteps = Callable[[int, int], None]  # is told the steps just taken, and the values in each


def with_scale(
    problem: Problem, seed: int, is_tiled: bool, on_steps: OnSteps, draws: int | None = None
) -> Problem:
    """Estimate the scale by SAPG. For a small, untiled image the run's warm-up does that.

    Args:
        draws: The draws of a short run. They shorten the estimate, to match older checkpoints.
    """
    pixels = problem.term.read
    if problem.is_blank or problem.scale or (is_surveyed_whole(pixels.shape) and not is_tiled):
        return problem
    windows = problem.term.forward.pieces(pixels.survey().windows, pixels.whole)
    if windows == [pixels.whole] and not is_tiled:
        return problem

    def tune(model: Model) -> None:
        size = model.observation.y.numel()
        tune_scale(model, None, seed, draws, callback=lambda *_: on_steps(1, size), **QUIET)

    _, model = recovering(lambda: problem.model(*windows), tune)
    return replace(problem, scale=rounded(model.scale))


def with_form(problem: Problem, seed: int, on_steps: OnSteps) -> Problem:
    """Choose the prior's form and scale by trial runs."""
    if not problem.has_forms:
        return problem

    def choose(model: Model) -> Choice:
        return choose_prior(model, seed, lambda n: on_steps(n, model.observation.y.numel()))

    piece = _trial_piece(problem)
    choice, _ = recovering(lambda: problem.model(piece), choose)
    return replace(problem, form=choice.form, scale=choice.scale)


def _trial_piece(problem: Problem) -> Window:
    pixels = problem.term.read
    if problem.term.forward.halo() is None:
        return pixels.whole
    is_large = math.prod(pixels.shape) > 8 * math.prod(_TRIAL_SIZES[1])
    piece = busiest_piece(pixels.survey(), _TRIAL_SIZES[is_large])
    return (pixels.whole[0], *piece[1:]) if Trait.HAZE in problem.term.forward.traits else piece
