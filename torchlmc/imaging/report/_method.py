"""A paragraph on the method of one run of `restore`, for a paper's methods section."""

import importlib.metadata

import torch
from torch import Tensor

from ._shown import Shown

_LIKELIHOODS = {
    "Gaussian": "a Gaussian likelihood",
    "Transmission": "a Poisson likelihood under the Beer-Lambert law",
    "Camera": "a Poisson-Gaussian likelihood in the shifted Poisson approximation",
}
_SOURCES = {
    "optics": " computed by vectorial diffraction",
    "stars": " fitted to the image's point sources",
    "image": " estimated by marginal likelihood",
}
_SCALED = "whose scale was estimated from the data"
_PRIORS = {
    "learned": f"a field-of-experts prior (Roth and Black, 2009), {_SCALED}",
    "tv": "a total variation prior, whose scale maximised the marginal likelihood (SAPG; Vidal et "
    "al., 2020)",
    "denoiser": "a plug-and-play prior from a denoiser (Laumont et al., 2022)",
    "points": "a sparse prior for point sources over a smooth sky",
}


def method(post: Shown) -> str:
    """Describe the method of `docs/method.md`, with this run's own settings."""
    settings, failed = post.settings, [name for name, passed, _ in post.checks if not passed]
    light = " in linear light, from sRGB codes," if settings["transfer"] == "srgb" else ""
    widths = " or ".join(dict.fromkeys(_widths(psf["after"]) for psf in post.psfs))
    blur = f"a shift-invariant PSF with standard deviations of {widths} pixels"
    if any("grid" in psf for psf in post.psfs):
        blur = f"a PSF interpolated across the field, with standard deviations from {widths} pixels"
    sources = dict.fromkeys(_SOURCES.get(psf.get("source", ""), "") for psf in post.psfs)
    blur = blur + " or".join(filter(None, sources)) if post.psfs else "a linear operator"
    has_error = any(psf.get("fwhm_std") for psf in post.psfs)
    given = "with the PSF's error propagated to first order, and conditional on"
    given = given if has_error else "conditional on the forward model,"
    task = "deconvolution" if post.psfs else "reconstruction"
    tiles = f", in each of {settings['tiles']} overlapping tiles" if settings["tiles"] > 1 else ""
    chains = "one chain" if settings["chains"] == 1 else f"{settings['chains']} chains"
    outcome = f"The run failed these checks: {', '.join(failed)}." if failed else _passed(post)
    return (
        f"The image was restored{light} by Bayesian {task} in {settings['space_axes']}-D "
        f"with torchlmc{_release()}. The model had {blur}, {_likelihood(post)} and "
        f"{_prior(post)}. The posterior was sampled by unadjusted kinetic Langevin dynamics "
        "(BAOAB; Leimkuhler and Matthews, 2013), "
        f"with {chains} of {'up to ' if len(post.parts) > 1 else ''}{settings['draws']} "
        f"steps after {settings['warmup']} of warm-up{tiles}. The results are the posterior mean, "
        f"standard deviation and 90% credible interval, {given} the noise's "
        f"parameters and the prior. {outcome}"
    )


def _release() -> str:
    try:
        return f" {importlib.metadata.version('torchlmc')}"
    except importlib.metadata.PackageNotFoundError:  # run from a checkout
        return ""


def _widths(kernel: Tensor) -> str:
    """The kernel's standard deviation along each axis, as text."""
    found = []
    for axis, size in enumerate(kernel.shape):
        profile = kernel.detach().cpu().double().movedim(axis, 0).reshape(size, -1).sum(1)
        weights, places = profile / profile.sum(), torch.arange(size).to(profile)
        variance = weights @ (places - weights @ places).square()
        found.append(f"{float(variance.clamp_min(0)) ** 0.5:.3g}")
    return " by ".join(found)


def _passed(post: Shown) -> str:
    return f"The run passed all of its checks: {', '.join(check[0] for check in post.checks)}."


def _likelihood(post: Shown) -> str:
    noises = list(dict.fromkeys(part["noise"] for part in post.parts))
    kinds = (
        next(
            (words for name, words in _LIKELIHOODS.items() if noise.startswith(name)),
            "a custom likelihood",
        )
        for noise in noises
    )
    numbers = noises[0] if len(noises) == 1 else "with parameters for each image"
    details = [numbers]
    details += ["gain and offset in counts, read noise in photons"] if "Camera" in numbers else []
    details += (
        ["estimated from the data"] if any(p.get("noise_was_measured") for p in post.parts) else []
    )
    details += (
        ["allowing for correlated noise"] if any("is_correlated" in p for p in post.parts) else []
    )
    return f"{' or '.join(dict.fromkeys(kinds))} ({'; '.join(details)})"


def _prior(post: Shown) -> str:
    name = post.settings["prior"]
    if chosen := dict.fromkeys(part["prior"] for part in post.parts if "prior" in part):
        return (
            f"{' or '.join(chosen)}, as chosen by the deviance information criterion "
            "(Spiegelhalter et al., 2002)"
        )
    if post.settings.get("channels") == "together":
        return _PRIORS[name].replace("prior", "prior on the three colours together", 1)
    if name == "learned" and post.settings["space_axes"] == 3:
        return "the learned prior for stacks, without trials of its form"
    return _PRIORS.get(name, f"a custom prior ({name}), {_SCALED}")
