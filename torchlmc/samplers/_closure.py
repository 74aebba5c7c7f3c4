"""Calling a user's closure, which may or may not run `backward()` itself."""

import contextlib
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


def with_gradients(closure: Closure, params: Sequence[Tensor], accumulate: bool = False) -> Any:
    """Return the closure's value, and leave its gradients in `.grad` or add them to it."""
    heard: list[Any] = []
    with contextlib.ExitStack() as hooks, torch.enable_grad():
        accumulate = accumulate and any(p.grad is not None for p in params)
        for p in params:
            if not accumulate:
                p.grad = None
            elif p.requires_grad:
                hooks.enter_context(p.register_post_accumulate_grad_hook(heard.append))
        value = closure()
        ran_backward = heard if accumulate else any(p.grad is not None for p in params)
        if not ran_backward and isinstance(value, Tensor) and value.requires_grad:
            count_chains(value, [p for p in params if p.requires_grad])
            value.backward(torch.ones_like(value))
    return value


def with_graph(closure: Closure, params: Sequence[Tensor], sampler: str) -> Any:
    """As `with_gradients`, but each `.grad` can be differentiated again."""
    for p in params:
        p.grad = None
    live = [p for p in params if p.requires_grad]
    with _sharding.watch_for_ddp() as ddp, torch.enable_grad():
        value = closure()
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
