"""Estimates or checks each channel's PSF, on the channel's most detailed frame."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch.nn import functional

from ..calibration import OnSteps, Settled, compared_blur, found_blur, is_as_blurred, refined_lens
from ..model import Trait
from ..planning import Given, Options, channels, named_errors, plan
from ..problem import Notes, Problem, spread_over

Planned = list[tuple[Problem, Notes]]


def plan_with_psfs(
    given: Given, options: Options, triples: list[list[int]], seed: int, on_steps: OnSteps
) -> Planned:
    """Call `plan`, estimating unknown PSFs from the image and checking given ones against it.

    The colours in each RGB triple share the green channel's PSF, unless their blur differs.
    """
    greens = {given.problems[n]: given.problems[triple[1]] for triple in triples for n in triple}

    @functools.cache
    def first(problem: Problem) -> Problem | None:
        is_constant = problem.term.read.survey().is_constant
        return None if is_constant else plan(replace(given, problems=[problem]), options)[0][0]

    @functools.cache
    def found(problem: Problem) -> Settled:
        if (own := first(problem)) is None:
            return {}, []
        green = greens.get(problem, problem)
        if green is not problem and (other := first(green)) and is_as_blurred(own, other):
            return found(green)
        with named_errors(problem.term.read):
            return found_blur(own, seed, on_steps)

    def compared(problem: Problem) -> Settled:
        if problem.is_blank:
            return {}, []
        if Trait.HAZE in problem.term.forward.traits:
            return refined_lens(problem, on_steps)
        return compared_blur(problem, seed, on_steps)

    problems, notes = zip(
        *_settled([(p, []) for p in given.problems], Trait.BLIND, found), strict=True
    )
    planned = plan(replace(given, problems=list(problems)), options)
    planned = [(one, first + own) for (one, own), first in zip(planned, notes, strict=True)]
    return _settled(planned, Trait.DOUBTED, compared)


def _settled(planned: Planned, needs: Trait, settle: Callable[[Problem], Settled]) -> Planned:
    """Apply the changes from `settle` to each channel whose forward model has the trait `needs`."""
    problems, planned = [problem for problem, _ in planned], list(planned)
    for frames in channels(problems):
        if needs in problems[frames[0]].term.forward.traits:
            some = spread_over(frames)
            best = max(some, key=lambda at: _detail(problems[at])) if some[1:] else some[0]
            changes, notes = settle(problems[best])
            for at in frames:
                planned[at] = (
                    problems[at].with_term(**changes),
                    planned[at][1] + (notes if at == best else []),
                )
    return planned


def _detail(problem: Problem) -> float:
    """The mean squared difference between adjacent blocks of 2 by 2 pixels."""
    blocks = functional.avg_pool2d(problem.term.read.survey().sample.double(), 2, ceil_mode=True)
    return float(np.nan_to_num(blocks.diff().square().nanmean()))
