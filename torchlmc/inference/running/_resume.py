"""Deciding whether a checkpoint belongs to this call of `sample`."""

import contextlib
import os
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ...samplers import Sampler
from ._chain import assign
from ._checkpoint import Checkpoint, describe

# A run changes its sampler's settings. To let the same call continue in the same process, this
# holds each sampler's settings (before, after) its last run.
_last_runs: "weakref.WeakKeyDictionary[Sampler, tuple[Any, Any]]" = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def opened(
    path: str | os.PathLike[str],
    every: float,
    sampler: Sampler,
    potential: Callable[..., Tensor] | None,
    start: Tensor,
    plan: dict[str, Any],
) -> Iterator[tuple[Checkpoint, dict[str, Any] | None]]:
    """Yield the checkpoint and its saved state, if any. `start` is the potential's value now."""
    settings = _settings(sampler)
    before, after = _last_runs.get(sampler, (None, None))
    checkpoint = Checkpoint(path, {**plan, **settings}, every)
    if settings == after and checkpoint.path.exists():
        settings = before
        checkpoint.settings.update(before)
    saved, params = checkpoint.load(), sampler.all_params()
    if saved is None:
        checkpoint.extras = {"start": [p.detach().clone() for p in params], "value": start}
        with torch.random.fork_rng([]):
            checkpoint.extras["slope"] = (
                None if potential is None else _evaluate(potential, params)[1]
            )
    elif potential is not None and not _same_potential(potential, params, checkpoint.extras):
        raise checkpoint.refusal("was made with a different potential or different data")
    try:
        yield checkpoint, saved
    finally:
        _last_runs[sampler] = settings, _settings(sampler)


def _settings(sampler: Sampler) -> dict[str, Any]:
    """The starting point is not among them: it may well be random, like an unnamed seed."""
    settings = {
        "sampler": sampler.algorithm_name(),
        "seed": sampler.noise.seed if sampler.noise.seed_was_given else None,
        "parameters": [f"{p.dtype}{list(p.shape)}" for p in sampler.all_params()],
        "frozen": [not p.requires_grad for p in sampler.all_params()],
        "preconditioner": describe(sampler.preconditioner),
    }
    for key in ("metric", "covariance"):  # a function or an object has no form to compare
        held = getattr(sampler, key, None)
        settings[key] = describe(held) if isinstance(held, torch.nn.Module) else None
    for index, group in enumerate(sampler.param_groups):
        for key in (key for key in sampler.defaults if key != "differentiable"):
            if key != "anchor" or group[key]:  # checkpoints without the setting had no anchor
                settings[f"{key} of group {index}" if index else key] = describe(group.get(key))
    return settings


@torch.enable_grad()
def _evaluate(potential: Callable[..., Tensor], params: list[Tensor]) -> tuple[Tensor, Tensor]:
    """U and some of its gradient. At a start of zeros, U alone is often the same for any data."""
    live = [p for p in params if p.requires_grad]
    value = potential(*params)
    grads: Any = [value.new_zeros(1)]
    if value.requires_grad and live:
        grads = torch.autograd.grad(value.sum(), live, materialize_grads=True)
    parts = (grad.flatten()[:: grad.numel() // 1024 + 1].cpu().double() for grad in grads)
    return value.detach().cpu(), torch.cat(list(parts)).nan_to_num(0.0, 0.0, 0.0)


@torch.no_grad()
def _same_potential(
    potential: Callable[..., Tensor], params: list[Tensor], extras: dict[str, Any]
) -> bool:
    """Whether the potential still has its saved value at the saved start."""
    current = [p.clone() for p in params]
    try:
        assign(params, extras["start"])
        (first, slope), (second, _) = (_evaluate(potential, params) for _ in range(2))
    finally:
        assign(params, current)
    if first.shape != extras["value"].shape:
        return False
    tolerance = 100 * torch.finfo(first.dtype).eps
    agree = [
        torch.allclose(first, other.to(first), tolerance, tolerance, equal_nan=True)
        for other in (extras["value"], second)
    ]
    if (saved := extras.get("slope")) is not None:
        agree[0] &= bool((slope - saved).norm() <= 10 * tolerance * saved.norm())
    return agree[0] or not agree[1]  # a potential on random batches cannot be compared
