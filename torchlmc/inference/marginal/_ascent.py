"""Stochastic approximation of the maximum of a marginal likelihood, and of its curvature."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._errors import DivergenceError
from ...samplers import Metropolis, is_domain_error
from ..running import Chain, assign
from ._joint import JointEnergy

_MOST_HALVINGS = 40
# A start such as x = y would suggest that there is no blur and no noise. So the gain ramps up over
# this many steps, and a Metropolis chain must first accept a quarter as many.
_RAMP = 20
# A chain that started flat counts as warmed up once the prior's value grows by less than this
# factor over the second half of the steps. Diffusion alone would give 1.4.
_LEAST_GROWTH = 1.1
_LEAST_ACCEPTANCE = 0.3
_STEPS_PER_HESSIAN = 4  # for each value, so that second derivatives cost less than the steps do
_WIDEST_PROBE = 8.0  # in standard errors of a fit to one state
_MOST_BEND = 0.1


class Ascent:
    """A chain, and the unknowns that follow it.

    After each step of the chain, the unknowns take a damped Newton step on the joint energy. That
    is SAPG (Vidal, De Bortoli, Pereyra and Durmus, 2020), preconditioned as the EM gradient method
    is, so that it has no step size and does not depend on the units.

    Args:
        tick: Called after each step of the chain.
    """

    def __init__(self, chain: Chain, energy: JointEnergy, tick: Callable[[], Any]) -> None:
        self.chain, self.energy, self._tick = chain, energy, tick
        self.history = [energy.position()]
        self._inverse = torch.empty(0)  # of the joint energy's Hessian
        self._longest = [group["lr"] for group in chain.sampler.param_groups]
        self._shortening = 1.0
        self._sizes = [0.0] if energy.size() == 0 else []  # of a flat start, while it fills out
        energy.lower_weights()
        self._moved_to(energy.position())

    def _advance(self) -> None:
        """One step of the chain, with the unknowns as they are."""
        # The step needs no gradient in them, and a blur without one can take its fast kernel.
        for unknown in self.energy.unknowns:
            unknown.requires_grad_(False)
        try:
            with torch.no_grad():
                self.chain.step()
        finally:
            for unknown in self.energy.unknowns:
                unknown.requires_grad_(True)
        self._tick()

    def _moved_to(self, position: Tensor) -> None:
        self.energy.move_to(position)
        if isinstance(self.chain.sampler, Metropolis):
            self.chain.sampler.forget_cache()

    def ascend(self, steps: int, gain: float) -> Tensor:
        """Move both, and return the unknowns' positions as (step, value)."""
        for _ in range(steps):
            self._advance()
            if self._is_moving() and not self._is_filling_out():
                self._update(gain * min(len(self.history) / _RAMP, 1) ** 3)
            self.history.append(self.energy.position())
        return torch.stack(self.history[-steps:])

    def _is_moving(self) -> bool:
        """Far from the estimate, a Metropolis sampler may need a shorter step to move at all."""
        if not isinstance(sampler := self.chain.sampler, Metropolis):
            return True
        rate = float(sampler.chain_state["probability"].mean())
        self._shortening = min(self._shortening * math.exp(rate - _LEAST_ACCEPTANCE), 1.0)
        for group, lr in zip(sampler.param_groups, self._longest, strict=True):
            group["lr"] = lr * self._shortening
        return bool(sampler.chain_state["acceptances"].min() >= _RAMP / 4)

    def _is_filling_out(self) -> bool:
        """Whether the chain is still developing structure after a flat start.

        A flat state implies a huge prior weight, which would keep the chain flat.
        """
        if sizes := self._sizes:
            sizes.append(self.energy.size())
            if len(sizes) > _RAMP and sizes[-1] < _LEAST_GROWTH * sizes[len(sizes) // 2]:
                sizes.clear()
        return bool(sizes)

    def restore_steps(self) -> None:
        """Give the sampler its own lr again."""
        for group, lr in zip(self.chain.sampler.param_groups, self._longest, strict=True):
            group["lr"] = lr

    def _update(self, gain: float) -> None:
        start, (value, gradient) = self.energy.position(), self.energy.gradient()
        if not (math.isfinite(value) and gradient.isfinite().all()):
            raise DivergenceError(
                f"at step {len(self.history)} U is not finite, with the parameters at "
                f"{start[:8].tolist()}. Lower lr or start nearer; and give a constraint as "
                "reflect, so that the chain stays inside it",
                len(self.history),
            )
        is_due = not len(self.history) % (_STEPS_PER_HESSIAN * len(start))
        if not self._inverse.numel():
            self._inverse = _inverse(self.energy.hessian())
        move = -gain * self._inverse @ gradient
        # The update applies only to later steps, so that it is independent of their gradients.
        if is_due:
            self._inverse = _inverse(self.energy.hessian())
        # A rise within the chain's own scatter is allowed, since refusing it would bias the mean.
        allowed = value + 1 + 10 * self.energy.eps * abs(value)
        for _ in range(_MOST_HALVINGS):
            self._moved_to(start + move)
            if self._or_nan(self.energy.value) < allowed:
                return
            move = move / 2
        self._moved_to(start)

    def _or_nan(self, evaluate: Callable[..., float], *arguments: Any) -> float:
        """A potential may refuse a trial value, as a blur does a negative or a huge width."""
        try:
            return evaluate(*arguments)
        except Exception as error:
            if not (isinstance(error, ValueError) or is_domain_error(error)):
                raise
            return math.nan

    def information(self, centre: Tensor, steps: int) -> Tensor:
        """The observed information at `centre`, which is the slope of the energy's mean gradient.

        It comes from runs on both sides of it, which share their start and their noise, so that
        most of the Monte Carlo error cancels. Louis's formula would subtract two large, noisy
        matrices instead.
        """
        self._moved_to(centre)
        rewind, rows = self._bookmark(), []
        for offset in [self._probe(centre, index) for index in range(len(centre))]:
            sides = []
            for position in (centre + offset, centre - offset):
                rewind()
                self._moved_to(position)
                sides.append(self._mean_gradient(steps))
            rows.append((sides[0] - sides[1]) / (2 * offset.sum()))
        rewind()
        self._moved_to(centre)
        return (torch.stack(rows) + torch.stack(rows, 1)) / 2

    def _bookmark(self) -> Callable[[], None]:
        """A function that restores the chain and its noise to their current state."""
        sampler, params = self.chain.sampler, self.chain.params
        values, position = [p.detach().clone() for p in params], sampler.noise.position
        states, shared = (
            copy.deepcopy([sampler.state[p] for p in params]),
            dict(sampler.chain_state),
        )

        def rewind() -> None:
            assign(params, values)
            sampler.state.update(zip(params, copy.deepcopy(states), strict=True))
            sampler.chain_state, sampler.noise.position = dict(shared), position

        return rewind

    def _mean_gradient(self, steps: int) -> Tensor:
        """The mean gradient over a run, with the first third discarded as warm-up."""
        gradients = []
        for step in range(steps):
            self._advance()
            if step >= steps // 3:
                gradients.append(self.energy.gradient()[1])
        return torch.stack(gradients).mean(0)

    def _probe(self, centre: Tensor, index: int) -> Tensor:
        """The longest offset of one value over which the energy's gradient is nearly straight."""
        offset = torch.zeros_like(centre)
        offset[index] = _WIDEST_PROBE * self._inverse[index, index].sqrt()

        def slope_at(position: Tensor) -> float:
            self._moved_to(position)
            value, gradient = self.energy.gradient()
            return float(gradient[index]) if math.isfinite(value) else math.nan

        middle = slope_at(centre)
        for _ in range(_MOST_HALVINGS):
            above, below = (self._or_nan(slope_at, centre + side * offset) for side in (1, -1))
            if abs(above + below - 2 * middle) <= _MOST_BEND * abs(above - below):
                break
            offset /= 2
        return offset


def _inverse(hessian: Tensor) -> Tensor:
    """With each eigenvalue made positive, since far from a maximum they need not be."""
    scales = hessian.diagonal().abs().sqrt()
    scales = scales.where(scales > 0, 1.0)
    values, vectors = torch.linalg.eigh(hessian / scales / scales[:, None])
    vectors = vectors / scales[:, None]
    return vectors / values.abs().clamp_min(1e-6) @ vectors.T
