"""Choosing a prior's form and scale by the deviance information criterion (DIC).

The DIC (Spiegelhalter, Best, Carlin and van der Linde, 2002) estimates how well the posterior mean
would predict a second exposure. It ranks priors as held-out photons do, but holds none back, and
so serves any noise model.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..chains import ImageChain, cooled_draws
from ..model import Model

TRIAL_STEPS = 100
_EVERY = 4  # steps between the draws of a trial
_DAMPING = 0.08  # of a step; higher than a run's, so that a trial soon reaches its temperature
_SCALE_STEP, _MOST_UP, _MOST_DOWN = 2.0, 2, 5
# A change must lower the DIC by this fraction of the effective number of parameters. A stronger
# prior gains about as much from an empty background alone, which says nothing about the structures.
# It was chosen on simulated spheres.
_CLEAR_GAIN = 0.2


class Choice(NamedTuple):
    """An index into the prior's `forms`, and a scale."""

    form: int
    scale: float


class _Score(NamedTuple):
    dic: float
    parameters: float


def choose_prior(model: Model, seed: int, on_steps: Callable[[int], None]) -> Choice:
    """Try each form, then scales by factors of two while the DIC falls, then the forms again.

    All trials share their start and their noise, so that their differences are the priors'.
    """
    forms = model.prior.forms()

    def chain_for(choice: Choice, start: Tensor | None) -> ImageChain:
        trial = Model(model.observation, model.likelihood, forms[choice.form], choice.scale)
        trial.steps.shortening = model.steps.shortening
        return ImageChain(trial, start, 1, seed, stride=_EVERY)

    @functools.cache
    def score(choice: Choice) -> _Score:
        return _score(chain_for(choice, start), on_steps)

    def is_better(new: Choice, old: Choice) -> bool:
        return score(new).dic < score(old).dic - _CLEAR_GAIN * score(old).parameters

    def best_form(usual: Choice) -> Choice:
        others = (Choice(form, usual.scale) for form in range(len(forms)) if form != usual.form)
        return next((other for other in others if is_better(other, usual)), usual)

    *_, (start,) = cooled_draws(chain_for(Choice(0, model.scale), None), TRIAL_STEPS, on_steps)
    first = best = best_form(Choice(0, model.scale))
    directions = ((1 / _SCALE_STEP, _MOST_DOWN), (_SCALE_STEP, _MOST_UP))
    for factor, most in directions if model.prior.searches_scale else ():
        for _ in range(most):
            if not is_better(choice := Choice(best.form, best.scale * factor), best):
                break
            best = choice
        if best != first:
            return best_form(best)
        if score(choice).dic < score(best).dic:  # The DIC then rises in the other direction.
            break
    return best


def _score(chain: ImageChain, on_steps: Callable[[int], None]) -> _Score:
    chain.set_friction(_DAMPING / chain.sampler.param_groups[0]["lr"])
    likelihood, draws = chain.model.likelihood, TRIAL_STEPS // _EVERY
    total, deviances = torch.zeros_like(chain.states()[0]), []
    for draw in range(draws):
        chain.step()
        on_steps(_EVERY)
        if draw >= 0.4 * draws:
            total += chain.states()[0]
            deviances.append(likelihood.deviance(chain.states()[0]))
    typical = float(torch.stack(deviances).mean())
    parameters = typical - float(likelihood.deviance(total / len(deviances)))
    return _Score(typical + parameters if math.isfinite(typical) else math.inf, parameters)
