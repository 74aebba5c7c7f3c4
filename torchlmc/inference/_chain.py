"""A sampler bound to its potential: the thing that the driver advances."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..samplers import Sampler
from ._run import Run


class Tuner(Protocol):
    """Something that changes the chain's settings during warm-up."""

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

    def __init__(self, sampler: Sampler, closure: Callable[[], Any], chains: int | None) -> None:
        self.sampler, self.closure, self.chains = sampler, closure, chains
        self.params = sampler.live_params()

    def step(self) -> None:
        """Move once."""
        self.sampler.step(self.closure)

    def states(self) -> list[Tensor]:
        """The state to record of each parameter, as (chains, *event). It may be a view."""
        return [p.detach() if self.chains else p.detach()[None] for p in self.params]

    def describe(self, run: Run, tally: Callable[[str], Tensor]) -> None:
        """Add rates to a run; `tally` gives how far a counter has risen since warm-up."""
        if "proposals" in self.sampler.chain_state:
            recorded = slice(len(self.states()[0]))
            run.acceptance_rate = (tally("acceptances") / tally("proposals"))[recorded]
            run.nonfinite_proposals = tally("nonfinite")[recorded]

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


def bind(sampler: Sampler, potential: Callable[..., Tensor] | None) -> Callable[[], Tensor]:
    """A closure for `potential(*params)` that sets `.grad` on the sampler's parameters alone."""
    params, live = sampler.all_params(), sampler.live_params()

    def closure() -> Tensor:
        value = live[0].new_zeros(()) if potential is None else potential(*params)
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

    return closure
