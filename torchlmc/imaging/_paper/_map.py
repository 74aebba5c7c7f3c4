"""The maximum a posteriori image, by the adaptive primal-dual hybrid gradient method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _checks, _precision
from ..calibration import tune_scale
from ..chains import ImageChain, last_scene
from ..planning import PAPER_PRIORS, observe, paper_model
from ..run import require_memory
from . import _observation

# These follow Goldstein, Li, Yuan, Esser and Baraniuk (2013): the initial relative change of the
# step sizes, its decay, and the ratio of the residuals that triggers a change.
_ADAPTIVITY, _DECAY, _IMBALANCE = 0.5, 0.95, 1.5
# The primal and dual residuals have different units. This weight matches the paper, which compares
# them in grey levels at its own sigma.
_DUAL_WEIGHT = _observation.SIGMA**2


class MapEstimate(NamedTuple):
    """The most probable image, with the sigma and tau that define it.

    Args:
        image: The maximum a posteriori estimate.
        sigma, tau: The noise's standard deviation and the prior's weight.

    Example:
        >>> from torchlmc import imaging, linops
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> found = imaging.map_estimate(y, linops.box_kernel(5), sigma=0.75, progress=False)
        >>> found.image.shape, found.sigma
        (torch.Size([48, 48]), 0.75)
    """

    image: Tensor
    sigma: float
    tau: float


@_precision.no_grad_or_autocast()
def map_estimate(
    y: Any,
    psf: Any,
    *,
    sigma: float | None = None,
    tau: float | None = None,
    prior: str = "tv",
    boundary: str = "valid",
    iterations: int = 1000,
    init: Any = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = True,
    mask: Any = None,
    nan_as_missing: bool = False,
    gamma: float | None = None,
    isotropic: bool = True,
    lr: float | None = None,
    dual_lr: float | None = None,
    callback: Callable[[int, Tensor], Any] | None = None,
) -> MapEstimate:
    """Minimise the potential that `deconvolve` samples, under Gaussian noise and a TV prior.

    The method is `ULPDA` at temperature 0, with the two steps traded against each other to keep
    the primal and dual residuals in balance. The result is the last of `iterations` iterates;
    under MC-TV and ME-TV it approaches a local minimum at best.

    Args:
        y, psf, sigma, tau, prior, boundary, init, device, progress: As for `deconvolve`.
        mask, nan_as_missing, gamma, isotropic, lr, dual_lr, callback: As for `deconvolve`.
        iterations: The number of primal-dual hybrid gradient iterations.
        seed: The seed of the chain that estimates tau. It has no effect if tau is given.

    Returns:
        A `MapEstimate`.

    Example:
        >>> from torchlmc import imaging, linops
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> found = imaging.map_estimate(y, linops.box_kernel(5), sigma=0.75, progress=False)
        >>> imaging.psnr(found.image, truth) > imaging.psnr(y, truth) + 3
        True
    """
    _checks.count("iterations", iterations)
    _checks.choice("prior", prior, PAPER_PRIORS)
    observation = observe(y, psf, boundary, mask, nan_as_missing, device)
    require_memory(observation, 1, "ulpda", is_simple=prior == "tv")
    model = paper_model(observation, "gaussian", sigma, prior, tau, gamma, isotropic)
    start = model.likelihood.to_chain(observation.start(init))
    tune_scale(model, start, seed, progress=progress)
    chain = ImageChain(model, start, 1, seed, "ulpda", lr, dual_lr)
    tuners: list[Any] = [_Balance(chain)]
    image = last_scene(chain, iterations, tuners, _precision.as_caller(callback), progress=progress)
    return MapEstimate(model.likelihood.to_frame(image), model.likelihood.sigma, model.tau)


class _Balance:
    """Runs the chain at temperature 0, and adapts the step sizes to balance the two residuals."""

    def __init__(self, chain: ImageChain) -> None:
        self.chain, self.group, self.change = chain, chain.sampler.param_groups[0], _ADAPTIVITY
        self.group["temperature"] = 0.0
        if self.group["dual_lr"] is None:
            self.group["dual_lr"] = 1 / (self.group["lr"] * self.group["operator_norm"] ** 2)
        self.x = chain.states()[0].clone()
        self.u = torch.zeros_like(self.group["operator"](self.x))

    def update(self, step: int) -> None:
        group, x = self.group, self.chain.states()[0]
        u, operator = self.chain.sampler.state[self.chain.params[0]]["dual"], group["operator"]
        x_move, u_move = self.x.sub_(x), self.u.sub_(u)
        primal = float(operator.affine(u_move, -1.0, x_move, 1 / group["lr"], adjoint=True).norm())
        dual = float(operator.affine(x_move, -1.0, u_move, 1 / group["dual_lr"]).norm())
        dual *= _DUAL_WEIGHT
        self.x.copy_(x)
        self.u.copy_(u)
        if max(primal, dual) > _IMBALANCE * min(primal, dual):
            factor = 1 / (1 - self.change) if primal > dual else 1 - self.change
            group["lr"], group["dual_lr"] = group["lr"] * factor, group["dual_lr"] / factor
            self.change *= _DECAY
