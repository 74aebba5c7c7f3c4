"""From the names of priors and noises in the front doors' arguments to their models."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ... import _checks
from ...prox import Prox
from ..estimation import DefaultPrior, LearnedPrior, estimate_sigma
from ..model import Likelihood, Model, Observation, Prior, optional
from ..model.noise import Counts, Quadratic
from ..model.priors import (
    Denoising,
    EnvelopeVariation,
    MinimaxConcaveVariation,
    Points,
    TotalVariation,
)

PRIORS: dict[str, Callable[[], Prior]] = {
    "learned": DefaultPrior.load,
    "tv": TotalVariation,
    "points": Points,
}
_NONCONVEX = {"mc-tv": MinimaxConcaveVariation, "me-tv": EnvelopeVariation}
PAPER_PRIORS = ("tv", *_NONCONVEX)
NOISES: dict[str, Callable[[Observation, Any], Likelihood]] = {  # of `deconvolve`
    "gaussian": lambda seen, sigma: Quadratic(seen, sigma or estimate_sigma(seen.with_gaps())),
    "poisson": Counts,
}


def named_prior(prior: Any) -> Prior:
    """The prior that `restore` was given."""
    if isinstance(prior, Prior):
        return prior
    is_file = isinstance(prior, str) and prior not in PRIORS and Path(prior).is_file()
    if is_file or isinstance(prior, os.PathLike):
        return LearnedPrior.load(prior)
    if not isinstance(prior, str):
        raise TypeError(f"prior must be one of {list(PRIORS)} or a Prior, not {prior!r:.80}")
    if prior not in PRIORS:
        raise ValueError(
            f"prior must be one of {', '.join(map(repr, PRIORS))} or a file from fit-prior, and "
            f"there is no file {prior!r}"
        )
    return PRIORS[prior]()


def paper_prior(
    prior: Any, gamma: float | None, isotropic: bool, denoiser_sigma: float | None
) -> Callable[[Likelihood], Prior]:
    """What builds the prior that `deconvolve` was given. A setting that it would ignore raises."""
    if callable(prior):
        if gamma is not None or not isotropic:
            raise ValueError("gamma and isotropic belong to the TV priors; drop them")
        if isinstance(prior, Prox):
            raise TypeError(
                f"prior must be one of {PAPER_PRIORS} or a denoiser, not the prox {prior}"
            )
        return lambda units: Denoising(prior, denoiser_sigma or units.sigma, units)
    _checks.choice("prior", prior, PAPER_PRIORS)
    if denoiser_sigma is not None:
        raise ValueError(f"denoiser_sigma={denoiser_sigma} needs a denoiser as the prior")
    if prior in _NONCONVEX:
        return lambda units: _NONCONVEX[prior](isotropic, gamma and gamma / units.unit)
    if gamma is not None:
        raise ValueError(f"gamma={gamma} belongs to the priors mc-tv and me-tv; drop it")
    return lambda _: TotalVariation(isotropic)


def paper_model(
    seen: Observation,
    noise: str,
    sigma: float | None,
    prior: Any,
    tau: float | None,
    gamma: float | None,
    isotropic: bool,
    denoiser_sigma: float | None = None,
) -> Model:
    """The model that the arguments of `deconvolve` describe."""
    sigma, tau, gamma = optional("sigma", sigma), optional("tau", tau), optional("gamma", gamma)
    build = paper_prior(prior, gamma, isotropic, optional("denoiser_sigma", denoiser_sigma))
    likelihood = NOISES[_checks.choice("noise", noise, NOISES)](seen, sigma)
    term = build(likelihood)
    return Model(seen, likelihood, term, tau and tau / term.tau(1.0, likelihood))
