"""Priors, such as sparse Dirichlets, with mass closer to a bound than floats can represent.

A component of Dirichlet(0.01) is below 1e-38 in four draws out of ten. Its logarithm is an ordinary
number, so the site is sampled in unconstrained form, and its density is computed from that.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions
from torch.nn import functional

from ._sites import Site


class Placed(NamedTuple):
    """A site's value, with its log density and the log Jacobian of its usual bijection."""

    value: Tensor
    log_prob: Tensor
    log_jacobian: Tensor


def _unwrapped(law: Any) -> Any:
    while type(law).__name__ in ("Independent", "ExpandedDistribution"):
        law = law.base_dist
    return law


def _concentration(law: Any) -> Tensor:
    if isinstance(law, distributions.Beta):
        return torch.stack((law.concentration1, law.concentration0), -1)
    return law.concentration


def is_sparse(site: Site) -> bool:
    """Whether a concentration is below 1, or depends on other sites and so may become so."""
    law = _unwrapped(site["fn"])
    kinds = distributions.Dirichlet, distributions.Beta, distributions.Gamma
    # A subclass that overrides the density keeps its own, and a masked site is handled by the other
    # rules.
    if site["mask"] is not None or not any(type(law).log_prob is kind.log_prob for kind in kinds):
        return False
    concentration = _concentration(law)
    return concentration.requires_grad or bool((concentration < 1).any())


def placed(wrapped: Any, free: Tensor) -> Placed:
    """The site at an unconstrained value."""
    law, limits = _unwrapped(wrapped), torch.finfo(free.dtype)
    concentration = _concentration(law)
    if isinstance(law, distributions.Gamma):
        normaliser = concentration * law.rate.log() - concentration.lgamma()
        log_value = log_jacobian = free
        log_prob = (concentration - 1) * free - law.rate * free.exp() + normaliser
    else:
        is_beta = isinstance(law, distributions.Beta)
        logs = _log_shares(free[..., None] if is_beta else free)
        normaliser = concentration.sum(-1).lgamma() - concentration.lgamma().sum(-1)
        log_value, log_jacobian = logs[..., 0] if is_beta else logs, logs.sum(-1)
        log_prob = ((concentration - 1) * logs).sum(-1) + normaliser
    # The rest of the model may divide by the value or take its log, and needs a finite gradient.
    value = log_value.exp().clamp_min(limits.tiny**0.5)
    if isinstance(law, distributions.Beta):
        value = value.clamp_max(1 - limits.eps)
    for _ in range(len(wrapped.event_shape) - len(law.event_shape)):
        log_prob, log_jacobian = log_prob.sum(-1), log_jacobian.sum(-1)
    return Placed(value, log_prob, log_jacobian)


def _log_shares(free: Tensor) -> Tensor:
    """The log of torch's stick-breaking transform, in which zeros give equal shares."""
    logits = free - torch.arange(free.shape[-1], 0, -1, device=free.device).to(free).log()
    taken, left = functional.logsigmoid(logits), functional.logsigmoid(-logits).cumsum(-1)
    return functional.pad(taken, (0, 1)) + functional.pad(left, (1, 0))
