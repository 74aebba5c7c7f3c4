"""From the arguments of `deconvolve` and `map_estimate` to the paper's model."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ...linops import BOUNDARIES, Blur, LinearOperator
from ...prox import Prox
from ..estimation import estimate_sigma
from ..forward import observation_through
from ..io import MAX_VALUES
from ..model import Likelihood, Model, Observation, Prior, chosen_device, optional
from ..model.noise import Counts, Quadratic
from ..model.priors import Denoising, EnvelopeVariation, MinimaxConcaveVariation, TotalVariation
from ..model.psf import normalised

_NONCONVEX = {"mc-tv": MinimaxConcaveVariation, "me-tv": EnvelopeVariation}
PAPER_PRIORS = ("tv", *_NONCONVEX)
NOISES: dict[str, Callable[[Observation, Any], Likelihood]] = {
    "gaussian": lambda data, sigma: Quadratic(data, sigma or estimate_sigma(data.with_gaps())),
    "poisson": Counts,
}


def observe(
    y: Any, psf: Any, boundary: str, mask: Any, nan_as_missing: bool, device: Any
) -> Observation:
    """The observation that the arguments of `deconvolve` describe."""
    hidden = torch.from_numpy(y.mask.copy()) if np.ma.is_masked(y) else None
    y = _checks.real_tensor("y", np.ma.getdata(y) if np.ma.isMaskedArray(y) else y).detach()
    _checks.choice("boundary", boundary, BOUNDARIES)
    if not isinstance(psf, LinearOperator):
        psf = Blur(normalised(psf), boundary)
    elif boundary not in ("valid", getattr(psf, "boundary", None)):
        raise ValueError(f"boundary={boundary!r} is for a kernel; build it into the operator")
    if not 0 < y.numel() <= MAX_VALUES or (isinstance(psf, Blur) and y.ndim not in (2, 3)):
        raise ValueError(
            f"y must be (H, W) or (C, H, W) with 1 to {MAX_VALUES:,} values, not {tuple(y.shape)}"
        )
    y = y.to(chosen_device(device, y.device), torch.promote_types(y.dtype, torch.float32))
    if isinstance(psf, Blur):
        if y.ndim == 3 and y.shape[2] <= 4 < y.shape[0]:
            raise ValueError(
                f"y of shape {tuple(y.shape)} seems to have its channels last; "
                "move them first, to (C, H, W)"
            )
        psf.check_input(y)
    return observation_through(psf, y, keep=_observed(y, mask, nan_as_missing, hidden))


def _observed(y: Tensor, mask: Any, nan_as_missing: bool, hidden: Tensor | None) -> Tensor | None:
    missing = y.isnan() if nan_as_missing else torch.zeros_like(y, dtype=torch.bool)
    if hidden is not None:
        missing |= hidden.to(y.device)
    if mask is not None:
        marked = _checks.real_tensor("mask", mask).to(y.device) != 0
        if marked.shape[-2:] != y.shape[-2:]:
            raise ValueError(f"mask must have the size of y, {tuple(y.shape)}, not {marked.shape}")
        if marked.shape != y.shape:  # one mask for all channels
            marked = marked.reshape(-1, *y.shape[-2:]).any(0).expand(y.shape)
        missing |= marked
        if 0.5 < (share := int(marked.sum()) / y.numel()) < 1:
            warnings.warn(
                f"the mask drops {share:.0%} of the pixels; it should be nonzero on the bad ones",
                stacklevel=4,
            )
    remedy = "mask it, or for NaN pass nan_as_missing=True (--nan-as-missing)"
    _checks.finite("the image", y.masked_fill(missing, 0), remedy)
    if missing.all():
        raise ValueError("every pixel is masked or NaN; a mask should be nonzero on the bad ones")
    return ~missing if missing.any() else None


def paper_prior(
    prior: Any, gamma: float | None, isotropic: bool, denoiser_sigma: float | None
) -> Callable[[Likelihood], Prior]:
    """A factory of `deconvolve`'s prior. It raises an error for a setting that would be ignored."""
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
    observation: Observation,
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
    likelihood = NOISES[_checks.choice("noise", noise, NOISES)](observation, sigma)
    term = build(likelihood)
    model = Model(observation, likelihood, term, tau and tau / term.tau(1.0, likelihood))
    if isinstance(term, TotalVariation):  # plain TV mixes fastest, and has a marginal likelihood
        model.tuning_prior, model.split = TotalVariation(isotropic), term.split
    return model
