"""`empirical_bayes`: fit a model's unknowns by maximum marginal likelihood."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks, _precision
from .._errors import ConvergenceWarning
from ..samplers import Metropolis, Sampler, count_chains
from . import diagnostics
from .marginal import Ascent, JointEnergy
from .running import BoundPotential, Chain, first_value, progress_bar, zero_for_each_chain

_FIRST_ROUND, _MOST_STEPS = 100, 25_600
_LARGEST_GAIN = 0.5
# The ESS of the unknowns in a round that is needed to stop, and to lower the gain. A random walk,
# which has not converged, reaches the first by chance in one round out of 300.
_SETTLED_ESS, _AMPLE_ESS = 20, 50
_MOST_SMOOTHED = 0.25
_PRECISION = 0.005  # If the relative Monte Carlo error is larger, one more round is run.


class Estimates(NamedTuple):
    """What `empirical_bayes` found. Each list has a tensor for each parameter, in their order.

    Args:
        values: The estimates.
        errors: Their standard errors, which include the Monte Carlo error. They are infinite if
            the marginal likelihood has no maximum there.
        history: The start, and then the values after each step, along a first axis.

    Example:
        >>> import torch, torchlmc
        >>> found = torchlmc.inference.Estimates([torch.tensor(2.0)], [torch.tensor(0.5)], [])
        >>> print(f"{found.values[0]} +- {found.errors[0]}")
        2.0 +- 0.5
    """

    values: list[Tensor]
    errors: list[Tensor]
    history: list[Tensor]


def empirical_bayes(
    sampler: Sampler,
    potential: Callable[..., Tensor] | None,
    parameters: Iterable[Tensor],
    *,
    steps: int | None = None,
    progress: bool = True,
) -> Estimates:
    """Move `parameters`, in place, to the maximum of the marginal likelihood.

    The method is SAPG, with Newton scaling instead of a step size. The sampler's parameters are
    integrated out, and are left at a draw, ready for `sample`. An unadjusted sampler's bias passes
    into the estimate, so halve its lr and smoothing, and check whether the estimate changes. A
    `ConvergenceWarning` says if the parameters have not settled.

    Args:
        sampler: Any sampler at temperature 1 that takes no minibatches. Several chains are copies
            of one problem, and lower the Monte Carlo error.
        potential: As for `sample`. It must have every term that depends on `parameters`,
            normalisers included, such as `y.numel() * sigma.log()` for the noise of real data. A
            prox of the sampler that is a weighted norm, such as `L1`, adds its own normaliser.
        parameters: The tensors to fit, which need `requires_grad=True`. The cost grows with the
            number of their values, so this is for tens of them at most.
        steps: The number of steps of the fit. `None` continues until the estimates converge, up to
            25,600 steps. The standard errors then need up to half as many extra steps for each
            value.
        progress: Show a progress bar.

    Returns:
        The `Estimates`: their `values`, standard `errors` and `history`.

    Raises:
        DivergenceError: U stopped being finite. The parameters are restored to their initial
            values.

    Example:
        >>> import torch, torchlmc
        >>> _ = torch.manual_seed(0)
        >>> y = torch.distributions.Laplace(0.0, 1 / 0.2).sample([4000]) + torch.randn(4000)
        >>> weight, x = torch.tensor(10.0, requires_grad=True), y.clone().requires_grad_()
        >>> sampler = torchlmc.MYULA([x], 0.2, prox=torchlmc.prox.L1(weight), smoothing=0.4, seed=0)
        >>> def potential(x):
        ...     return (x - y).square().sum() / 2
        >>> found = torchlmc.empirical_bayes(sampler, potential, [weight], progress=False)
        >>> print(f"{weight:.1f} +- {found.errors[0]:.3f}")
        0.2 +- 0.003
    """
    unknowns = _checked(sampler, parameters)
    steps = None if steps is None else _checks.count("steps", steps, minimum=20)
    potential = _precision.as_caller(potential)
    with _precision.full():
        start = first_value(sampler, potential, must_be_finite=True)
        chains = count_chains(start, sampler.live_params())
        if (implied := zero_for_each_chain(sampler).numel()) > (chains or 1):
            raise ValueError(
                f"the data term shows {implied} chains, but the potential gives one value; return "
                "one for each chain, so that each has its own normaliser"
            )
        energy = JointEnergy(sampler, potential, unknowns, chains)
        chain = Chain(sampler, BoundPotential(sampler, potential or (lambda *_: start)), chains)
        with progress_bar(desc="empirical Bayes", unit="step", disable=not progress) as bar:
            ascent, sampler.driven = Ascent(chain, energy, bar.update), True
            try:
                estimate, errors, doubts = _fit(ascent, steps)
            except BaseException:
                energy.move_to(ascent.history[0])
                raise
            finally:
                sampler.driven = False
                ascent.restore_steps()
                if isinstance(sampler, Metropolis):
                    sampler.forget_cache()
    if doubts:
        warnings.warn(" ".join(doubts), ConvergenceWarning, stacklevel=2)
    return Estimates(*map(energy.split, (estimate, errors, torch.stack(ascent.history))))


def _fit(ascent: Ascent, steps: int | None) -> tuple[Tensor, Tensor, list[str]]:
    """The estimate, its standard errors, and any reasons to doubt it."""
    gain, ess = _LARGEST_GAIN, 0.0
    for length in _rounds(steps or _MOST_STEPS):
        trace, was_settled = ascent.ascend(length, gain), ess >= _SETTLED_ESS
        estimate, scatter = trace.mean(0), diagnostics.mcse(trace[None]).nan_to_num(0.0)
        ess = float((diagnostics.ess_bulk(trace[None]) * (scatter > 0)).nan_to_num(0.0).min())
        gain = min(gain * _AMPLE_ESS / max(ess, 1), _LARGEST_GAIN)
        is_precise = was_settled or (scatter < _PRECISION * estimate.abs()).all()
        if steps is None and ess >= _SETTLED_ESS and is_precise:
            break
    information = ascent.information(estimate, max(len(trace) // 4, 30))
    root, is_flat = torch.linalg.cholesky_ex(information)
    errors, doubts = torch.full_like(estimate, math.inf), []
    if is_flat or not information.isfinite().all():
        doubts.append(
            "The marginal likelihood shows no maximum at the final values of the parameters: "
            "start elsewhere, or add a prior on them to the potential if the data do not "
            "determine them."
        )
    else:
        errors = (torch.cholesky_inverse(root).diagonal() + scatter**2).sqrt()
    if ess < _SETTLED_ESS:
        doubts.append(
            f"The parameters have not settled: the last {len(trace)} steps give them an ESS of "
            f"{ess:.0f}, below {_SETTLED_ESS}. Call again, which continues from these values, "
            "with more steps or a sampler that mixes faster."
        )
    if (share := ascent.energy.smoothed_share()) > _MOST_SMOOTHED:
        doubts.append(
            f"The sampler's smoothing takes {share:.0%} off the prox's value at this weight, so "
            "the estimate depends on the smoothing and not on the data: lower smoothing."
        )
    return estimate, errors, doubts


def _rounds(steps: int) -> list[int]:
    """Lengths that double, so that the last round, which is averaged, is half of the steps."""
    half = steps // 2
    return [steps - half, half] if half < 1.5 * _FIRST_ROUND else [*_rounds(steps - half), half]


def _checked(sampler: Any, parameters: Any) -> list[Tensor]:
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be a torchlmc sampler, not {type(sampler).__name__}")
    heat = (torch.as_tensor(group["temperature"]) for group in sampler.param_groups)
    if "num_data" in sampler.defaults or any((temperature != 1).any() for temperature in heat):
        raise ValueError(
            "the marginal likelihood needs draws of the posterior itself: take a sampler at "
            "temperature 1 that has no num_data, such as MYULA or MALA"
        )
    unknowns = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    for index, p in enumerate(unknowns):
        if not (isinstance(p, Tensor) and p.is_floating_point() and p.requires_grad and p.is_leaf):
            raise TypeError(
                f"parameters[{index}] must be a real tensor that was made with requires_grad=True, "
                f"not {p!r:.80}"
            )
        if p in {*sampler.all_params(), *unknowns[:index]}:
            raise ValueError(f"parameters[{index}] is sampled or listed already; give it once")
    if not unknowns:
        raise ValueError("parameters is empty; list the tensors to fit")
    return unknowns
