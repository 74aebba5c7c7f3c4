"""A coarse deconvolution of a whole widefield stack, for its background and each tile's haze."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..forward import Widefield
from ..model import Trait, richardson_lucy, rounded
from ..problem import Problem, Term

_LEAST_STEP, _MOST_NODES = 4, 128**2  # of the coarse grid, within a plane


class RoughFit(NamedTuple):
    """A coarse deconvolution, in the stack's units.

    `misfit` is the blocks' mean Pearson chi-square. `share` is the rms residual in excess of the
    noise, as a fraction of the rms signal.
    """

    scene: Tensor
    background: float
    misfit: float
    share: float


class BinnedStack:
    """The means of blocks of `step` pixels within planes."""

    def __init__(self, term: Term) -> None:
        depth, *plane = term.read.shape
        self.step = max(_LEAST_STEP, math.ceil(math.sqrt(math.prod(plane) / _MOST_NODES)))
        planes = (term.read((slice(z, z + 1), *term.read.whole[1:])) for z in range(depth))
        means = torch.cat([_block_means(values.float(), self.step) for values in planes])
        assert term.noise is not None
        self._known, self._unit = ~means.isnan(), term.sigma
        self._darkest = float(means[self._known].min())
        self._floor = min(
            getattr(term.noise, "offset", math.inf), self._darkest - term.sigma / self.step
        )
        # An offset that was only measured may lie far below the true one.
        self._has_background = bool(term.curve and term.curve.was_fitted) or not hasattr(
            term.noise, "offset"
        )
        self._counts = (means - self._floor).nan_to_num_(0) / self._unit
        self._errors = term.noise.spread(means.nan_to_num(self._darkest)) / self._unit / self.step

    def fit(self, forward: Widefield, steps: int) -> RoughFit:
        """By Richardson and Lucy's iteration, with the background as one more unknown."""
        counts, known = self._counts, self._known
        blur = forward.coarse(counts.shape, self.step)
        seen = blur.adjoint(known.float())

        def rate(unknowns: Tensor) -> Tensor:
            return blur(unknowns[:-1].view_as(seen)).add_(unknowns[-1]).clamp_min_(1e-3)

        def gradient(unknowns: Tensor) -> Tensor:
            slope = (1 - counts / rate(unknowns)) * known
            return torch.cat(
                (blur.adjoint(slope).flatten(), slope.sum()[None] * self._has_background)
            )

        weight = torch.cat((seen.clamp_min(0.02 * seen.max()).flatten(), known.sum()[None]))
        start = torch.full_like(weight, float(counts.mean()))
        start[-1] = counts[known].min() if self._has_background else 1e-2
        found = richardson_lucy(gradient, start, weight, steps)
        misfit = float(((counts - rate(found)) / self._errors)[known].square().mean())
        excess = ((counts - rate(found)).square() - self._errors.square())[known].sum().clamp_min(0)
        share = float(excess / (counts - found[-1])[known].square().sum().clamp_min(1e-9)) ** 0.5
        background = min(self._floor + float(found[-1]) * self._unit, self._darkest)
        return RoughFit(
            found[:-1].view_as(seen) * self._unit, rounded(background, 5), misfit, share
        )


def with_surroundings(problem: Problem) -> Problem:
    """A widefield problem with its `rough` scene and its background."""
    forward = problem.term.forward
    if problem.is_blank or Trait.HAZE not in forward.traits:
        return problem
    assert isinstance(forward, Widefield)
    stack = BinnedStack(problem.term)
    rough, background, *_ = stack.fit(forward, 100)
    problem = replace(problem, scene=replace(problem.scene, background=background))
    return problem.with_term(forward=replace(forward, rough=rough, step=stack.step))


def _block_means(values: Tensor, step: int) -> Tensor:
    """NaN where a block has no pixel."""
    sums, counts = (
        functional.avg_pool2d(part, step, ceil_mode=True)
        for part in (values.nan_to_num(0), values.isfinite().float())
    )
    return sums / counts
