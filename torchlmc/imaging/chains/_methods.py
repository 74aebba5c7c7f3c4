"""The samplers of scenes, each with steps that follow from the model."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ...linops import Gradient
from ...prox import Prox
from ...samplers import KLMC, MYULA, SKROCK, ULA, ULPDA, Sampler
from .. import model as models
from ..model import Model, Prior, optional

# It returns whether the gradients are in the same buffers as before.
SetGradient = Callable[[], bool]


class Method:
    """A sampler, and its share of the model's gradient.

    Attributes:
        arrays: The peak number of scene-sized arrays that each chain needs.
        power: The power of the scene's unit in the dimension of `lr`.
    """

    name: str
    arrays: int
    power = 2

    def __init__(self, model: Model, lr: float | None = None, dual_lr: float | None = None) -> None:
        self.model, unit = model, model.likelihood.unit
        lr, dual_lr = optional("lr", lr), optional("dual_lr", dual_lr)
        self.lr, self.dual_lr = lr and lr / unit**self.power, dual_lr and dual_lr * unit**2
        self.prior = model.prior
        self._check(dual_lr)

    def _check(self, dual_lr: float | None) -> None:
        if dual_lr is not None:
            raise ValueError(f"dual_lr={dual_lr} belongs to sampler='ulpda', not {self.name!r}")
        if (noise := self.model.likelihood.only_kinetic) and self.name != Kinetic.name:
            raise ValueError(f"{noise} needs sampler='klmc', not {self.name!r}")

    def build(self, params: list[Tensor], seed: int) -> Sampler:
        """The sampler, at the model's present scale."""
        raise NotImplementedError

    def add_prior(self, out: Tensor, x: Tensor) -> Tensor:
        """Add the gradient of what the sampler does not take by a prox."""
        return self.model.add_prior(out, x, self.prior)

    def stepper(self, sampler: Sampler, set_gradient: SetGradient) -> Callable[[], Any]:
        """A function that takes one step, until the sampler's settings or state are replaced."""
        again: Callable[[], Any] | None = None

        def step() -> None:
            nonlocal again
            if set_gradient() and again is not None:
                again()
            else:
                again = sampler.advance_repeatably()

        return step


class Kinetic(Method):
    """Kinetic Langevin, which mixes fastest."""

    name, arrays, power = "klmc", 5, 1

    def with_prior(self, prior: Prior) -> "Kinetic":
        """Change the prior."""
        self.prior = prior
        return self

    def settings(self, params: list[Tensor]) -> dict[str, Any]:
        """The step and the friction at the model's present scale."""
        model, prior = self.model, self.prior
        step = self.lr or model.steps.kinetic(prior, model.scale)
        allowed = self.lr or prior.time_step(model.scale, model.observation.dims)
        friction = model.steps.friction(prior, model.scale)
        return model.coordinates.step_settings(
            [p.detach() for p in params], step, friction, allowed
        )

    def build(self, params: list[Tensor], seed: int) -> Sampler:
        return KLMC(params, seed=seed, **self.settings(params))


class Overdamped(Method):
    """ULA, which under a denoiser is PnP-ULA."""

    name, arrays = "ula", 4

    def build(self, params: list[Tensor], seed: int) -> Sampler:
        lr = self.lr or self.model.steps.overdamped(self.prior, self.model.scale)
        return ULA(params, lr, seed=seed)


class Chebyshev(Method):
    """SK-ROCK."""

    name, arrays = "skrock", 11

    def build(self, params: list[Tensor], seed: int) -> Sampler:
        lr = self.lr or self.model.steps.skrock(self.prior, self.model.scale)
        return SKROCK(params, lr, seed=seed, stages=models.SKROCK_STAGES)

    def stepper(self, sampler: Sampler, set_gradient: SetGradient) -> Callable[[], Any]:
        def closure() -> None:
            set_gradient()

        return lambda: sampler.advance(closure)


class Smoothed(Overdamped):
    """MYULA. On a prior without a prox it is ULA."""

    name, arrays = "myula", 6

    def build(self, params: list[Tensor], seed: int) -> Sampler:
        self._split = self.model.split and self.model.split(self.model.scale)
        if self._split is None:
            return super().build(params, seed)
        lr, prox = self.lr or models.MYULA, self._split.of_image
        return MYULA(params, lr, seed=seed, prox=prox, smoothing=models.MYULA_SMOOTHING)

    def add_prior(self, out: Tensor, x: Tensor) -> Tensor:
        if self._split is None:
            return super().add_prior(out, x)
        return self._split.add_concave(out, x, 1.0) if self._split.add_concave else out


class PrimalDual(Method):
    """ULPDA."""

    name, arrays = "ulpda", 22

    def _check(self, dual_lr: float | None) -> None:
        super()._check(None)
        if self.model.split is None:
            raise ValueError(
                "ulpda needs a TV prior; with a denoiser use 'klmc', 'ula' or 'skrock'"
            )

    def build(self, params: list[Tensor], seed: int) -> Sampler:
        assert self.model.split is not None
        split = self.model.split(self.model.scale)
        for p in params:
            p.grad = None
        data = _AfterConcavePart(self.model.likelihood.as_prox(), split.add_concave)
        return ULPDA(
            params,
            self.lr or models.ULPDA,
            seed=seed,
            data_prox=data,
            prox=split.of_differences,
            operator=Gradient(),
            dual_lr=self.dual_lr,
        )

    def stepper(self, sampler: Sampler, set_gradient: SetGradient) -> Callable[[], Any]:
        return sampler.advance


class _AfterConcavePart(Prox):
    """The paper's stand-in for the prox of data plus concave term: a forward step comes first."""

    def __init__(self, data: Prox, add_concave: Callable[..., Tensor] | None) -> None:
        super().__init__()
        self.data, self._add_concave = data, add_concave

    def forward(self, x: Tensor, step: Any) -> Tensor:
        return self.data(self._add_concave(x.clone(), x, -step) if self._add_concave else x, step)


METHODS = {kind.name: kind for kind in (Kinetic, Smoothed, PrimalDual, Chebyshev, Overdamped)}
