"""Proxes and operators that hold tensors which the sampler moves too."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._constants import tensors_of


def _held(group: dict[str, Any]) -> Iterator[Tensor]:
    for key in ("prox", "data_prox", "operator", "reflect"):
        if isinstance(module := group.get(key), nn.Module):
            yield from (tensor for tensor in tensors_of(module) if tensor.requires_grad)


def warn_if_frozen(group: dict[str, Any]) -> None:
    """Warn of a weight such as `log_weight.exp()`, which will not update with its source."""
    if any(not tensor.is_leaf for tensor in _held(group)):
        warnings.warn(
            "a prox or an operator holds a tensor that was computed from a parameter, and will "
            "keep that value when the parameter moves; give it the parameter, or a detached value",
            stacklevel=7,
        )


def sampled(sampler: Any) -> list[Tensor]:
    """Those of the sampler's parameters that its terms hold."""
    groups = sampler.param_groups
    if len(groups) == len(groups[0]["params"]) == 1:
        return []
    held = {tensor for group in groups for tensor in _held(group)}
    return [p for p in sampler.all_params() if p in held] if held else []


def add_gradients(sampler: Any) -> None:
    """Add the terms' gradients in those parameters to their `.grad`, which the closure has set."""
    if not (inner := sampled(sampler)):
        return
    with torch.enable_grad():
        value = sampler.value_of_terms([p.detach() for p in sampler.all_params()], 0)
        is_smooth = isinstance(value, Tensor) and value.requires_grad
        grads: Any = torch.autograd.grad(value, inner, allow_unused=True) if is_smooth else [None]
    if any(grad is None for grad in grads):
        raise ValueError(
            f"{type(sampler).__name__} cannot sample a parameter in which a term has no gradient, "
            "such as a constraint's bound; use MYMALA"
        )
    for p, grad in zip(inner, grads, strict=True):
        p.grad = grad if p.grad is None else p.grad + grad
