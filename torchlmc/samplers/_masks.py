"""A parameter group's `mask`, which holds some entries still."""

from typing import Any

import torch
from torch import Tensor

from . import _sharding


def of(group: dict[str, Any]) -> list[Tensor]:
    """The mask of each parameter; none if the group's `mask` is missing or is only a label."""
    mask = group.get("mask")
    if isinstance(mask, Tensor):
        return [mask] * len(group["params"])
    is_list = isinstance(mask, list | tuple) and all(isinstance(one, Tensor) for one in mask)
    return list(mask) if is_list else []  # type: ignore[arg-type]


def check(sampler: str, group: dict[str, Any], masks: list[Tensor], is_elementwise: bool) -> None:
    """Raise unless the unmasked entries would still follow their conditional distribution."""
    prox, params = group.get("prox"), group["params"]
    if (
        not is_elementwise
        or not (prox is None or prox.elementwise)
        or any(map(_sharding.is_sharded, params))
    ):
        raise ValueError(
            f"{sampler} with these settings takes no mask; sample a tensor of the free entries "
            "alone, or use a sampler such as SGLD on whole parameters"
        )
    if len(masks) != len(params):
        raise ValueError(
            f"there are {len(masks)} masks for {len(params)} parameters; give one each"
        )
    for mask, p in zip(masks, params, strict=True):
        fits = mask.ndim <= p.ndim and all(
            a in (1, b) for a, b in zip(mask.shape[::-1], p.shape[::-1], strict=False)
        )
        if mask.dtype != torch.bool or not fits:
            raise ValueError(
                f"mask is {mask.dtype} of shape {tuple(mask.shape)}; give booleans that broadcast "
                f"to the parameter's shape, {tuple(p.shape)}"
            )
