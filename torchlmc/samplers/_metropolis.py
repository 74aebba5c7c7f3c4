"""The Metropolis-Hastings rule, which every exact sampler shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _fast
from ..geometry._preconditioners import as_preconditioner
from . import _closure, _sharding
from ._base import Sampler
from ._block import Setting, per_chain
from ._flat import Flat


class Point(NamedTuple):
    """A state of all chains, one a row, with the closure's value and gradient there."""

    x: Tensor
    value: Tensor
    grad: Tensor


Evaluate = Callable[[Tensor], Point]
_CACHE = ("value", "gradient")


class Metropolis(Sampler):
    """A sampler that proposes a move and accepts or rejects it, chain by chain.

    A rejected proposal repeats the current state. A proposal that is not finite, or whose U is
    not, is a rejection. At temperature 0 every finite proposal is accepted.
    """

    _temperable = True
    _needs_closure = True
    _target_acceptance = 0.6
    _versions: list[int] | None = None  # of the parameters when the cache was filled

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        temperature: Setting,
        seed: int | None,
        preconditioner: Any,
        **settings: Any,
    ) -> None:
        super().__init__(params, lr, temperature, seed, **settings)
        if preconditioner is not None:
            self.preconditioner = as_preconditioner("preconditioner", preconditioner)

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
        if key not in self._carry:
            raise AttributeError(f"{type(self).__name__} has made no proposal yet; call step()")
        return self._carry[key]

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        self._shared("temperature")
        for p in group["params"]:
            if p.dtype not in _fast.DTYPES:
                raise TypeError(
                    f"{type(self).__name__} cannot compare densities in {p.dtype}; "
                    "keep the parameters in float32"
                )

    def _propose(self, flat: Flat, current: Point, evaluate: Evaluate) -> tuple[Point, Tensor]:
        """A proposal, and temperature times log q(current | proposal) / q(proposal | current)."""
        raise NotImplementedError

    def _slope(self, flat: Flat, point: Point) -> Tensor:
        """The gradient that the proposal follows."""
        return point.grad

    def _extra_energy(self, group: dict[str, Any], x: Tensor, batch_dims: int = 1) -> Any:
        return 0.0 if group.get("prox") is None else group["prox"].value(x, batch_dims)

    def _energy(self, flat: Flat, point: Point) -> Tensor:
        """The whole of U: the closure's value, and the true value of every prox."""
        energy = point.value
        for index, group in enumerate(flat.groups):
            if group.get("prox") is not None:
                x = flat.scatter(point.x)[index]
                energy = energy + self._extra_energy(group, x, 0 if flat.chains is None else 1)
        return energy

    def _step(self, closure: Any) -> Any:
        start = self._start(closure)
        if start is None:
            return None
        flat, current = start

        def evaluate(x: Tensor) -> Point:
            flat.write(x.where(x.isfinite(), current.x))  # a closure may refuse NaN
            return Point(x, self._value(closure).reshape(flat.rows), flat.gradient())

        kept = current
        try:
            proposal, correction = self._propose(flat, current, evaluate)
            accept = self._decide(flat, current, proposal, correction)
            rows = accept.unsqueeze(1)
            kept = Point(
                proposal.x.where(rows, current.x),
                proposal.value.where(accept, current.value),
                proposal.grad.where(rows, current.grad),
            )
        finally:
            flat.write(kept.x)
            for p in flat.params:  # it belongs to the proposal, which may have been rejected
                p.grad = None
        self._remember(flat, kept)
        return current.value.reshape(() if flat.chains is None else -1)

    def _decide(self, flat: Flat, current: Point, proposal: Point, correction: Tensor) -> Tensor:
        energy = self._energy(flat, proposal)
        gain = self._energy(flat, current) - energy + correction
        finite = (energy + correction).isfinite() & proposal.x.isfinite().all(1)
        temperature = per_chain(self._shared("temperature"), gain)
        log_ratio = torch.where(gain.new_zeros(()) + temperature > 0, gain / temperature, 0.0)
        probability = log_ratio.clamp_max(0).exp().nan_to_num(0.0) * finite
        accept = self.noise.uniform(gain) < probability
        accept |= probability == 1  # a uniform can round up to 1
        carry = self._carry
        if "accepted" in carry and carry["accepted"].shape != accept.shape:
            for key in ("acceptances", "nonfinite", "proposals"):
                del carry[key]
        for key, event in (("acceptances", accept), ("nonfinite", ~finite)):
            carry[key] = carry.get(key, 0) + event.long()
        carry["proposals"] = carry.get("proposals", accept.new_zeros((), dtype=torch.long)) + 1
        carry["accepted"], carry["probability"] = accept, probability
        return accept

    def _start(self, closure: Any) -> tuple[Flat, Point] | None:
        """The current state, from the cache if that still describes it."""
        carry, live = self._carry, self._live_params()
        untouched = self._versions in (None, [p._version for p in live])
        if "value" in carry and untouched and self._caches():
            value, grad = carry["value"], carry["gradient"]
            flat = Flat(self._blocks(everything=True), _closure.count_chains(value, live))
            if grad.shape == (flat.rows, flat.size):
                return flat, Point(flat.position(), value.reshape(-1), grad)
        value = self._value(closure)
        blocks = self._blocks(value)
        if not blocks:
            return None
        flat = Flat(blocks, _closure.count_chains(value, [p for b in blocks for p in b.params]))
        return flat, Point(flat.position(), value.reshape(-1).clone(), flat.gradient().clone())

    def _value(self, closure: Any) -> Any:
        if closure is None:
            return self._params()[0].new_zeros(())
        with _sharding.watch_for_ddp() as ddp:
            value = self._evaluate(closure)
        if not isinstance(value, Tensor):
            return value
        # Replicas must judge the same U, or their decisions would part.
        return _sharding.average(value, ddp[0]) if ddp else value.detach()

    def _caches(self) -> bool:
        return self.driven or self._shared("cache")

    def _remember(self, flat: Flat, point: Point) -> None:
        self._forget()
        if self._caches():
            self._carry["value"] = point.value.reshape(() if flat.chains is None else -1)
            self._carry["gradient"] = point.grad
            self._versions = [p._version for p in self._live_params()]

    def _permute_cache(self, permute: Callable[[Tensor], Tensor]) -> None:
        """Keep the cache valid after the parameters' chains were permuted in the same way."""
        self._carry.update({key: permute(self._carry[key]) for key in _CACHE})
        self._vouch_for_cache()

    def _forget(self) -> None:
        for key in _CACHE:
            self._carry.pop(key, None)

    def _vouch_for_cache(self) -> None:
        self._versions = None
