"""Adapting a Metropolis sampler's step size and mass matrix during warm-up."""

import math
from typing import Any

import torch
from torch import Tensor

from ... import _deterministic
from ...geometry import Dense, Diagonal
from ...samplers import Flat, Metropolis, Point
from ..running import Chain
from ._metric import MetricEstimate

MIN_WARMUP = 20
_MAX_DENSE = 200  # adapt=True estimates a dense matrix for up to this many values per chain.
_MAX_LOG_STEP = math.log(1e30)
_POOLED_SHARE = 0.2  # The final fraction of the warm-up, in which all chains share one step size.


class Adaptation:
    """A `Tuner` in two phases.

    At first each chain has its own step, so that one in a region of high curvature cannot hold up
    the rest, and the preconditioner is estimated anew from all chains after each of several
    windows. Then the preconditioner is fixed, and the chains at each temperature tune one step
    together.

    A step follows the Robbins-Monro recursion towards the target acceptance rate. Its gain falls
    only when the error changes sign (Kesten's rule), so a start that is far off costs few steps.
    """

    def __init__(self, chain: Chain, warmup: int, form: bool | str, rungs: int) -> None:
        assert isinstance(chain.sampler, Metropolis)
        self.sampler, self.chains, self.rungs = chain.sampler, chain.chains, rungs
        self.warmup, self._most = warmup, min(_MAX_LOG_STEP, math.log(self.sampler.largest_lr))
        self.pooled_from = warmup - math.ceil(_POOLED_SHARE * warmup)
        self.window_ends = _window_ends(self.pooled_from)
        flat = self._flat()
        dense = form == "dense" or (form is True and flat.size <= _MAX_DENSE)
        if form is not True and not self.sampler.takes_preconditioner:
            name = type(self.sampler).__name__
            raise ValueError(f"{name} has no preconditioner to make {form}; pass adapt=True")
        like = flat.xs[0].detach()
        self.metric = MetricEstimate(flat.size, flat.rows // rungs, dense, like.device)
        groups = self.sampler.param_groups
        self.ratios = [float(group["lr"]) / float(groups[0]["lr"]) for group in groups]
        self.log_step = like.new_full((flat.rows,), math.log(float(groups[0]["lr"])))
        self.reversals, self.last_error = (
            torch.zeros_like(self.log_step),
            torch.zeros_like(self.log_step),
        )
        self.log_step_sum = torch.zeros_like(self.log_step)
        self.sampler.prepare_to_adapt()

    def _flat(self) -> Flat:
        return Flat(self.sampler.make_blocks(everything=True), self.chains)

    def _by_rung(self, values: Tensor, statistic: Any) -> Tensor:
        rows = values.view(self.rungs, -1)
        return statistic(rows, 1).repeat_interleave(rows.shape[1])

    def update(self, step: int) -> None:
        """Move the step, and at the end of a window the preconditioner."""
        error = self.sampler.chain_state["probability"] - self.sampler.target_acceptance
        if step > self.pooled_from:
            error = self._by_rung(error, torch.mean)
        self.reversals += error * self.last_error < 0
        self.last_error = error
        gain = 2 / self.sampler.step_power * (1 + self.reversals) ** -0.75
        self.log_step = (self.log_step + gain * error).clamp(-_MAX_LOG_STEP, self._most)
        if step <= self.pooled_from and self.sampler.takes_preconditioner:
            self._learn_metric(step)
        if step == self.pooled_from:
            self.log_step = self._by_rung(self.log_step, _deterministic.median)
            self.reversals.zero_()
            self.last_error = torch.zeros_like(error)
        averaged = (self.warmup - self.pooled_from + 1) // 2
        if step > self.warmup - averaged:
            self.log_step_sum += self.log_step
        if step == self.warmup:
            self.log_step = self.log_step_sum / averaged
        self._apply(final=step == self.warmup)

    def _learn_metric(self, step: int) -> None:
        flat, carry, sampler = self._flat(), self.sampler.chain_state, self.sampler
        point = Point(flat.position(), carry["value"], carry["gradient"])
        cold, temperature = slice(flat.rows // self.rungs), flat.setting("temperature")
        slope = sampler.proposal_slope(flat, point) / temperature
        self.metric.add(point.x[cold], slope[cold])
        if step in self.window_ends:
            settled = step > 0.4 * self.warmup
            growth = self.metric.update(settled, local_only=self.rungs > 1)
            if growth is not None:
                matrix = self.metric.matrix.to(point.x)
                sampler.preconditioner = Dense(matrix) if matrix.ndim == 2 else Diagonal(matrix)
                self.log_step = self.log_step - math.log(growth) / sampler.step_power
                self.ratios = [1.0] * len(self.ratios)
            self.reversals.zero_()

    def _apply(self, final: bool) -> None:
        steps: Any = self.log_step.exp()
        if final and self.rungs == 1:
            steps = float(steps[0])
        for group, ratio in zip(self.sampler.param_groups, self.ratios, strict=True):
            group["lr"] = steps if ratio == 1 else steps * ratio

    def close(self) -> None:
        """Leave a plain step size behind if the warm-up was cut short."""
        for group in self.sampler.param_groups:
            if isinstance(group["lr"], Tensor) and self.rungs == 1:
                group["lr"] = float(group["lr"].median())

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers for a checkpoint."""
        own = {key: getattr(self, key) for key in _SAVED}
        return {**own, "ratios": self.ratios, "metric": self.metric.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint."""
        for key in _SAVED:
            setattr(self, key, state[key].to(self.log_step))
        self.ratios = state["ratios"]
        self.metric.load_state_dict(state["metric"])


_SAVED = ("log_step", "log_step_sum", "reversals", "last_error")


def _window_ends(steps: int) -> set[int]:
    """Short windows while the chains find the target, then longer ones for a good estimate."""
    ends, end = {steps}, steps
    while (end := int(end / 1.5)) >= 15:
        ends.add(end)
    return ends


def check_adaptable(sampler: Any, warmup: int) -> None:
    """Refuse what cannot be adapted."""
    if not isinstance(sampler, Metropolis):
        raise ValueError(
            f"adapt tunes by the acceptance rate, which {type(sampler).__name__} does not have; "
            "use MALA, HMC, NUTS or another Metropolis sampler, or set lr by hand"
        )
    if warmup < MIN_WARMUP:
        raise ValueError(
            f"adapt needs a warm-up of at least {MIN_WARMUP} steps, not warmup={warmup}; try 1000"
        )
    if any(torch.as_tensor(group["lr"]).numel() > 1 for group in sampler.param_groups):
        raise ValueError("adapt finds one step for all chains, so lr must start as one number")
    if (torch.as_tensor(sampler.shared_setting("temperature")) == 0).any():
        raise ValueError("adapt needs a positive temperature, not 0")
