"""The posterior of a scene: a likelihood and a prior, with the steps that suit them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ... import _checks
from ._likelihood import Likelihood
from ._observation import Observation
from ._steps import Steps
from ._traits import Trait
from .priors import Prior, Split


class Model:
    """A likelihood and a prior in the chain's units.

    Attributes:
        scale: The prior's scale.
        tunes_scale: Whether that is only a first guess, for the warm-up to improve.
        tuning_prior: The prior under which that is done.
        split: Gives the prior's parts at a scale, for the samplers that take a prox; or None.

    Args:
        form: An index into the prior's `forms`, to take one of those.
    """

    split: Callable[[float], Split] | None = None

    def __init__(
        self,
        observation: Observation,
        likelihood: Likelihood,
        prior: Prior,
        scale: float | None = None,
        form: int | None = None,
    ) -> None:
        self.observation, self.likelihood = observation, likelihood
        suited = prior.suited_to(observation, likelihood)
        self.prior = suited if form is None else suited.forms()[form]
        self.tuning_prior = self.prior.for_tuning()
        for held in (held for held in vars(prior).values() if isinstance(held, nn.Module)):
            if (
                own := next(held.parameters(), observation.y).device
            ).type != observation.y.device.type:
                raise ValueError(
                    f"the prior's network is on {own}, and the image on {observation.y.device}; "
                    f"pass device={str(own)!r}, or move the network"
                )
        self.coordinates = self.prior.coordinates(observation, likelihood)
        self.steps = Steps(observation, likelihood)
        self.tunes_scale = scale is None and self.prior.tunes_scale
        self.scale = self.prior.first_scale(observation, likelihood) if scale is None else scale

    @property
    def traits(self) -> Trait:
        """The traits that decide which checks apply."""
        return self.observation.traits | self.likelihood.traits | self.prior.traits

    @property
    def tau(self) -> float:
        """The prior's weight, in the units of y."""
        return self.prior.tau(self.scale, self.likelihood)

    def add_prior(self, out: Tensor, x: Tensor, prior: Prior) -> Tensor:
        """Add to `out` the gradient of a prior at the model's scale."""
        if x.ndim == self.observation.dims + 1:
            return prior.add_gradient(out, x, self.scale)
        return prior.add_to_channels(out, x, self.scale)


def optional(name: str, value: Any) -> float | None:
    """A positive number, or None."""
    return None if value is None else float(_checks.positive(name, value))
