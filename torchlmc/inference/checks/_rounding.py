"""Floating-point precision that is too coarse for the target."""

import math
from collections.abc import Container, Iterator

import torch

from .._run import Run

_COARSE = 0.5  # a step between floats, as a share of what U or a parameter varies by


def rounding(run: Run, energy: float, eps: float, tied: Container[str] = ()) -> Iterator[str]:
    """Whether floats are too coarse for U, given over the temperature, or for a parameter.

    Args:
        tied: Matrices whose constraint may fix some entries, which then vary by rounding alone.
    """
    if energy * eps > _COARSE and math.isfinite(energy):
        yield (
            f"U is about {energy:.1e}, which its precision rounds by up to {energy * eps:.2g}, so "
            "the Metropolis test is wrong. Compute U in float64, or leave out its constant part."
        )
    for name in (name for name in run if name not in tied and run[name].event.numel()):
        mean, std = run[name].mean, run[name].std
        if ((std > 0) & (mean.abs() * torch.finfo(mean.dtype).eps > _COARSE * std)).any():
            yield (
                f"{name} varies by little more than the rounding of {mean.dtype}: use float64, or "
                "sample its offset from a typical value."
            )
