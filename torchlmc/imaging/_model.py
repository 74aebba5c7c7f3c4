"""The posterior of a scene: a likelihood and a prior, from the user's arguments."""

from typing import Any

from .. import _checks
from . import _priors
from ._likelihoods import LIKELIHOODS, Likelihood
from ._observation import Observation
from ._priors import Denoising, Prior, Variation
from ._steps import Steps


def optional(name: str, value: Any) -> float | None:
    """A positive number, or None."""
    return None if value is None else float(_checks.positive(name, value))


class Model:
    """A likelihood and a prior in the chain's units.

    Attributes:
        estimates_tau: Whether the prior's weight is only a first guess.
    """

    def __init__(
        self,
        seen: Observation,
        noise: str,
        sigma: float | None,
        prior: Any,
        tau: float | None,
        gamma: float | None,
        isotropic: bool,
        denoiser_sigma: float | None = None,
    ) -> None:
        sigma, tau, gamma = optional("sigma", sigma), optional("tau", tau), optional("gamma", gamma)
        level = optional("denoiser_sigma", denoiser_sigma)
        _priors.check(prior, gamma, isotropic, level)
        kind = LIKELIHOODS[_checks.choice("noise", noise, LIKELIHOODS)]
        self.likelihood: Likelihood = kind(seen, sigma)
        self.steps = Steps(seen, noise == "gaussian")
        self.estimates_tau = tau is None and not callable(prior)
        unit = self.likelihood.unit
        if callable(prior):
            level = level or self.likelihood.sigma
            self.prior: Prior = Denoising(prior, level, tau or 1.0, self.likelihood)
        else:
            weight = self._first_tau(seen) if tau is None else tau * unit
            self.prior = Variation(prior, weight, gamma and gamma / unit, isotropic)

    def _first_tau(self, seen: Observation) -> float:
        scene = self.likelihood.to_chain(seen.guess())
        variation = float(scene.diff().abs_().mean().nan_to_num())
        if not (seen.y != seen.y.reshape(-1)[0]).any():
            raise ValueError("the image is constant, so tau cannot be estimated; pass tau")
        return 0.3 / max(variation, self.likelihood.sigma / self.likelihood.unit, 1.0)

    @property
    def tau(self) -> float:
        """The prior's weight, in the units of y."""
        scaled = isinstance(self.prior, Variation)
        return self.prior.tau / self.likelihood.unit if scaled else self.prior.tau
