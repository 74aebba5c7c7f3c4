"""The fit of an operator's parameters, and of the noise and the prior's scale of indirect data.

It takes a few short runs of the problem's own chain. Each starts from the previous run's mean with
a lower noise level, and this annealing also warms up the chain. After each run, the prior's scale
is set from the contrast of the mean, and the parameters take one step of Fisher scoring.
The noise variance follows MacKay's (1992) fixed point for the marginal likelihood: the mean's sum
of squared residuals, divided by the residual degrees of freedom.
"""

import functools
import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..chains import ImageChain, cooled_draws, recovering
from ..forward import Operator
from ..model import Model, Trait, rounded
from ..model.noise import Gaussian
from ..problem import Fitted, Notes, Problem
from ._prior import OnSteps
from ._scoring import Scoring

_FIRST_NOISE, _MOST_FALL = 0.05, 3.0  # of the data's spread; in each round
_LEAST_NOISE = 1e-3  # of the data's spread; the prior's own error is larger
_STEPS, _EVERY = 120, 4  # in a round; between draws
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 10  # Parameters may take twice as many.
_ALIKE = 0.1  # Coils share one noise unless its log differs by more than this, beyond its error.
_SETTLED = 0.2  # in the log of the scale, which scatters by as much; the noise's is a quarter


def with_unknowns(problem: Problem, seed: int, on_steps: OnSteps) -> tuple[Problem, Notes]:
    """Fit the operator's parameters and, for indirect data, the noise, prior scale and start."""
    term, forward = problem.term, problem.term.forward
    is_encoded, scoring = Trait.ENCODED in forward.traits, Scoring(forward)
    if term.noise is None or not (is_encoded or forward.parameters):
        return problem, []
    y, given = term.read(term.read.whole), term.noise
    spread, is_open = float(y[~y.isnan()].std()), given.has_unknown_parameters
    is_annealed = type(given) is Gaussian and term.read.source.noise_map is None
    is_annealed &= is_encoded and forward.has_rough_start
    if isinstance(given, Gaussian):
        forward = forward.at(**forward.first_guesses(y))
        problem = problem.with_term(forward=forward)
    least = _LEAST_NOISE * spread if is_open else getattr(given, "sigma", 0.0)
    coils = forward.coils() if is_open else None
    coils = torch.zeros(len(y), dtype=torch.long, device="cpu") if coils is None else coils
    sigma, before = max(_FIRST_NOISE * spread * is_annealed, least), 1e-30
    for number in range(_MOST_ROUNDS * (2 if forward.parameters else 1)):
        problem = problem.with_term(noise=Gaussian(rounded(sigma)) if is_annealed else given)
        run = functools.partial(_short_run, seed=seed + number, on_steps=on_steps)
        draws, model = recovering(functools.partial(problem.model, term.read.whole), run)
        forward = scoring.stepped(forward, model, draws)
        if isinstance(forward, Operator):
            start = draws.mean(0) * model.likelihood.unit + model.likelihood.offset
            forward = replace(forward, start=start.cpu())
        problem = problem.with_term(forward=forward, errors=scoring.errors)
        last = problem.term.coil_noises.value if problem.term.coil_noises else sigma
        ratios, errors = _noise_ratios(model, draws, coils, bool(problem.term.coil_noises))
        sigmas = (last * (ratios * is_open).clamp_min(1 / _MOST_FALL)).clamp_min(least)
        sigma, each = float(sigmas.min()), Fitted(sigmas, sigmas * errors)
        problem = problem.with_term(coil_noises=each if len(sigmas) > 1 else None)
        is_settled = (
            bool(((sigmas - last).abs() <= _SETTLED / 4 * last).all()) and scoring.is_settled
        )
        is_settled &= abs(math.log(model.tau / before)) < _SETTLED
        if number + 1 >= _FEWEST_ROUNDS and is_settled:
            break
        before = model.tau
    problem = problem.with_term(noise=Gaussian(rounded(sigma)) if is_open else given)
    model = replace(problem, scale=None).model(term.read.whole)
    scale = None if model.tunes_scale else rounded(model.scale)
    typical = problem.term.coil_noises and rounded(problem.term.coil_noises.value.median())
    problem = replace(problem, scale=scale, has_forms=bool(model.prior.forms()))
    notes = _on_parameters(problem)
    if is_open and sigma < 2 * least:
        notes.append(
            "The data do not show their noise, since the scene can fit them exactly. Its sigma, "
            f"{sigma:.3g}, is only the least that is allowed; give the noise if you know it."
        )
    return problem.with_term(
        sigma=typical or float(model.likelihood.sigma)
    ) if is_encoded else problem, notes


def _on_parameters(problem: Problem) -> Notes:
    described = [f"{name} = {found}" for name, found in problem.term.fitted().items()]
    return [f"These were fitted to the data: {'; '.join(described)}."] if described else []


def _short_run(model: Model, seed: int, on_steps: OnSteps) -> Tensor:
    """Run a short chain, and return the draws of its second half."""
    model.tunes_scale = False
    chain, size = ImageChain(model, None, 1, seed, stride=_EVERY), model.observation.y.numel()
    draws = cooled_draws(chain, _STEPS, lambda steps: on_steps(steps, size))
    return torch.cat(
        [draw.clone() for draw in itertools.islice(draws, _STEPS // _EVERY // 2, None)]
    )


def _noise_ratios(
    model: Model, draws: Tensor, coils: Tensor, is_apart: bool
) -> tuple[Tensor, Tensor]:
    """The ratio of the estimated noise level to the model's, and the standard error of its log.

    Each coil gets its own ratio if the coils' noise levels clearly differ, or are already separate.
    """
    likelihood = model.likelihood

    def of_coils(squares: Tensor) -> Tensor:
        rows = squares.reshape(-1, *squares.shape[-2:]).sum((0, 2))
        return torch.bincount(coils, rows.cpu().double())

    misfit = of_coils(likelihood.residual(draws.mean(0)[None]).square())
    typical = sum(of_coils(likelihood.residual(draw[None]).square()) for draw in draws)
    count = of_coils(likelihood.kept(torch.ones_like(likelihood.data)))
    # The mean of a few draws has Monte Carlo variance, which is subtracted from its misfit.
    absorbed = (typical - misfit * len(draws)) / (len(draws) - 1)
    misfit = (misfit - absorbed / len(draws)).clamp_min(0)
    freedom = (count - absorbed).maximum(0.02 * count)
    common = (misfit.sum(0, keepdim=True) / freedom.sum()).sqrt()
    # A coil that is all masked keeps the common noise.
    own, errors = ((misfit + common**2) / (freedom + 1)).sqrt(), (2 * freedom + 2).rsqrt()
    differ = is_apart or ((own / common).log().abs() > _ALIKE + 3 * errors).any()
    return (own, errors) if differ else (common, (2 * freedom.sum(0, keepdim=True)).rsqrt())
