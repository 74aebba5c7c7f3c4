"""Tempered SMC: reweight, resample and move the particles at each temperature."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...geometry import Dense, Diagonal
from ...samplers import Flat, Metropolis, Point
from ..adaptation import MetricEstimate
from ..running import BoundPotential, Chain
from . import _jumps, _modes

Potential = Callable[..., Tensor]
_KEPT_ESS = 0.9  # The ESS, as a fraction of the particles, that each rise in the power keeps.
_MOST_ISLANDS, _LEAST_ON_AN_ISLAND = 25, 20
_FIRST_MOVES, _MOST_MOVES = 3, 400
_SETTLED = 1.3  # the growth of squared displacements, while the moves double
_MOST_STILL = 0.02  # of the particles
_SPREAD = 1.5  # the log of the ratio by which each particle's step is varied at random
_MAX_DENSE = 200


@dataclasses.dataclass
class _Progress:
    power: float = 0.0  # of the likelihood
    stages: int = 0
    moves: int = 0  # in this stage
    calls: int = 0
    unmixed: int = 0  # stages that reached the cap on moves
    log_step: float = 0.0
    reversals: int = 0
    error: float = 0.0  # in the last acceptance rate
    weighed_modes: int = 0  # among which jumps have settled the particles
    weight_variance: float = 0.0  # that their weights add to the log evidence
    unsettled_shift: float = 0.0  # in a mode's weight, by jumps that did not settle


class Particles(Chain):
    """Call `next_round` after each round of moves.

    The particles lie on islands, which share the temperatures and the tuning but never trade
    particles. Each island is thus a small run of its own, and their spread gives the error.

    Attributes:
        log_evidences: Of each island.
        ancestors: The first particle from which each one descends.
    """

    sampler: Metropolis

    def __init__(
        self, sampler: Metropolis, likelihood: Potential, prior: Potential | None, count: int
    ) -> None:
        self._likelihood, self._prior = likelihood, prior
        lr = float(torch.as_tensor(sampler.param_groups[0]["lr"]).median())
        self.progress = _Progress(log_step=math.log(lr))
        self._ratios = [float(torch.as_tensor(g["lr"]).median()) / lr for g in sampler.param_groups]
        super().__init__(sampler, BoundPotential(sampler, self._potential), count)
        flat, islands = self._flat(), min(max(count // _LEAST_ON_AN_ISLAND, 4), _MOST_ISLANDS)
        x = self._origin = self._start = flat.position().detach()
        self._island = torch.arange(count, device="cpu") * islands // count
        self.ancestors = torch.arange(count, device="cpu")
        self.sizes = self._island.bincount()
        self.log_evidences = torch.zeros(islands, dtype=torch.float64, device="cpu")
        self._metric = MetricEstimate(flat.size, count, flat.size <= _MAX_DENSE, x.device)
        self._reach = x.new_zeros(flat.size + 1)
        self._has_moved = x.new_zeros(count, dtype=torch.bool)
        sampler.prepare_to_adapt()
        with torch.enable_grad():
            value = self.closure()
        with torch.no_grad():
            if sampler.holds_prior(flat, Point(x, value, flat.gradient())):
                self._prior = None
        sampler.zero_grad()

    def _flat(self) -> Flat:
        return Flat(self.sampler.make_blocks(everything=True), self.chains)

    def _potential(self, *params: Tensor) -> Tensor:
        self.progress.calls += 1
        value = self.params[0].new_zeros(len(self.params[0]))
        if self.sampler.needs_graph:  # even where the prior is flat
            value = value + sum(0 * p.reshape(len(p), -1).sum(1) for p in self.params)
        if self._prior is not None:
            value = value + self._prior(*params)
        return (
            value + self.progress.power * self._likelihood(*params)
            if self.progress.power
            else value
        )

    def statistics(self) -> dict[str, Tensor]:
        return {}

    def step(self) -> None:
        sampler, progress = self.sampler, self.progress
        # Steps of many sizes suit modes of many widths. They do not depend on the state.
        spread = _SPREAD / sampler.step_power * (2 * sampler.noise.uniform(self._origin[:, 0]) - 1)
        self._set_lr((progress.log_step + spread).exp().clamp_max(sampler.largest_lr))
        super().step()
        progress.moves += 1
        self._has_moved = self._has_moved | sampler.accepted
        error = float(sampler.chain_state["probability"].mean()) - sampler.target_acceptance
        progress.reversals, progress.error = (
            progress.reversals + (error * progress.error < 0),
            error,
        )
        progress.log_step += 3 / sampler.step_power * error / (1 + progress.reversals) ** 0.75
        progress.log_step = min(
            max(progress.log_step, -69), math.log(min(sampler.largest_lr, 1e30))
        )
        if sampler.takes_preconditioner:
            self._metric.add(self._flat().position(), sampler.chain_state["gradient"])

    def _set_lr(self, lr: Any) -> None:
        for group, ratio in zip(self.sampler.param_groups, self._ratios, strict=True):
            group["lr"] = lr if ratio == 1 else lr * ratio

    def close(self) -> None:
        """Leave a plain step size behind, and no cache."""
        self._set_lr(math.exp(self.progress.log_step))
        self.sampler.forget_cache()

    def round_length(self) -> int:
        """The moves of the next round, which doubles those of the stage."""
        return self.progress.moves or _FIRST_MOVES

    @torch.no_grad()
    def next_round(self) -> int:
        """Go on to the next stage if the particles have mixed. Return the moves; 0 at the end."""
        progress = self.progress
        if not self._have_mixed():
            if 2 * progress.moves <= _MOST_MOVES:
                return self.round_length()
            progress.unmixed += 1
        if progress.power == 1:
            self._weigh_modes()
            return 0
        self._learn_metric()
        self._resample(self._raise_power())
        self._origin, self._reach = self._flat().position(), torch.zeros_like(self._reach)
        self._has_moved = torch.zeros_like(self._has_moved)
        progress.stages, progress.moves, progress.reversals = progress.stages + 1, 0, 0
        return self.round_length()

    def _have_mixed(self) -> bool:
        """Whether they have stopped getting further from their origins, along every axis."""
        squares = (self._flat().position() - self._origin).square()
        totals = squares.sum(1)
        # The geometric mean is sensitive to narrow modes, which hardly affect the other means.
        typical = totals.where(totals > 0, math.nan).log().nanmean().exp().nan_to_num(0.0)
        before, self._reach = self._reach, torch.cat((squares.mean(0), typical[None]))
        errors = torch.cat((squares.std(0), 2 * typical[None])) / len(squares) ** 0.5
        is_settled = (self._reach <= _SETTLED * before + 4 * errors).all() and before.any()
        return bool(is_settled and self._has_moved.float().mean() > 1 - _MOST_STILL)

    def _learn_metric(self) -> None:
        if not self.sampler.takes_preconditioner:
            return
        if (growth := self._metric.update(settled=True, local_only=True)) is not None:
            matrix = self._metric.matrix.to(self._origin)
            self.sampler.preconditioner = Dense(matrix) if matrix.ndim == 2 else Diagonal(matrix)
            self.progress.log_step -= math.log(growth) / self.sampler.step_power
            self._ratios = [1.0] * len(self._ratios)

    def _raise_power(self) -> Tensor:
        """Choose the next power from the weights' ESS, and return the logs of the weights."""
        with torch.enable_grad():
            costs = self._likelihood(*self.sampler.all_params()).detach().cpu().double()
        if not ((costs > -math.inf).all() and costs.isfinite().any()):
            raise ValueError(
                "the likelihood's potential is NaN or -inf at some particle, or +inf at all of "
                "them; it must be a number, or +inf where the data are impossible"
            )
        self.progress.calls += 1

        def kept(rise: float) -> float:
            weights = (-rise * costs[costs.isfinite()]).softmax(0)
            return float(1 / weights.square().sum() / len(weights))

        low, high = -700.0, math.log(room := 1 - self.progress.power)
        if kept(room) < _KEPT_ESS:
            for _ in range(20):
                middle = (low + high) / 2
                low, high = (middle, high) if kept(math.exp(middle)) > _KEPT_ESS else (low, middle)
        rise = min(math.exp(high), room)
        self.progress.power = 1.0 if rise > 0.999 * room else self.progress.power + rise
        return -(room if self.progress.power == 1 else rise) * costs

    def _resample(self, log_weights: Tensor) -> None:
        """Systematically, within each island; and at the last power, across them."""
        groups = log_weights.split(self.sizes.tolist())
        means = torch.stack([group.logsumexp(0) - math.log(len(group)) for group in groups])
        before, self.log_evidences = self.log_evidences, self.log_evidences + means
        if self.progress.power == 1:
            groups = (log_weights + before[self._island],)
        offsets = self.sampler.noise.uniform(means[: len(groups)]).tolist()
        starts, sources = 0, []
        for group, offset in zip(groups, offsets, strict=True):
            # An island on which the data are impossible goes on with copies, at no weight.
            is_dead = not group.isfinite().any()
            chosen = systematic(log_weights if is_dead else group, len(group), offset)
            sources.append(chosen + (0 if is_dead else starts))
            starts += len(group)
        flat, self.ancestors = self._flat(), self.ancestors[torch.cat(sources)]
        flat.write(flat.position()[torch.cat(sources).to(self._origin.device)])
        self.sampler.forget_cache()

    def _weigh_modes(self) -> None:
        """Correct the modes' weights, which tempering estimated from only a few particles."""
        flat, noise, progress = self._flat(), self.sampler.noise, self.progress
        x = flat.position()
        if not (self.sampler.has_density and flat.size <= _MAX_DENSE and (x.std(0) > 0).all()):
            return
        at = _modes.landscape(self.sampler, flat, self.closure)
        try:
            particles = at(x)
            modes = _modes.find(at, self._start, particles, noise)
            found = _jumps.weigh(at, particles, modes, noise)
            if found is not None and found.is_settled:
                ratios, progress.weight_variance = _jumps.corrected(
                    found, self.ancestors, self._island
                )
                whole = (self.log_evidences + (self.sizes / len(x)).log()).logsumexp(0)
                x, self.log_evidences = found.x, whole + ratios.log()
                progress.weighed_modes = len(found.after.unique())
            elif found is not None:
                progress.unsettled_shift = found.shift()
        finally:
            flat.write(x)
            self.sampler.zero_grad()
            self.sampler.forget_cache()

    def state_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _SAVED} | dataclasses.asdict(self.progress)
        return super().state_dict() | {"particles": own, "metric": self._metric.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        own = state["particles"]
        for name in _SAVED:
            like = getattr(self, name)
            setattr(
                self, name, own[name].to(like.device) if isinstance(like, Tensor) else own[name]
            )
        vars(self.progress).update({name: own[name] for name in vars(self.progress).keys() & own})
        self._metric.load_state_dict(state["metric"])


_SAVED = ("_origin", "_reach", "_has_moved", "_ratios", "log_evidences", "ancestors")


def systematic(log_weights: Tensor, count: int, offset: float) -> Tensor:
    """`count` indices, each as near to its share as whole numbers allow. `offset` is uniform."""
    totals = log_weights.softmax(0).cumsum(0)
    marks = (torch.arange(count, device="cpu").double() + offset) / count * totals[-1]
    return torch.searchsorted(totals, marks.clamp(1e-300, float(totals[-1])))
