"""Joining the independent chains of several processes."""

from typing import Any

import torch
from torch import Tensor

from .. import _distributed
from ._run import Marginal, Run, Streamed


def _tensors_from_all(tensor: Tensor) -> list[Tensor]:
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
    pooled = Run(run._params, {name: _pool_marginal(run[name]) for name in run})
    for key in ("acceptance_rate", "nonfinite_proposals", "diverged_at"):
        if getattr(run, key) is not None:
            setattr(pooled, key, torch.cat(_tensors_from_all(getattr(run, key))))
    for key in ("temperatures", "swap_rates"):
        if getattr(run, key) is not None:
            setattr(pooled, key, torch.stack(_tensors_from_all(getattr(run, key))).mean(0))
    if run.round_trips is not None:
        pooled.round_trips = sum(_distributed.from_all(run.round_trips))
    return pooled


def _pool_marginal(marginal: Marginal) -> Marginal:
    stored, own = torch.cat(_tensors_from_all(marginal.stored)), marginal._streamed
    if own is None:
        return Marginal(marginal._event, stored)
    ranks = _distributed.world_size()

    def total(tensor: Tensor) -> Tensor:
        return torch.stack(_tensors_from_all(tensor)).sum(0)

    mean = total(own.mean) / ranks
    squares = total(own.squares + own.count * (own.mean - mean).square())
    quantiles = {level: total(row) / ranks for level, row in own.quantiles.items()}
    streamed = Streamed(own.count * ranks, mean, squares, quantiles)
    return Marginal(marginal._event, stored, streamed, marginal._probes)
