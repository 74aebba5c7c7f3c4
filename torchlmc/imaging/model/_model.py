"""The posterior of a scene: a likelihood and a prior, with the steps that suit them."""

from typing import Any

from torch import Tensor, nn

from ... import _checks
from ._likelihood import Likelihood
from ._observation import Observation
from ._steps import Steps
from .priors import Prior


class Model:
    """A likelihood and a prior in the chain's units.

    Attributes:
        scale: The prior's.
        tunes_scale: Whether that is only a first guess, for the warm-up to improve.
    """

    def __init__(
        self, seen: Observation, likelihood: Likelihood, prior: Prior, scale: float | None = None
    ) -> None:
        self.seen, self.likelihood, self.prior = (
            seen,
            likelihood,
            prior.suited_to(seen, likelihood),
        )
        for held in (held for held in vars(prior).values() if isinstance(held, nn.Module)):
            if (own := next(held.parameters(), seen.y).device).type != seen.y.device.type:
                raise ValueError(
                    f"the prior's network is on {own}, and the image on {seen.y.device}; pass "
                    f"device={str(own)!r}, or move the network"
                )
        self.coordinates = self.prior.coordinates(seen, likelihood)
        self.steps = Steps(seen, likelihood)
        self.tunes_scale = scale is None and self.prior.tunes_scale
        self.scale = self.prior.first_scale(seen, likelihood) if scale is None else scale

    @property
    def tau(self) -> float:
        """The prior's weight, in the units of y."""
        return self.prior.tau(self.scale, self.likelihood)

    def add_prior(self, out: Tensor, x: Tensor, prior: Prior) -> Tensor:
        """Add to `out` the gradient of a prior at the model's scale."""
        if x.ndim == self.seen.dims + 1:
            return prior.add_gradient(out, x, self.scale)
        return prior.add_to_channels(out, x, self.scale)


def optional(name: str, value: Any) -> float | None:
    """A positive number, or None."""
    return None if value is None else float(_checks.positive(name, value))
