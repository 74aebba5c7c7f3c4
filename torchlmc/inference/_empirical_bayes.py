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
from .running import BoundPotential, Chain, first_value, progress_bar

_WARMUP, _FIRST_ROUND, _MOST_STEPS = 20, 100, 25_500
_LARGEST_GAIN = 0.5
# Effective draws of the unknowns in a round: enough to end on, and enough to lower the gain.
_SETTLED_ESS, _AMPLE_ESS = 12, 40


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

    The method is SAPG, with Newton's scaling in the place of a step size. The sampler's parameters
    are integrated out, and are left at a draw, ready for `sample`. An unadjusted sampler's bias
    passes into the estimate, so halve its lr and smoothing, and see whether the answer moves. A
    `ConvergenceWarning` says if the parameters have not settled.

    Args:
        sampler: Any sampler at temperature 1 that takes no minibatches. Several chains are copies
            of one problem, and lower the Monte Carlo error.
        potential: As for `sample`. It must have every term that depends on `parameters`,
            normalisers included, such as `y.numel() * sigma.log()` for a noise level. A prox of the
            sampler that is a weighted norm, such as `L1` or `TV`, adds its own.
        parameters: The tensors to fit, which need `requires_grad=True`. The cost grows with the
            number of their values, so this is for tens of them at most.
        steps: How many the fit takes. `None` goes on until it has settled, up to 25,500. The
            standard errors then take a quarter as many again for each value.
        progress: Show a progress bar.

    Returns:
        The `Estimates`: their `values`, standard `errors` and `history`.

    Raises:
        DivergenceError: U stopped being finite. The parameters are put back.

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
        energy = JointEnergy(sampler, potential, unknowns, chains)
        chain = Chain(sampler, BoundPotential(sampler, potential or (lambda *_: start)), chains)
        with progress_bar(desc="empirical Bayes", unit="step", disable=not progress) as bar:
            ascent, sampler.driven = Ascent(chain, energy, bar.update), True
            try:
                estimate, errors, doubt = _fit(ascent, steps)
            except BaseException:
                energy.move_to(ascent.history[0])
                raise
            finally:
                sampler.driven = False
                ascent.restore_steps()
                if isinstance(sampler, Metropolis):
                    sampler.forget_cache()
    if doubt:
        warnings.warn(
            f"The parameters have not settled after {len(ascent.history) - 1} steps: {doubt}. Call "
            "again, which goes on from here, with more steps or a sampler that mixes faster.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Estimates(*map(energy.split, (estimate, errors, torch.stack(ascent.history))))


def _fit(ascent: Ascent, steps: int | None) -> tuple[Tensor, Tensor, str]:
    """The estimate, its standard errors, and any reason to doubt it."""
    if isinstance(ascent.chain.sampler, Metropolis):
        ascent.chain.sampler.forget_cache()
    for _ in range(_WARMUP):  # A start such as x = y would say that there is no blur and no noise.
        ascent.advance()
    gain, settled_rounds = _LARGEST_GAIN, 0
    for length in _rounds(steps or _MOST_STEPS):
        trace = ascent.ascend(length, gain)
        ess = float(diagnostics.ess_bulk(trace[None]).nan_to_num(0.0).min())
        gain = min(gain * _AMPLE_ESS / max(ess, 1), _LARGEST_GAIN)
        settled_rounds = settled_rounds + 1 if ess >= _SETTLED_ESS else 0
        if steps is None and settled_rounds == 2:
            break
    estimate, scatter = trace.mean(0), diagnostics.mcse(trace[None]).nan_to_num(0.0)
    information, gradient = ascent.slope_about(estimate, max(len(trace) // 4, 15))
    root, is_flat = torch.linalg.cholesky_ex(information)
    if is_flat or not information.isfinite().all():
        doubt = "the marginal likelihood shows no maximum there, so the data may not determine them"
        return estimate, torch.full_like(estimate, math.inf), doubt
    covariance = torch.cholesky_inverse(root)
    errors = (covariance.diagonal() + scatter**2).sqrt()
    if ess >= _SETTLED_ESS:
        return estimate, errors, ""
    # A slow drift matters only if it is not small beside the errors.
    remaining = torch.maximum((covariance @ gradient).abs(), trace.amax(0) - trace.amin(0)) / errors
    doubt = f"they are still moving by {remaining.max():.2g} of their standard errors"
    return estimate, errors, doubt if remaining.max() > 1 else ""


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
