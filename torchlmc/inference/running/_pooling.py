"""Joining the independent chains of several processes."""

from typing import Any

import torch
from torch import Tensor

from ... import _distributed
from .._run import Marginal, Run, Streamed


def tensors_from_all(tensor: Tensor) -> list[Tensor]:
    """Each rank's tensor, on the device of this one's."""
    return [part.to(tensor.device) for part in _distributed.from_all(tensor.cpu().clone())]


def check_ranks(seed: int, plan: Any) -> None:
    """Make sure, before any work, that the ranks run distinct chains that can be pooled."""
    if _distributed.world_size() == 1:
        return
    seeds, plans = zip(*_distributed.from_all((seed, plan)), strict=True)
    if len(set(seeds)) < len(seeds):
        raise ValueError(
            f"the ranks have the seeds {list(seeds)}, so their chains would not be independent; "
            "give each seed=base + rank"
        )
    if any(other != plan for other in plans):
        raise ValueError(f"every rank must take draws of the same shape and number, not {plans}")


def mean_over_ranks(value: float) -> float:
    """The mean of a number that each rank has found."""
    ranks = _distributed.world_size()
    return value if ranks == 1 else sum(_distributed.from_all(value)) / ranks


def pool(run: Run) -> Run:
    """The run of all ranks' chains, in the order of the ranks. Every rank gets the same."""
    if _distributed.world_size() == 1:
        return run
    pooled = Run(run.params, {name: _pool_marginal(run[name]) for name in run})
    for key in ("acceptance_rate", "nonfinite_proposals", "divergences", "diverged_at"):
        if getattr(run, key) is not None:
            setattr(pooled, key, torch.cat(tensors_from_all(getattr(run, key))))
    for key in ("temperatures", "swap_rates"):
        if getattr(run, key) is not None:
            setattr(pooled, key, torch.stack(tensors_from_all(getattr(run, key))).mean(0))
    for key in ("round_trips", "gradient_evaluations"):
        if getattr(run, key) is not None:
            setattr(pooled, key, sum(_distributed.from_all(getattr(run, key))))
    if all(_distributed.from_all(bool(run.stats))):
        pooled.stats = {key: torch.cat(tensors_from_all(rows)) for key, rows in run.stats.items()}
    pooled.notes = list(dict.fromkeys(n for own in _distributed.from_all(run.notes) for n in own))
    return pooled


def _pool_marginal(marginal: Marginal) -> Marginal:
    stored, own = torch.cat(tensors_from_all(marginal.stored)), marginal.streamed
    if own is None:
        return Marginal(marginal.event, stored)
    ranks = _distributed.world_size()

    def total(tensor: Tensor) -> Tensor:
        return torch.stack(tensors_from_all(tensor)).sum(0)

    mean = total(own.mean) / ranks
    squares = total(own.squares + own.count * (own.mean - mean).square())
    quantiles = {level: total(row) / ranks for level, row in own.quantiles.items()}
    streamed = Streamed(own.count * ranks, mean, squares, quantiles)
    return Marginal(marginal.event, stored, streamed, marginal.probes)
