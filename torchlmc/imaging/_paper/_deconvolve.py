"""`deconvolve`: the posterior under the paper's model, with any of its samplers."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ... import _checks, _distributed, _precision
from ..._errors import ConvergenceWarning, DivergenceError
from ...inference import check_ranks, describe
from .._compat import MigratingCheckpoint
from .._posterior import Posterior
from .._preparation import responds_alike, response
from ..calibration import default_warmup
from ..chains import ImageChain
from ..planning import observe, paper_model
from ..run import ChainRun, Sampled, require_memory


@_precision.no_grad_or_autocast()
def deconvolve(
    y: Any,
    psf: Any,
    *,
    sigma: float | None = None,
    tau: float | None = None,
    prior: str | Callable[..., Tensor] = "tv",
    sampler: str = "klmc",
    boundary: str = "valid",
    draws: int = 2000,
    warmup: int | None = None,
    init: Any = None,
    chains: int = 1,
    seed: int = 0,
    device: torch.device | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    noise: str = "gaussian",
    mask: Any = None,
    nan_as_missing: bool = False,
    gamma: float | None = None,
    isotropic: bool = True,
    denoiser_sigma: float | None = None,
    lr: float | None = None,
    dual_lr: float | None = None,
    checkpoint_every: float = 30.0,
    callback: Callable[[int, Tensor], Any] | None = None,
) -> Posterior:
    """Sample the scenes x that explain y = psf * x + noise, and return their statistics.

    This is the model of section 6.4 of the paper. For real measurements, use `restore`.

    Everything is in the units of y, and `None` means estimate it or choose it. Memory does not
    grow with the draws. Under a process group every rank runs `chains` chains, from the seed plus
    its rank, and gets the pooled result.

    Args:
        y: A tensor or array, (H, W) or (C, H, W). Channels share sigma and tau.
        psf: A kernel, which is normalised to sum to 1, or any `linops.LinearOperator`.
        sigma: The standard deviation of Gaussian noise; see `estimate_sigma`.
        tau: The prior's weight. It is estimated in warm-up, by maximum marginal likelihood under
            the TV prior. For a denoiser it is 1 unless given.
        prior: `"tv"`, `"mc-tv"`, `"me-tv"`, or a denoiser. A denoiser is called on
            (chains, C, H, W), with `denoiser_sigma` too if it takes a second argument.
        sampler: `"klmc"`, `"myula"`, `"ulpda"`, `"skrock"` or `"ula"`.
        boundary: As for `linops.Blur`. `"valid"` lets the scene extend beyond the image.
        draws: The number of steps of each chain to average over.
        warmup: The number of initial steps to discard.
        init: The image or the grey level to start from; an estimate from y if `None`.
        chains, seed: The number of independent chains, and the seed of their noise.
        device: Where to compute, and where the results are; y's device if `None`.
        checkpoint, checkpoint_every, progress: As for `sample`.
        noise: `"gaussian"`, or `"poisson"` for photon counts, which keeps the scene non-negative.
        mask: Nonzero on the pixels to ignore, such as dead or saturated ones.
        nan_as_missing: Ignore NaN pixels, instead of refusing them.
        gamma: The smoothing of the concave part of MC-TV and ME-TV; 4.5 / tau if `None`.
        isotropic: `False` makes the convex part of the prior the anisotropic TV.
        denoiser_sigma: The noise level that the denoiser removes; sigma if `None`.
        lr, dual_lr: The sampler's step sizes; derived from sigma and tau if `None`.
        callback: Called after every step with its number and the first chain's image.

    Returns:
        A `Posterior`.

    Raises:
        DivergenceError: A chain stopped being finite.
        MemoryError: The run would not fit in memory.

    Example:
        >>> from torchlmc import imaging, linops
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> post = imaging.deconvolve(y, linops.box_kernel(5), draws=500, progress=False)
        >>> imaging.psnr(post.mean, truth) > imaging.psnr(y, truth) + 3
        True
    """
    counts = {
        "draws": _checks.count("draws", draws),
        "chains": _checks.count("chains", chains),
        "seed": _checks.count("seed", seed, minimum=0),
    }
    observation = observe(y, psf, boundary, mask, nan_as_missing, device)
    require_memory(observation, chains, sampler, is_simple=noise == "gaussian" and prior == "tv")
    model = paper_model(observation, noise, sigma, prior, tau, gamma, isotropic, denoiser_sigma)
    seed += _distributed.rank()
    check_ranks(seed, (tuple(observation.shape), draws, chains))
    start = model.likelihood.to_chain(observation.start(init))
    chain = ImageChain(model, start, chains, seed, sampler, lr, dual_lr)
    del start
    warmup = default_warmup(chain) if warmup is None else _checks.count("warmup", warmup, 0)
    if prior == "mc-tv" and sampler in ("klmc", "skrock"):
        warnings.warn(
            f"MC-TV stops growing at differences of gamma, so a sampler that mixes as fast as "
            f"{sampler} may drift into noise that the blur hides; if so, raise gamma",
            stacklevel=3,
        )
    settings = counts | {
        "warmup": warmup,
        "sampler": sampler,
        "noise": noise,
        "prior": model.prior.name,
        "boundary": getattr(observation.operator, "boundary", None),
        "sigma_estimated": sigma is None,
        "tau_estimated": model.tunes_scale,
        "missing_values": 0 if observation.keep is None else int((~observation.keep).sum()),
        "isotropic": bool(isotropic),
    }
    optional = {"gamma": gamma, "denoiser_sigma": denoiser_sigma, "lr": lr, "dual_lr": dual_lr}
    settings |= {name: float(value) for name, value in optional.items() if value is not None}
    file = None
    if checkpoint is not None:
        # Identify the run by its raw inputs, since derived values round differently across
        # machines.
        inputs = {"y": y, "mask": mask, "psf": psf, "init": init, "sigma": sigma, "tau": tau}
        inputs["denoiser"] = prior if isinstance(prior, nn.Module) else None
        described = {name: _described(name, value) for name, value in inputs.items()}
        file = MigratingCheckpoint(checkpoint, settings | described, checkpoint_every)
        now = response(observation.operator, observation.y)
        if file.load() and not responds_alike(file.extras.get("response", now), now):
            raise file.refusal("was made with a different operator")
        file.extras = {"response": now}

    def as_posterior(found: Sampled) -> Posterior:
        arrays: dict[str, Any] = found.arrays
        return Posterior(
            **arrays,
            sigma=model.likelihood.sigma,
            tau=found.tau,
            block_std=found.block_std,
            diagnostics=found.findings.numbers(),
            judgements=found.findings.judgements(),
            settings=settings | {"ranks": _distributed.world_size()},
        )

    callback = _precision.as_caller(callback)
    try:
        found = ChainRun(chain, draws, warmup).sample(file, callback, progress=progress)
    except DivergenceError as error:
        error.results = error.results and as_posterior(error.results)
        raise
    posterior = as_posterior(found)
    if not posterior.converged:
        warnings.warn(posterior.verdict.splitlines()[0], ConvergenceWarning, stacklevel=3)
    return posterior


def _described(name: str, value: Any) -> Any:
    if value is None or isinstance(value, nn.Module):
        return describe(value)
    tensor = _checks.real_tensor(name, value)
    return describe(tensor) if tensor.ndim else float(tensor)
