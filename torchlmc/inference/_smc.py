"""`smc`: tempered sequential Monte Carlo, for distant modes and for a model's evidence."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .. import _distributed, _precision
from .._errors import ConvergenceWarning
from ..samplers import Metropolis, count_chains
from . import checks, running
from ._run import Marginal, Run
from .running import Driver, Recorder, first_value, named_params
from .sequential import Particles, systematic

_LEAST_PARTICLES = 16
_MOST_STAGES = 2000


@_precision.full()
def smc(
    sampler: Metropolis,
    likelihood: Callable[..., Tensor],
    prior: Callable[..., Tensor] | None,
    *,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 30.0,
    across_ranks: bool = True,
) -> Run:
    """Move particles from the prior to the posterior, and estimate the log evidence.

    It raises the likelihood to powers from 0 to 1, choosing each increase so that the weights keep
    an ESS of 90%. After each increase it resamples, tunes the sampler's step and preconditioner,
    and moves the particles until they have mixed. The result has one draw of each particle, all of
    the same weight, and `log_evidence` with its standard error, `log_evidence_error`.

    Args:
        sampler: A Metropolis sampler at temperature 1. Its parameters hold draws from the prior,
            one particle for each chain, and end up holding draws from the posterior.
        likelihood: -log p(data | parameters), called as in `sample`. Include its normalising
            constant, because the evidence depends on it.
        prior: The prior's potential, up to a constant. A sampler's prox is a part of the prior, and
            so is `PCNL`'s covariance. `None` if the prior has no other term.
        progress, checkpoint, checkpoint_every, across_ranks: As for `sample`.

    Returns:
        A `Run`.

    Raises:
        ValueError: There are under 16 particles, or they are not draws from the prior.
        RuntimeError: The power of the likelihood never reached 1.

    Example:
        >>> import torch, torchlmc
        >>> from torch.distributions import Normal
        >>> prior, datum = Normal(0.0, 1.0), Normal(2.0, 1.0)
        >>> sampler = torchlmc.MALA([prior.sample((2000,)).requires_grad_()], lr=0.5, seed=0)
        >>> potentials = (lambda x: -datum.log_prob(x), lambda x: -prior.log_prob(x))
        >>> run = torchlmc.smc(sampler, *potentials, progress=False)
        >>> abs(run.log_evidence + 2.27) < 0.1  # the log of a normal density of variance 2, at 2
        True
    """
    likelihood, prior = map(_precision.as_caller, (likelihood, prior))
    count, start = _checked(sampler, likelihood, prior)
    slips = checks.warn_of_slips(sampler, _summed(likelihood, prior), start)
    if across_ranks:
        running.check_ranks(sampler.noise.seed, [tuple(p.shape) for p in sampler.all_params()])
    with contextlib.ExitStack() as cleanup:
        file = saved = None
        if checkpoint is not None:
            both = _summed(likelihood, prior)
            opened = running.opened(
                checkpoint, checkpoint_every, sampler, both, start, {"smc": True}
            )
            file, saved = cleanup.enter_context(opened)
        sampler.forget_cache()
        watched = None if prior is None else checks.watching_refusals(prior)
        particles = Particles(sampler, checks.watching_refusals(likelihood), watched, count)
        cleanup.callback(particles.close)
        params = named_params(sampler)
        checks.check_order(list(params), likelihood)
        checks.check_order(list(params), prior)
        live = [name for name, p in params.items() if any(p is q for q in particles.params)]
        recorders = dict(zip(live, map(_Forgetful, particles.states()), strict=True))
        driver = Driver(
            particles, params, dict(recorders), particles.round_length(), checkpoint=file
        )
        driver.progress, driver.advice = progress, "check that the prior has a finite integral"
        driver.stage = lambda: f"power {particles.progress.power:.2g}"
        driver.extend = lambda: (
            particles.next_round() if particles.progress.stages < _MOST_STAGES else 0
        )
        if saved is not None:
            driver.load_state_dict(saved)
        driver.run()
    if particles.progress.power < 1:
        raise RuntimeError(
            f"after {_MOST_STAGES} stages the likelihood's power is only "
            f"{particles.progress.power:.2g}; check that the posterior has a finite integral, or "
            "narrow the prior"
        )
    with contextlib.nullcontext() if across_ranks else _distributed.alone():
        run = _result(particles, params, live)
    run.warnings = [*slips, *run.warnings, *checks.autocast(run.warnings)]
    if run.warnings:
        warnings.warn(" ".join(run.warnings), ConvergenceWarning, stacklevel=3)
    return run


class _Forgetful(Recorder):
    """A recorder that stores nothing, since the parameters hold the particles' final state."""

    def __init__(self, like: Tensor) -> None:
        super().__init__(like, 1, keep=True)

    def add(self, draws: Tensor) -> None:
        pass


def _summed(
    likelihood: Callable[..., Tensor], prior: Callable[..., Tensor] | None
) -> Callable[..., Tensor]:
    return likelihood if prior is None else lambda *params: likelihood(*params) + prior(*params)


def _checked(
    sampler: Metropolis, likelihood: Callable[..., Tensor], prior: Callable[..., Tensor] | None
) -> tuple[int, Tensor]:
    """The number of particles, and their potential."""
    if not isinstance(sampler, Metropolis):
        raise TypeError(
            f"smc needs a Metropolis sampler, such as MALA or HMC, not {type(sampler).__name__}"
        )
    if (torch.as_tensor(temperature := sampler.shared_setting("temperature")) != 1).any():
        raise ValueError(f"smc does the tempering, so temperature must be 1, not {temperature}")
    start, live = first_value(sampler, _summed(likelihood, prior), False), sampler.live_params()
    for name, potential in (("likelihood", likelihood), ("prior", prior)):
        value = start if potential is None else potential(*sampler.all_params())
        if (count := count_chains(value, live) or 1) < _LEAST_PARTICLES:
            raise ValueError(
                f"the {name} gives {count} value(s), and smc needs one for each of at least "
                f"{_LEAST_PARTICLES} particles, which lie on the parameters' first axis; try 4000"
            )
    if prior is not None and not value.isfinite().all():
        raise ValueError(
            "the prior's potential is not finite at some particle; draw the particles from "
            "the prior"
        )
    if all((p == p[:1]).all() for p in live):
        raise ValueError("the particles are all the same; start them at draws from the prior")
    return count, start


def _result(particles: Particles, params: dict[str, Tensor], live: list[str]) -> Run:
    """The `Run` of all ranks, whose islands count as those of one run."""
    progress = particles.progress
    logs = torch.stack(running.tensors_from_all(particles.log_evidences + particles.sizes.log()))
    sizes = torch.cat(running.tensors_from_all(particles.sizes)).double()
    states = [torch.cat(running.tensors_from_all(state)) for state in particles.states()]
    if len(logs) > 1:  # each rank's particles count by its evidence
        weights = logs.logsumexp(1).repeat_interleave(len(states[0]) // len(logs))
        chosen = systematic(weights, len(weights), 0.5)
        states = [state[chosen.to(state.device)] for state in states]
    marginals = (Marginal(x.shape[1:], x.reshape(len(x), 1, -1)) for x in states)
    run, shares = Run(params, dict(zip(live, marginals, strict=True))), logs.flatten().softmax(0)
    run.log_evidence = float(logs.flatten().logsumexp(0) - sizes.sum().log())
    variance = (shares - sizes / sizes.sum()).square().sum() * len(sizes) / (len(sizes) - 1)
    ranks = _distributed.from_all(progress)
    variance += sum(own.weight_variance for own in ranks) / len(ranks) ** 2
    run.log_evidence_error = math.sqrt(variance)
    run.gradient_evaluations = sum(own.calls for own in ranks) * len(particles.ancestors)
    stages = max(own.stages for own in ranks)
    run.notes = [f"{len(states[0])} particles went through {stages} temperatures."]
    if min(own.weighed_modes for own in ranks):
        run.notes.append("Jumps between the modes then settled their weights.")
    ancestors = running.tensors_from_all(particles.ancestors)
    run.warnings = checks.collapse(shares, run.log_evidence_error, ancestors, ranks)
    return run
