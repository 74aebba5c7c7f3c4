"""The samplers of `deconvolve`, each with steps that follow from the model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ..inference._chain import Chain
from ..linops import Gradient
from ..prox import Prox
from ..samplers import KLMC, MYULA, SKROCK, ULA, ULPDA, Sampler
from . import _steps
from ._likelihoods import GaussianNoise, PoissonNoise
from ._model import Model, optional
from ._priors import Denoising, Variation

SAMPLERS = ("klmc", "myula", "ulpda", "skrock", "ula")


class ImageChain(Chain):
    """Chains of scenes, as (chains, *scene) in the likelihood's units.

    While tau is being estimated they move by kinetic Langevin under the plain TV prior, which
    mixes fastest and has a marginal likelihood; `settle` then hands over to the chosen sampler.
    """

    def __init__(
        self,
        model: Model,
        start: Tensor,
        chains: int,
        seed: int,
        name: str,
        lr: float | None = None,
        dual_lr: float | None = None,
    ) -> None:
        self.model, self.name, self._seed = model, _checks.choice("sampler", name, SAMPLERS), seed
        unit, lr, dual_lr = model.likelihood.unit, optional("lr", lr), optional("dual_lr", dual_lr)
        self._lr = lr and lr / unit ** (1 if name == "klmc" else 2)
        self._dual_lr = dual_lr and dual_lr * unit**2
        if dual_lr is not None and name != "ulpda":
            raise ValueError(f"dual_lr={dual_lr} belongs to sampler='ulpda', not {name!r}")
        if name == "ulpda" and isinstance(model.prior, Denoising):
            raise ValueError(
                "ulpda needs a TV prior; with a denoiser use 'klmc', 'ula' or 'skrock'"
            )
        self.prior, self.calibrating = model.prior, model.estimates_tau
        if isinstance(model.prior, Variation) and self.calibrating:
            self.prior = Variation("tv", model.prior.tau, None, model.prior.isotropic)
        self.x = torch.stack([model.likelihood.to_chain(start)] * chains).requires_grad_()
        self._grad: Tensor | None = None
        super().__init__(self._build(), lambda: None, chains)

    def _build(self) -> Sampler:
        x, prior, lr, seed, steps = [self.x], self.prior, self._lr, self._seed, self.model.steps
        if self.calibrating or self.name == "klmc":
            return KLMC(x, seed=seed, **self._kinetic_settings())
        if self.name == "skrock":
            return SKROCK(x, lr or steps.skrock(prior), seed=seed, stages=_steps.SKROCK_STAGES)
        if self.name == "ula" or isinstance(prior, Denoising):  # MYULA on a denoiser is PnP-ULA
            return ULA(x, lr or steps.overdamped(prior), seed=seed)
        if self.name == "myula":
            prox, smoothing = prior.of_image(), _steps.MYULA_SMOOTHING
            return MYULA(x, lr or _steps.MYULA, seed=seed, prox=prox, smoothing=smoothing)
        assert isinstance(self.model.likelihood, GaussianNoise)
        return ULPDA(
            x,
            lr or _steps.ULPDA,
            seed=seed,
            data_prox=_WithConcavePart(self.model.likelihood.as_prox(), prior),
            prox=prior.of_differences(),
            operator=Gradient(),
            dual_lr=self._dual_lr,
        )

    def relaxation(self) -> float:
        """The steps that kinetic Langevin takes to forget its velocity."""
        settings = self._kinetic_settings()
        return 1 / (settings["lr"] * settings["friction"])

    def _kinetic_settings(self) -> dict[str, Any]:
        lr = self._chosen_time_step() or self.model.steps.kinetic(self.prior)
        return {"lr": lr, "friction": self.model.steps.friction(self.prior)}

    def _chosen_time_step(self) -> float | None:
        return self._lr if self.name == "klmc" and not self.calibrating else None

    def set_tau(self, tau: float) -> None:
        """Change the prior's weight while it is being estimated, and the steps with it."""
        self.prior.tau = self.model.prior.tau = tau
        self.sampler.param_groups[0].update(self._kinetic_settings())

    def settle(self, tau: float) -> None:
        """Fix tau, and go on with the chosen prior and sampler."""
        self.prior, self.calibrating = self.model.prior, False
        self.set_tau(tau)
        if self.name != "klmc":
            noise, self.sampler = self.sampler.noise, self._build()
            self.sampler.noise, self.sampler._driven = noise, True

    def step(self) -> None:
        # Nothing can hook into this sampler, so torch's costly wrapper around `step` is skipped.
        if isinstance(self.sampler, SKROCK):
            self.sampler._step(self._set_gradient)
            return
        if isinstance(self.sampler, ULPDA):
            self.x.grad = None
        else:
            self._set_gradient()
        self.sampler._step(None)

    def _set_gradient(self) -> None:
        self.x.grad = self._gradient(self.x.detach())

    def _gradient(self, x: Tensor) -> Tensor:
        self._grad = self.model.likelihood.gradient(x, self._grad)
        if isinstance(self.sampler, MYULA) and isinstance(self.prior, Variation):
            return self.prior.add_concave_gradient(self._grad, x)
        return self.prior.add_gradient(self._grad, x)

    def prior_virial(self) -> float:
        """x times the prior's gradient, per pixel. It is about tau TV(x) / pixels."""
        x, scratch = self.states()[0], self._grad
        assert scratch is not None
        return float(self.prior.add_gradient(scratch.zero_(), x).mul_(x).mean())

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "tau": self.prior.tau, "calibrating": self.calibrating}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.calibrating:
            change: Callable[[float], None] = self.set_tau if state["calibrating"] else self.settle
            change(state["tau"])
        super().load_state_dict(state)


class PhotonChain(ImageChain):
    """Chains of non-negative scenes x = scale |z|.

    The sampler moves z, so a path bounces off x = 0 and the law needs no clip. The factor gives
    each pixel its own time step, since dark pixels are far stiffer than bright ones.
    """

    _scale: Any = None

    def __init__(self, model: Model, start: Tensor, chains: int, seed: int, name: str, *steps: Any):
        if name != "klmc":
            raise ValueError(f"Poisson noise needs sampler='klmc', not {name!r}")
        super().__init__(model, start.clamp_min(0), chains, seed, name, *steps)

    def _kinetic_settings(self) -> dict[str, Any]:
        """Also moves z to its new scale."""
        likelihood = self.model.likelihood
        assert isinstance(likelihood, PoissonNoise)
        scale = likelihood.steps.clamp_max(self._chosen_time_step() or self.prior.time_step())
        self.x.detach().mul_((1.0 if self._scale is None else self._scale) / scale)
        self._scale = scale
        return {"lr": 1.0, "friction": self.model.steps.friction(self.prior) * float(scale.mean())}

    def _set_gradient(self) -> None:
        self.x.grad = self._gradient(self.states()[0]).mul_(self._scale.copysign(self.x.detach()))

    def states(self) -> list[Tensor]:
        return [self.x.detach().abs().mul_(self._scale)]


class _WithConcavePart(Prox):
    """The paper's stand-in for the prox of data plus concave term: a forward step comes first."""

    def __init__(self, data: Prox, prior: Variation) -> None:
        super().__init__()
        self.data, self.prior = data, prior

    def forward(self, x: Tensor, step: Any) -> Tensor:
        if self.prior.name != "tv":
            x = self.prior.add_concave_gradient(x.clone(), x, -step)
        return self.data(x, step)


def build_chain(model: Model, *arguments: Any) -> ImageChain:
    """The kind of chain that the model's noise needs."""
    kind = PhotonChain if isinstance(model.likelihood, PoissonNoise) else ImageChain
    return kind(model, *arguments)
