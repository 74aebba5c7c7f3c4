"""Floating-point precision that is too coarse for the target."""

import math
from collections.abc import Container, Iterator, Sequence

import torch

from ... import _precision
from .._run import Marginal, Run

_COARSE = 0.5  # The spacing of floats, as a fraction of the variation of U or of a parameter.
_MANY_VALUES = 2**22  # of which a few draws a chain tell as much
_DOUBLE = torch.finfo(torch.float64).eps


def rounding(run: Run, energy: float, eps: float, tied: Container[str] = ()) -> Iterator[str]:
    """Warn if floats are too coarse for U (divided by the temperature) or for a parameter.

    Args:
        tied: Matrices whose constraint may fix some entries, which then vary by rounding alone.
    """
    if energy * eps > _COARSE and math.isfinite(energy):
        widen = "Compute U in float64, or leave" if eps > _DOUBLE else "Leave"
        yield (
            f"U is about {energy:.1e}, which its precision rounds by up to {energy * eps:.2g}, so "
            f"the Metropolis test is wrong. {widen} out the constant part of U."
        )
    for name in (name for name in run if name not in tied and run[name].event.numel()):
        if (own := run[name]).streamed is None and own.stored.numel() > _MANY_VALUES:
            own = Marginal(own.event, own.stored[:, :: -(-own.stored.shape[1] // 8)])
        mean, std = own.mean, own.std
        if ((std > 0) & (mean.abs() * torch.finfo(mean.dtype).eps > _COARSE * std)).any():
            widen = "" if mean.dtype == torch.float64 else "use float64, or "
            yield (
                f"{name} varies by little more than the rounding of {mean.dtype}: {widen}"
                "sample its offset from a typical value."
            )


def autocast(complaints: Sequence[str]) -> Iterator[str]:
    """Name autocast as a likely cause of other warnings, if the run compares values of U."""
    if complaints and _precision.caller_casts():
        yield (
            "The potential ran under autocast, which rounds any products in it to half precision. "
            "That alone can cause this: try it without autocast."
        )
