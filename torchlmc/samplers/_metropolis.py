"""The Metropolis-Hastings rule, which every exact sampler shares."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _fast
from ..geometry import as_preconditioner
from . import _closure, _sharding
from ._base import Sampler
from ._flat import Flat
from ._multi import Setting, per_chain
from ._proposals import Evaluator, Point, RunningStatistics

Evaluate = Callable[[Tensor], Point]
_CACHE = ("value", "gradient")
_COUNTS = ("acceptances", "nonfinite", "divergences", "proposals")


class Metropolis(Sampler):
    """A sampler that proposes a move and accepts or rejects it, chain by chain.

    A subclass writes `propose`. A rejected proposal repeats the current state. A proposal is a
    rejection if it or its U is not finite, or if the closure raises a domain error there. At
    temperature 0 every finite proposal is accepted.

    Args:
        params, lr, temperature, seed, settings: As for `Sampler`.
        preconditioner: As for `MALA`.

    Attributes:
        target_acceptance: The rate that tuning aims at.
        step_power: The power of lr in the variance of a short move.
        largest_lr: The largest lr that tuning may choose.
        takes_preconditioner: Whether tuning should set `preconditioner`.
        has_density: Whether the state may take any real values, and U and `extra_energy` fully
            define its density. `smc` then adds jumps between modes.

    Example:
        >>> import torch, torchlmc
        >>> class RandomWalk(torchlmc.samplers.Metropolis):
        ...     def propose(self, flat, current, evaluate):
        ...         move = flat.setting("lr") ** 0.5 * self.noise.normal(current.x)
        ...         return evaluate(current.x + move), 0 * current.value
        >>> x = torch.zeros(2000, requires_grad=True)
        >>> sampler = RandomWalk([x], 1.0, temperature=1.0, seed=0)
        >>> for _ in range(100):
        ...     _ = sampler.step(lambda: x.exp() - 3 * x)
        >>> print(f"{x.exp().mean():.0f}")  # the log of a Gamma(3) variable
        3
    """

    can_temper = True
    needs_closure = True
    target_acceptance: ClassVar[float] = 0.6
    step_power: ClassVar[int] = 1
    largest_lr: ClassVar[float] = math.inf
    takes_preconditioner: ClassVar[bool] = True
    has_density: ClassVar[bool] = False
    _compares_values = True
    _UNCOPIED = (*Sampler._UNCOPIED, "_versions", "_statistics")
    _versions: list[int] | None = None  # of the parameters when the cache was filled
    _statistics: RunningStatistics
    _is_replicated = False

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        temperature: Setting,
        seed: int | None,
        preconditioner: Any = None,
        **settings: Any,
    ) -> None:
        settings.setdefault("cache", False)
        super().__init__(params, lr, temperature, seed, **settings)
        if preconditioner is not None:
            self.preconditioner = as_preconditioner("preconditioner", preconditioner)

    def _complete(self) -> None:
        super()._complete()
        vars(self).setdefault("_statistics", RunningStatistics())

    def prepare_to_adapt(self) -> None:
        """Fill in any setting that tuning needs and the user has left open."""

    def holds_prior(self, flat: Flat, point: Point) -> bool:
        """Whether the prior that `smc` was given, as evaluated here, is built into the move."""
        return False

    @property
    def accepted(self) -> Tensor:
        """Whether each chain accepted its last proposal."""
        return self._tally("accepted")

    @property
    def acceptance_rate(self) -> Tensor:
        """The share of its proposals that each chain has accepted."""
        return self._tally("acceptances") / self._tally("proposals")

    @property
    def nonfinite_proposals(self) -> Tensor:
        """How many proposals each chain has rejected because they or their U were not finite."""
        return self._tally("nonfinite")

    def _tally(self, key: str) -> Tensor:
        if key not in self.chain_state:
            raise AttributeError(f"{type(self).__name__} has made no proposal yet; call step()")
        return self.chain_state[key]

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        self.shared_setting("temperature")
        for p in group["params"]:
            if p.dtype not in _fast.DTYPES:
                raise TypeError(
                    f"{type(self).__name__} cannot compare densities in {p.dtype}; "
                    "keep the parameters in float32"
                )

    def propose(self, flat: Flat, current: Point, evaluate: Evaluate) -> tuple[Point, Tensor]:
        """A proposal, and temperature times log q(current | proposal) / q(proposal | current)."""
        raise NotImplementedError

    def proposal_slope(self, flat: Flat, point: Point) -> Tensor:
        """The gradient that the proposal follows."""
        return point.grad

    def extra_energy(self, group: dict[str, Any], x: Tensor, batch_dims: int = 1) -> Any:
        return 0.0 if group.get("prox") is None else group["prox"].value(x, batch_dims)

    def _energy(self, flat: Flat, point: Point) -> Tensor:
        """The whole of U: the closure's value, and the true value of every prox."""
        energy = point.value
        for index, group in enumerate(flat.groups):
            if group.get("prox") is not None:
                x = flat.scatter(point.x)[index]
                energy = energy + self.extra_energy(group, x, 0 if flat.chains is None else 1)
        return energy

    def take_step(self, closure: Any) -> Any:
        start = self._start(closure)
        if start is None:
            return None
        flat, current = start

        def at(x: Tensor) -> tuple[Tensor, Tensor]:
            flat.write(x.where(x.isfinite(), current.x))  # a closure may refuse NaN
            return self._value(closure).reshape(flat.rows), flat.gradient()

        # A driver's closure may take the matrix itself, which is quicker.
        evaluate = Evaluator(getattr(closure, "on_rows", at), current.x, not self._is_replicated)
        kept, accept, buffers = current, None, self._statistics.snapshot()
        try:
            proposal, accept = self.attempt(flat, current, evaluate)
            kept = proposal.where(accept, current)
        finally:
            flat.write(kept.x)
            for p in flat.params:  # it belongs to the proposal, which may have been rejected
                p.grad = None
            for buffer, before in buffers:
                buffer.copy_(before if accept is None else buffer.where(accept.all(), before))
        self._remember(flat, kept)
        return current.value.reshape(() if flat.chains is None else -1)

    def attempt(self, flat: Flat, current: Point, evaluate: Evaluate) -> tuple[Point, Tensor]:
        """A proposal, and which chains accept it."""
        # A prox may hold a parameter, so each energy is taken while they all have its values.
        before = self._energy(flat, current)
        proposal, correction = self.propose(flat, current, evaluate)
        energy = self._energy(flat, proposal)
        gain = before - energy + correction
        finite = (energy + correction).isfinite() & (proposal.x * 0).sum(
            1
        ).isfinite()  # quicker than all
        temperature = per_chain(self.shared_setting("temperature"), gain)
        log_ratio = torch.where(gain.new_zeros(()) + temperature > 0, gain / temperature, 0.0)
        probability = log_ratio.clamp_max(0).exp().nan_to_num(0.0) * finite
        accept = self.noise.uniform(gain) < probability
        accept |= probability == 1  # a uniform can round up to 1
        self._count(accept, probability, ~finite, self._diverges(log_ratio, energy, correction))
        return proposal, accept

    def _diverges(self, log_ratio: Tensor, energy: Tensor, correction: Tensor) -> Tensor | None:
        """For a sampler that follows a path, which chains' paths have blown up."""
        return None

    def _count(
        self, accept: Tensor, probability: Tensor, nonfinite: Tensor, diverging: Tensor | None
    ) -> None:
        state = self.chain_state
        if "accepted" in state and state["accepted"].shape != accept.shape:
            for key in _COUNTS:
                state.pop(key, None)
        events = accept, nonfinite, diverging, accept.new_ones(())
        for key, event in zip(_COUNTS, events, strict=True):
            if event is not None:
                state[key] = state[key] + event if key in state else event.long()
        state["accepted"], state["probability"] = accept, probability
        if diverging is not None:
            state["diverging"] = diverging

    def _start(self, closure: Any) -> tuple[Flat, Point] | None:
        """The current state, from the cache if that still describes it."""
        carry, live = self.chain_state, self.live_params()
        untouched = self._versions in (None, [p._version for p in live])
        if "value" in carry and untouched and self._caches():
            value, grad = carry["value"], carry["gradient"]
            flat = Flat(self.make_blocks(everything=True), _closure.count_chains(value, live))
            if grad.shape == (flat.rows, flat.size):
                return flat, Point(flat.position(), value.reshape(-1), grad)
        value = self._statistics.watch(lambda: self._value(closure))
        blocks = self.make_blocks(value)
        if not blocks:
            return None
        flat = Flat(blocks, _closure.count_chains(value, [p for b in blocks for p in b.params]))
        return flat, Point(flat.position(), value.reshape(-1).clone(), flat.gradient().clone())

    def _value(self, closure: Any) -> Any:
        if closure is None:
            return self.all_params()[0].new_zeros(())
        with _sharding.watch_for_ddp() as ddp:
            value = self.call_closure(closure)
        self._is_replicated = bool(ddp)
        if not isinstance(value, Tensor):
            return value
        # Replicas must use the same U, or they would accept different proposals.
        return _sharding.average(value, ddp[0]) if ddp else value.detach()

    def _caches(self) -> bool:
        return self.driven or self.shared_setting("cache")

    def _remember(self, flat: Flat, point: Point) -> None:
        self.forget_cache()
        if self._caches():
            self.chain_state["value"] = point.value.reshape(() if flat.chains is None else -1)
            self.chain_state["gradient"] = point.grad
            self._versions = [p._version for p in self.live_params()]

    def permute_cache(self, permute: Callable[[Tensor], Tensor]) -> None:
        """Keep the cache valid after the parameters' chains were permuted in the same way."""
        self.chain_state.update({key: permute(self.chain_state[key]) for key in _CACHE})
        self.vouch_for_cache()

    def refresh_cache(self, closure: Any) -> None:
        """Evaluate the closure anew now, since it may have changed."""
        self.forget_cache()
        if (start := self._start(closure)) is not None:
            self._remember(*start)

    def forget_cache(self) -> None:
        """Evaluate the closure anew on the next step."""
        for key in _CACHE:
            self.chain_state.pop(key, None)

    def vouch_for_cache(self) -> None:
        self._versions = None
