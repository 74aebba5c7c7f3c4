"""The noise and the prior's scale of data that are no picture, from a few short runs.

Each run starts from the last one's mean, under less noise, which also brings the chain near the
answer. The scale follows that mean's contrast. The noise follows MacKay's (1992) fixed point for
the marginal likelihood: the mean's misfit, over the number of data that the scene does not absorb.
"""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..chains import Cooling, ImageChain, recovering
from ..forward import Operator
from ..model import Model, Trait, rounded
from ..model.noise import Gaussian
from ..problem import Notes, Problem
from ._prior import OnSteps

_FIRST_NOISE, _MOST_FALL = 0.05, 3.0  # of the data's spread; in each round
_LEAST_NOISE = 1e-3  # of the data's spread; the prior's own error is larger
_STEPS, _EVERY, _ROUNDS = 120, 4, (3, 10)  # in a round; between draws; the fewest and the most
_SETTLED = 0.2  # in the log of the scale, which scatters by as much; the noise's is a quarter


def with_noise(problem: Problem, seed: int, on_steps: OnSteps) -> Problem:
    """With its noise if that was left open, its scale, and a start."""
    term, forward = problem.term, problem.term.forward
    if problem.is_blank or Trait.ENCODED not in forward.traits:
        return problem
    assert isinstance(forward, Operator)
    assert term.noise is not None
    y, given = term.read(term.read.whole), term.noise
    spread, is_open = float(y[~y.isnan()].std()), given.has_unknown_parameters
    is_annealed = type(given) is Gaussian and term.read.source.noise_map is None
    least = _LEAST_NOISE * spread if is_open else getattr(given, "sigma", 0.0)
    sigma, before = max(_FIRST_NOISE * spread, least), 1e-30
    for number in range(_ROUNDS[1]):
        problem = problem.with_term(noise=Gaussian(rounded(sigma)) if is_annealed else given)
        run = functools.partial(_short_run, seed=seed + number, on_steps=on_steps)
        (start, share), model = recovering(functools.partial(problem.model, term.read.whole), run)
        problem = problem.with_term(forward=replace(forward, start=start))
        now = sigma, model.tau
        sigma = max(sigma * max(share * is_open, 1 / _MOST_FALL), least)
        is_settled = (
            abs(math.log(sigma / now[0])) < _SETTLED / 4
            and abs(math.log(now[1] / before)) < _SETTLED
        )
        if number + 1 >= _ROUNDS[0] and is_settled:
            break
        before = now[1]
    problem = problem.with_term(noise=Gaussian(rounded(sigma)) if is_open else given)
    model = problem.model(term.read.whole)
    scale = None if model.tunes_scale else rounded(model.scale)
    problem = replace(problem, scale=scale, has_forms=bool(model.prior.forms()))
    return problem.with_term(sigma=float(model.likelihood.sigma))


def notes_on_noise(planned: Problem, calibrated: Problem) -> Notes:
    """Says so if the noise fell to its floor, as it does when the scene can absorb all of it."""
    term = planned.term
    is_open = term.noise is not None and term.noise.has_unknown_parameters
    if not is_open or Trait.ENCODED not in term.forward.traits:
        return []
    y, sigma = term.read(term.read.whole), calibrated.term.sigma
    if not sigma < 2 * _LEAST_NOISE * float(y[~y.isnan()].std()):
        return []
    return [
        "The data do not show their noise, since the scene can fit them exactly. Its sigma, "
        f"{sigma:.3g}, is only the least that is allowed; give the noise if you know it."
    ]


def _short_run(model: Model, seed: int, on_steps: OnSteps) -> tuple[Tensor, float]:
    """The mean scene in the data's units, and the noise that it implies over the model's."""
    model.tunes_scale = False
    chain, likelihood = ImageChain(model, None, 1, seed, stride=_EVERY), model.likelihood
    cooling, total, squares = Cooling(chain, _STEPS), torch.zeros_like(chain.states()[0]), []
    for step in range(1, 1 + _STEPS // _EVERY):
        chain.step()
        cooling.update(step)
        on_steps(_EVERY, model.observation.y.numel())
        if 2 * step > _STEPS // _EVERY:
            total += chain.states()[0]
            squares.append(likelihood.residual(chain.states()[0]).square().sum())
    chain.require_stable()
    mean, keep = total / len(squares), model.observation.keep
    misfit, count = (
        float(likelihood.residual(mean).square().sum()),
        likelihood.data.numel() if keep is None else int(keep.sum()),
    )
    # The mean of so few draws keeps a part of their scatter.
    absorbed = (float(torch.stack(squares).mean()) - misfit) * len(squares) / (len(squares) - 1)
    misfit -= absorbed / len(squares)
    share = (max(misfit, 0) / max(count - absorbed, 0.02 * count)) ** 0.5
    return (mean[0] * likelihood.unit + likelihood.offset).cpu(), share
