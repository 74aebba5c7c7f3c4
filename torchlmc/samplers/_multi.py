"""Arithmetic on lists of tensors, in one launch for the whole list."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _fast

Setting = Any  # a float, or a tensor with one value or one value per chain


def per_chain(value: Setting, x: Tensor) -> Setting:
    """A setting in a form that broadcasts against x, whose first axis holds the chains."""
    if not isinstance(value, Tensor):
        return value
    dtype = x.dtype.to_real() if x.is_complex() else x.dtype
    if value.numel() == 1:
        return value.reshape(()).to(dtype)
    if value.shape != x.shape[:1]:
        raise ValueError(
            f"a setting of shape {tuple(value.shape)} needs one value per chain, "
            f"but a parameter has shape {tuple(x.shape)}"
        )
    return value.to(x.device, dtype).view(-1, *[1] * (x.ndim - 1))


def times(xs: Sequence[Tensor], factor: Setting) -> list[Tensor]:
    """factor * x for each."""
    if len(xs) == 1 or (isinstance(factor, Tensor) and factor.numel() > 1):
        return [per_chain(factor, x) * x for x in xs]
    return list(torch._foreach_mul(list(xs), per_chain(factor, xs[0])))


def add(
    xs: Sequence[Tensor], ys: Sequence[Tensor | None], factor: Setting = 1.0, sign: float = 1.0
) -> None:
    """x += sign * factor * y for each, except where y is None."""
    pairs = [(x, y) for x, y in zip(xs, ys, strict=True) if y is not None]
    if not pairs:
        return
    targets, terms = map(list, zip(*pairs, strict=True))
    if isinstance(factor, Tensor):
        terms, factor = times(terms, factor), 1.0
    if len(targets) == 1:
        targets[0].add_(terms[0], alpha=sign * factor)
    else:
        torch._foreach_add_(targets, terms, alpha=sign * factor)


def plus(x: Tensor, y: Tensor, factor: Setting) -> Tensor:
    """x + factor * y in one pass, for a factor that broadcasts."""
    return x.addcmul(y, factor) if isinstance(factor, Tensor) else x.add(y, alpha=factor)


def copy(xs: Sequence[Tensor], ys: Sequence[Tensor]) -> None:
    """x = y for each, in x's dtype."""
    if len(xs) == 1:
        xs[0].copy_(ys[0])
    elif xs:
        torch._foreach_copy_(list(xs), list(ys))


def widened(xs: Sequence[Any]) -> list[Any]:
    """Each tensor of fewer than 32 bits as a float32 copy; any other entry as it is."""
    narrow = {at: x for at, x in enumerate(xs) if x is not None and x.itemsize < 4}
    wide = {at: torch.empty_like(x, dtype=torch.float32) for at, x in narrow.items()}
    copy(list(wide.values()), list(narrow.values()))
    return [wide.get(at, x) for at, x in enumerate(xs)]


def joined(function: Callable[[Tensor], Tensor], xs: Sequence[Tensor]) -> list[Tensor]:
    """A function that treats all entries alike, applied once to all of the tensors."""
    # Each is read and returned in its own layout, which a launch over many tensors needs.
    orders = [sorted(range(x.ndim), key=x.stride().__getitem__, reverse=True) for x in xs]
    turned = [x.permute(order) for x, order in zip(xs, orders, strict=True)]
    parts = function(torch.cat([x.reshape(-1) for x in turned])).split([x.numel() for x in xs])
    return [
        part.view(x.shape).permute(sorted(range(x.ndim), key=order.__getitem__))
        for part, x, order in zip(parts, turned, orders, strict=True)
    ]


def times_each(xs: Sequence[Tensor], factors: Tensor) -> list[Tensor]:
    """Each tensor times its own entry of `factors`, without reading those back from a device."""
    if _fast.usable(xs[0], differentiable=True) or len({(x.dtype, x.device) for x in xs}) > 1:
        return [x * factor.to(x) for x, factor in zip(xs, factors, strict=True)]
    spread = torch.cat([f.expand(x.numel()) for x, f in zip(xs, factors, strict=True)])
    return joined(spread.mul_, xs)


def distances(xs: Sequence[Tensor], ys: Sequence[Tensor]) -> list[Tensor]:
    """|x - y| for each."""
    if _fast.usable(xs[0], differentiable=True):  # one at a time stays in the cache
        return [torch.linalg.vector_norm(x - y) for x, y in zip(xs, ys, strict=True)]
    return list(torch._foreach_norm(torch._foreach_sub(list(xs), list(ys))))
