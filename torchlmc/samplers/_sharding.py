"""What a sampler must know about parameters and losses that span several processes."""

import contextlib
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._distributed import from_all, rank, world_size


def _placements(p: Tensor) -> Any:
    return getattr(p, "placements", None)


def is_sharded(p: Tensor) -> bool:
    """Whether this process holds only a part of the parameter."""
    if _placements(p) is not None:
        return not all(placement.is_replicate() for placement in _placements(p))
    return getattr(p, "_fsdp_flattened", False) or getattr(p, "_is_flat_param", False)


def is_wrapped(p: Tensor) -> bool:
    """Whether the model computes with another tensor, whose gradient a wrapper passes to this."""
    return _placements(p) is not None or is_sharded(p)


def zero_rank() -> int | None:
    """If ZeRO is building this optimizer, the process's place among those that share the work.

    ZeRO gives each process whole tensors that look like any others, so it can be detected only from
    the calling code.
    """
    zero = _building_zero()
    return None if zero is None else torch.distributed.get_rank(zero.process_group)


def _building_zero() -> Any:
    frame = inspect.currentframe() if world_size() > 1 else None
    while frame is not None:
        caller = frame.f_locals.get("self")
        if any(kind.__name__ == "ZeroRedundancyOptimizer" for kind in type(caller).__mro__):
            return caller
        frame = frame.f_back
    return None


def weights_in_all(params: Sequence[Tensor]) -> int:
    """The trainable entries of a model, of which this process's optimizer has these parameters."""
    if (zero := _building_zero()) is not None:
        params = [p for group in zero.param_groups for p in group["params"]]
    params = [p for p in params if p.requires_grad] or params
    own = [is_sharded(p) and _placements(p) is None for p in params]  # only a part has a size
    parts = sum(p.numel() for p, is_part in zip(params, own, strict=True) if is_part)
    whole = sum(p.numel() for p in params) - parts
    return whole + (sum(from_all(parts)) if any(own) else 0)


def shards(params: Sequence[Tensor]) -> list[int]:
    """For each parameter, a number shared by exactly the processes that hold the same values."""
    if world_size() == 1:
        return [0] * len(params)
    return [_shard(p) for p in params]


def _shard(p: Any) -> int:
    if _placements(p) is None:
        return rank() if is_sharded(p) else 0
    index, mesh = 0, p.device_mesh
    for placement, size, place in zip(p.placements, mesh.shape, mesh.get_coordinate(), strict=True):
        if not placement.is_replicate():
            index = index * size + place
    return index


def local(tensor: Any, p: Any) -> Tensor:
    """This process's part of a tensor that is laid out like the parameter `p`."""
    if _placements(tensor) is None:
        return tensor
    if tensor.placements != p.placements:
        tensor = tensor.redistribute(p.device_mesh, p.placements)
    return tensor.to_local()


@contextlib.contextmanager
def watch_for_ddp() -> Iterator[list[Any]]:
    """Yield a list that collects the process group of each DDP module called meanwhile."""
    groups: list[Any] = []

    def note(module: nn.Module, _inputs: Any) -> None:
        if isinstance(module, nn.parallel.DistributedDataParallel):
            groups.append(module.process_group)

    if world_size() == 1:
        yield groups
    else:
        with nn.modules.module.register_module_forward_pre_hook(note):
            yield groups


def average(value: Tensor, group: Any) -> Tensor:
    """The mean over a group's processes, as DDP takes it of gradients."""
    value = value.detach().clone()
    torch.distributed.all_reduce(value, group=group)
    return value / torch.distributed.get_world_size(group)
