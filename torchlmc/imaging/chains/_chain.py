"""Chains of scenes under any model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _checks, _fast
from ..._errors import DivergenceError
from ...inference import Chain
from ..model import Model
from ._methods import METHODS, Kinetic, Method


class ImageChain(Chain):
    """Chains of scenes, as (chains, *scene) in the likelihood's units.

    While the prior's scale is being estimated they move by kinetic Langevin; `settle` then hands
    over to the chosen sampler.

    Args:
        start: A scene in the likelihood's units; the model's own choice if `None`.
        stride: The sampler's steps in each of the chain's.
    """

    def __init__(
        self,
        model: Model,
        start: Tensor | None = None,
        chains: int = 1,
        seed: int = 0,
        name: str = Kinetic.name,
        lr: float | None = None,
        dual_lr: float | None = None,
        stride: int = 1,
    ) -> None:
        self.stride = stride
        self.models: Sequence[Model] = [model]  # One belongs to each of the `states`.
        self.model, self._seed, self.calibrating = model, seed, model.tunes_scale
        self._chosen = METHODS[_checks.choice("sampler", name, METHODS)](model, lr, dual_lr)
        self._tuning = Kinetic(model).with_prior(model.tuning_prior)
        self._method: Method = self._tuning if self.calibrating else self._chosen
        start = model.likelihood.first_scene(model.observation) if start is None else start
        first = model.coordinates.start(start)
        params = [torch.stack([part] * chains).requires_grad_() for part in first]
        self._state = [p.detach() for p in params]
        self._scene: Tensor | None = None
        self._slope: Tensor | None = None
        super().__init__(self._method.build(params, seed), lambda: None, chains)
        self._bind()

    def _bind(self) -> None:
        """Choose how a step is made, until the scale, the sampler or its state is replaced."""
        self._move = self._method.stepper(self.sampler, self._set_gradient)
        model, likelihood = self.model, self.model.likelihood
        self._add_prior: Callable[..., Tensor] = self._method.add_prior
        self._data_slope: Callable[..., Tensor] = likelihood.gradient
        if likelihood.is_fused and model.coordinates.is_scene and self._method.name == Kinetic.name:
            self._data_slope = _fast.Repeated(likelihood.gradient)
            if self._method.prior.is_fused:
                self._add_prior = _fast.Repeated(self._method.add_prior)

    def relaxation(self) -> float:
        """The steps that kinetic Langevin takes to forget its velocity."""
        own = self.sampler.param_groups[0]
        settings = own if "friction" in own else self._tuning.settings(self.params)
        return 1 / (settings["lr"] * settings["friction"])

    def set_friction(self, friction: float) -> None:
        """Set the friction, and rebuild the stepper."""
        self.sampler.param_groups[0]["friction"] = friction
        self._move = self._method.stepper(self.sampler, self._set_gradient)

    def largest_kick(self) -> float:
        """The most by which the last gradient changed a velocity."""
        grad, lr = self.params[0].grad, self.sampler.param_groups[0]["lr"]
        return 0.0 if grad is None else lr * max(abs(float(end)) for end in grad.aminmax())

    def require_stable(self) -> None:
        """Raise if the chain is not finite."""
        if not math.isfinite(self.largest_kick()):
            raise DivergenceError("the chain diverged; check the PSF, the noise and the prior")

    def set_scale(self, scale: float) -> None:
        """Change the prior's scale while it is being estimated, and the steps with it."""
        self.model.scale, self._scene = scale, None
        self._bind()
        self.sampler.param_groups[0].update(self._tuning.settings(self.params))

    def settle(self, scale: float) -> None:
        """Fix the scale, and go on with the chosen prior and sampler."""
        self.model.scale, self._scene, self._method = scale, None, self._chosen
        self.calibrating = self.model.tunes_scale = False
        before, self.sampler = self.sampler, self._method.build(self.params, self._seed)
        self.sampler.noise, self.sampler.driven = before.noise, True
        if type(self.sampler) is type(before):
            self.sampler.state.update(before.state)
        self._bind()

    def step(self) -> None:
        for _ in range(self.stride):
            self._move()
            self._scene = None

    def _set_gradient(self) -> bool:
        before, light = self._slope, self.model.coordinates.linear_intensity(self._state)
        self._slope = self._data_slope(light, before).contiguous()
        if before is not None and self._slope is not before:
            self._add_prior = self._method.add_prior  # a repeated one would miss the new memory
        grads = self.model.coordinates.pull_back(self._state, self._slope, self._add_prior)
        moved = [(p, g) for p, g in zip(self.params, grads, strict=True) if p.grad is not g]
        for p, grad in moved:
            p.grad = grad
        self._scene = None
        return not moved

    def states(self) -> list[Tensor]:
        if self._scene is None:
            self._scene = self.model.coordinates.scene(self._state)
        return [self._scene]

    def finish(self) -> None:
        """Free the sampler's buffers, to make room for the results."""
        self.sampler.state.clear()
        for parameter in self.params:  # `zero_grad` would import Dynamo, which takes seconds.
            parameter.grad = None
        self._slope = None
        self._bind()

    def prior_virial(self) -> float:
        """x times the prior's gradient, per pixel. Under TV it is about tau TV(x) / pixels."""
        x, scratch = self.model.coordinates.under_prior(self._state), self._slope
        assert scratch is not None
        return _fast.dot(self._method.add_prior(scratch.zero_(), x), x) / x.numel()

    def state_dict(self) -> dict[str, Any]:
        own = {"tau": self.model.scale, "calibrating": self.calibrating}
        return super().state_dict() | own | {"shortening": self.model.steps.shortening}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.steps.shortening = state["shortening"]
        if self.calibrating:
            change: Callable[[float], None] = (
                self.set_scale if state["calibrating"] else self.settle
            )
            change(state["tau"])
        super().load_state_dict(state)
        self._scene = None
        self._bind()
