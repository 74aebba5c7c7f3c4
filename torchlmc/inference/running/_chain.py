"""A Markov chain: a sampler bound to its potential, which the driver advances."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ... import _fast
from ..._errors import DivergenceError
from ...samplers import Metropolis, Sampler, count_chains
from .._run import Run
from ._observer import Observer


class Tuner(Protocol):
    """An adaptation rule, which changes the chain's settings during warm-up."""

    def update(self, step: int) -> None:
        """React to warm-up step `step`, counted from 1."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers for a checkpoint."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint."""


class Chain:
    """Independent chains that move together; `chains=None` is one, with no chain axis.

    The closure follows the rules of `Sampler.step`, and must be the same function on every call.
    """

    observer: Observer | None = None

    def __init__(self, sampler: Sampler, closure: Callable[[], Any], chains: int | None) -> None:
        self.sampler, self.closure, self.chains = sampler, closure, chains
        self.params = sampler.live_params()
        # A loss's trace is what a learning coefficient, or a look at the warm-up, needs.
        self._loss = (
            self.params[0].new_zeros(chains or 1) if "num_data" in sampler.defaults else None
        )

    def step(self) -> None:
        """Move once."""
        value = self.sampler.step(self.closure)
        if self._loss is not None and value.numel() == len(self._loss):
            self._loss = value.reshape(-1)

    def states(self) -> list[Tensor]:
        """The state to record of each parameter, as (chains, *event). It may be a view."""
        return [p.detach() if self.chains else p.detach()[None] for p in self.params]

    def statistics(self) -> dict[str, Tensor]:
        """What to record of the last step, with a value for each recorded chain.

        `lp` is minus the loss at the state that the step started from.
        """
        return self.sampler.step_statistics() | ({} if self._loss is None else {"lp": -self._loss})

    def columns(self) -> dict[str, Tensor]:
        """The statistics in their stored order. Older checkpoints end before the energy."""
        return dict(sorted(self.statistics().items(), key=lambda pair: pair[0] == "energy"))

    def records(self) -> list[Tensor]:
        """The states, the observer's values, and any statistics as (chains, statistic)."""
        states, found = self.states(), self.columns()
        if self.observer is not None:
            states = states + self.observer(states, self._potential_here)
        if not found:
            return states
        dtype = torch.promote_types(states[0].dtype, torch.float32)
        return [*states, torch.stack([v.to(dtype) for v in found.values()], 1)[: len(states[0])]]

    def _potential_here(self) -> Tensor:
        assert isinstance(self.closure, BoundPotential)
        if isinstance(self.sampler, Metropolis):
            return self.sampler.chain_state["value"]
        return self.closure.look_ahead()

    def describe(self, run: Run, tally: Callable[[str], Tensor]) -> None:
        """Add rates to a run; `tally` gives how far a counter has risen since warm-up."""
        if "proposals" in self.sampler.chain_state:
            recorded = slice(len(self.states()[0]))
            run.acceptance_rate = (tally("acceptances") / tally("proposals"))[recorded]
            run.nonfinite_proposals = tally("nonfinite")[recorded]
            if "divergences" in self.sampler.chain_state:
                run.divergences = tally("divergences")[recorded]

    def state_dict(self) -> dict[str, Any]:
        """The position and the sampler's state."""
        return {"params": [p.detach() for p in self.params], "sampler": self.sampler.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint."""
        assign(self.params, state["params"])
        self.sampler.load_state_dict(state["sampler"])


@torch.no_grad()
def assign(params: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    """Copy values into parameters."""
    for p, value in zip(params, values, strict=True):
        p.copy_(value)


class BoundPotential:
    """A closure for `potential(*params)` that sets `.grad` on the sampler's parameters alone."""

    def __init__(self, sampler: Sampler, potential: Callable[..., Tensor] | None) -> None:
        self._sampler, self._potential = sampler, potential
        self._params, self._live = sampler.all_params(), sampler.live_params()
        # A value or an error, and the versions of the parameters that gave it.
        self._ahead: tuple[Tensor | Exception, list[int]] | None = None

    def __call__(self) -> Tensor:
        sampler, live, value = self._sampler, self._live, self._kept()
        if sampler.needs_graph:
            return value
        if value.requires_grad:
            grads = torch.autograd.grad(value, live, torch.ones_like(value), materialize_grads=True)
            for p, grad in zip(live, grads, strict=True):
                p.grad = grad
        elif sampler.needs_gradient:
            for p in live:
                p.grad = torch.zeros_like(p)
        return value.detach()

    def _evaluate(self) -> Tensor:
        if self._potential is None:
            return self._live[0].new_zeros(())
        return self._potential(*self._params)

    def _kept(self) -> Tensor:
        if (ahead := self._ahead) is None:
            return self._evaluate()
        self._ahead = None
        if isinstance(ahead[0], Exception):
            raise ahead[0]
        return ahead[0] if ahead[1] == [p._version for p in self._params] else self._evaluate()

    def look_ahead(self) -> Tensor:
        """Evaluate the potential now. The next step reuses the result, so it costs nothing extra.

        An error is also deferred to that step, where the driver can tell whether a divergence
        caused it.
        """
        if _fast.tracing():
            return self._evaluate()
        try:
            with torch.enable_grad():
                value = self._evaluate()
        except Exception as error:
            self._ahead = error, []
            return self._live[0].new_full(self._live[0].shape[:1] or (1,), torch.nan)
        self._ahead = value, [p._version for p in self._params]
        return value.detach()


def named_params(sampler: Sampler) -> dict[str, Tensor]:
    """By the names that the sampler was given, or else as x, or x0, x1 and so on."""
    params = sampler.all_params()
    names = [name for group in sampler.param_groups for name in group.get("param_names", ())]
    if len(set(names)) < len(names):
        raise ValueError(f"the parameters need distinct names, not {names}")
    unnamed = ["x"] if len(params) == 1 else [f"x{index}" for index in range(len(params))]
    return dict(zip(names or unnamed, params, strict=True))


def zero_for_each_chain(sampler: Sampler) -> Tensor:
    """With no potential to declare chains, they are on a first axis that the data do not have."""
    live = sampler.live_params()
    pairs = [
        (p.shape, term.scene_shape)
        for group in sampler.param_groups
        for term in sampler.terms(group)
        for p in group["params"]
        if term.scene_shape is not None
    ]
    has_axis = [len(own) > len(scene) or own[:1] > scene[:1] == (1,) for own, scene in pairs]
    are_chains = bool(pairs) and all(has_axis) and len({p.shape[:1] for p in live}) == 1
    return live[0].new_zeros(live[0].shape[:1] if are_chains else ())


@torch.enable_grad()
def first_value(
    sampler: Sampler, potential: Callable[..., Tensor] | None, must_be_finite: bool
) -> Tensor:
    """Evaluate the potential once, and refuse a start from which the run could not succeed."""
    live = sampler.live_params()
    if not live:
        raise ValueError("no parameter has requires_grad=True, so there is nothing to sample")
    value = zero_for_each_chain(sampler) if potential is None else potential(*sampler.all_params())
    count_chains(value, live)
    grads: Sequence[Tensor | None] = [None] * len(live)
    if value.requires_grad:
        grads = torch.autograd.grad(value, live, torch.ones_like(value), allow_unused=True)
    groups = {p: group for group in sampler.param_groups for p in group["params"]}
    names = {p: name for name, p in named_params(sampler).items()}
    for p, grad in zip(live, grads, strict=True):
        if grad is None and not any(groups[p].get(key) for key in ("prox", "mirror", "reflect")):
            raise ValueError(
                f"the potential has no gradient in {names[p]}, so its distribution is undefined; "
                "compute U from it with torch operations, or freeze it"
            )
    found = [t for t in (value, *live, *grads) if t is not None]
    if must_be_finite and not all(t.isfinite().all() for t in found):
        raise DivergenceError(
            "at step 0 the parameters, the potential or its gradient are not finite; "
            "start every chain inside the support of the target"
        )
    return value.detach()
