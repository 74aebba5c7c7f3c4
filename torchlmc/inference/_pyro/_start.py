"""The initial value of a latent site: in the bulk of its prior, or a draw from it."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from ... import _deterministic

_DRAWS = 63
_PLAUSIBLE = 2.0  # nats a value below the median's density


def centre(law: Any, bijection: Transform) -> Tensor:
    """An unconstrained value: 0 where the prior allows it, and elsewhere the prior's median.

    The median of a few draws from a vague prior lies far out, where the likelihood overflows.
    """
    try:
        draws = bijection.inv(law.sample((_DRAWS,)))
    except NotImplementedError:  # an improper prior
        return torch.zeros(bijection.inverse_shape(law.batch_shape + law.event_shape))
    median = _deterministic.median(draws, 0, skips_nan=True)
    zero, events = torch.zeros_like(median), median.ndim - len(law.batch_shape)

    def log_density(free: Tensor) -> Tensor:
        jacobian = bijection.log_abs_det_jacobian(free, value := bijection(free))
        return law.log_prob(value) + jacobian.reshape(*law.batch_shape, -1).sum(-1)

    try:
        loss = log_density(median) - log_density(zero)
    except ValueError:  # one of them has rounded onto a bound
        return zero
    is_far = loss > _PLAUSIBLE * median.shape[median.ndim - events :].numel()
    return median.where(is_far.reshape(is_far.shape + (1,) * events) & median.isfinite(), zero)


def anywhere(law: Any, bijection: Transform) -> Tensor:
    """An unconstrained draw; from an improper prior, one of any size up to 1,000."""
    try:
        return bijection.inv(law.sample())
    except NotImplementedError:
        shape = bijection.inverse_shape(law.batch_shape + law.event_shape)
        return torch.randn(shape) * 1000 ** torch.rand(())
