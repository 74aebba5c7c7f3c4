"""Calling a user's closure, which may or may not run `backward()` itself."""

import contextlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import _sharding

Closure = Callable[[], Any]


def count_chains(value: Any, params: Sequence[Tensor]) -> int | None:
    """The number of chains that a closure's value declares; None for one chain with no axis."""
    if not isinstance(value, Tensor):
        raise TypeError(f"the closure or potential must return U as a tensor, not {value!r:.80}")
    if value.ndim == 1 and all(p.shape[:1] == value.shape for p in params):
        return len(value)
    if value.numel() == 1:
        return None
    raise ValueError(
        f"U has shape {tuple(value.shape)}, but must be a scalar or hold one value for each chain "
        f"on the first axis of the parameters, whose shapes are {[tuple(p.shape) for p in params]}"
    )


class Caller:
    """Gets one sampler's gradients from its closures.

    A framework's optimizer wrapper shares this object with the sampler. A plain flag on the sampler
    would be shadowed by the wrapper's own attribute.

    Attributes:
        is_accumulating: Whether `zero_grad()` has been called since the last step.
    """

    def __init__(self) -> None:
        self.is_accumulating = False
        self._can_select: bool | None = None
        self._own: tuple[Any, int] | None = None  # a gradient that we made, and its version

    def with_gradients(
        self, closure: Closure, params: Sequence[Tensor], accumulate: bool, may_only_report: bool
    ) -> Any:
        """Return the closure's value, and leave its gradients in `.grad` or add them to it.

        Args:
            may_only_report: If the closure computes nothing, the gradients from before it stay.
        """
        before = [p.grad for p in params]
        heard: list[Any] = []
        has_any = any(grad is not None for grad in before)
        can_keep = may_only_report and has_any and not self._made(before)
        accumulate = accumulate and has_any
        with contextlib.ExitStack() as hooks, torch.enable_grad():
            for p in params:
                if not accumulate:
                    p.grad = None
                elif p.requires_grad:
                    hooks.enter_context(p.register_post_accumulate_grad_hook(heard.append))
            ddp = hooks.enter_context(_sharding.watch_for_ddp())
            first_node = torch.autograd._get_sequence_nr()
            value = _afresh(closure)
            if heard if accumulate else any(p.grad is not None for p in params):
                return value
            if isinstance(value, Tensor) and value.requires_grad:
                is_old = value.grad_fn is not None and value.grad_fn._sequence_nr() < first_node
                if not (can_keep and is_old) and self._backward(value, params, ddp, can_keep):
                    return value
        if can_keep:
            for p, grad in zip(params, before, strict=True):
                p.grad = grad
        return value

    def _made(self, grads: Sequence[Tensor | None]) -> bool:
        """Whether these are still the gradients of the last step."""
        if self._own is None or (own := self._own[0]()) is None:
            return False
        return own._version == self._own[1] and any(grad is own for grad in grads)

    def _backward(self, value: Tensor, params: Sequence[Tensor], ddp: Any, can_fail: bool) -> bool:
        """Differentiate for these parameters alone. It is false if the graph was used already."""
        live = [p for p in params if p.requires_grad]
        count_chains(value, live)
        if self._can_select is None:
            self._can_select = not (any(map(_sharding.is_wrapped, live)) or _recomputes(value))
        inputs = live if live and self._can_select and not ddp else None
        try:
            value.backward(torch.ones_like(value), inputs=inputs)
        except RuntimeError as error:
            if can_fail and "a second time" in str(error):
                return False
            raise
        grad = next((p.grad for p in live if p.grad is not None), None)
        self._own = None if grad is None else (weakref.ref(grad), grad._version)
        return True


def _afresh(closure: Closure) -> Any:
    """Clear autocast's cache, whose copies of the parameters go stale when they move."""
    torch.clear_autocast_cache()
    return closure()


def _recomputes(value: Tensor) -> bool:
    """Whether the graph has a reentrant checkpoint, which can only differentiate for all."""
    waiting: list[Any] = [value.grad_fn]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            if "Checkpoint" in node.name():
                return True
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return False


def with_graph(closure: Closure, params: Sequence[Tensor], sampler: str) -> Any:
    """As `with_gradients`, but each `.grad` can be differentiated again."""
    for p in params:
        p.grad = None
    live = [p for p in params if p.requires_grad]
    with _sharding.watch_for_ddp() as ddp, torch.enable_grad():
        value = _afresh(closure)
        if ddp:
            raise RuntimeError(
                f"{sampler} needs second derivatives, which DDP does not average; "
                "use one process, or a sampler that needs only gradients"
            )
        found = [p.grad for p in live if p.grad is not None]
        if any(grad.requires_grad for grad in found) or value is None:
            return value
        count_chains(value, live)
        if found or value.requires_grad:
            try:
                ones = torch.ones_like(value)
                grads = torch.autograd.grad(value, live, ones, create_graph=True, allow_unused=True)
            except RuntimeError as error:
                if not found:
                    raise
                raise RuntimeError(
                    f"{sampler} needs second derivatives, but the closure's backward() freed the "
                    "graph; return U without calling backward(), or pass create_graph=True"
                ) from error
            for p, grad in zip(live, grads, strict=True):
                p.grad = grad
    return value


def differentiate(
    outputs: Sequence[Tensor | None],
    weights: Sequence[Tensor],
    params: Sequence[Tensor],
    create_graph: bool = False,
) -> Sequence[Tensor]:
    """The gradient of sum(weights * outputs) for each parameter, zero where it has none."""
    pairs = [
        (output, weight.to(output.dtype))
        for output, weight in zip(outputs, weights, strict=True)
        if output is not None and output.requires_grad
    ]
    if not pairs:
        return [torch.zeros_like(p) for p in params]
    tensors, factors = zip(*pairs, strict=True)
    return torch.autograd.grad(
        tensors, params, factors, True, create_graph, allow_unused=True, materialize_grads=True
    )
