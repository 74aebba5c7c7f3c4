"""Checking that a replayed or compiled potential agrees with the original, up to rounding."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ._density import Density

_NATS = 0.01  # U may be off by this much, which changes a density by 1%.
_SLOPES = 0.05  # The relative error allowed in a gradient. It slows HMC, but does not bias it.
_ROUNDINGS = 30  # of U itself, in a long sum
# The size of the perturbation that measures the potential's own rounding error, and the safety
# factor on that error.
_ULPS, _MARGIN = 4, 10
_OUT_OF_REACH = 1000.0  # nats above the best chain, beside the spread of U over its typical set


def disagreement(
    density: Density,
    x: Tensor,
    found: Sequence[Tensor],
    eager: Callable[[Tensor], Sequence[Tensor]],
) -> str:
    """How U and its gradient, as `found` at the rows of x, differ from `eager`'s; else empty."""
    expected = eager(x)
    value, own = (part[0].nan_to_num(math.inf, math.inf, math.inf) for part in (expected, found))
    # A row far above the best is rejected under either, so it need agree only roughly.
    height = (value.minimum(own) - value.min()).nan_to_num(math.inf, math.inf, 0.0).clamp_min(0)
    is_far = height > _OUT_OF_REACH + 10 * math.sqrt(x.shape[1])
    is_far &= value.isfinite().any() | own.isinf()
    allowed = torch.stack(
        (
            _NATS * (1 + height * is_far) + _ROUNDINGS * density.eps * value.abs(),
            _SLOPES * (1 + expected[1].norm(dim=1)),
        )
    ).nan_to_num(0.0, 0.0)
    errors = _distances(found, expected)
    is_wrong = ~(errors <= allowed)
    is_wrong[0] &= ~(is_far & (value.isinf() | own.isinf()))
    is_wrong[1] &= ~is_far & expected[1].isfinite().all(1)
    if is_wrong.any():
        # Terms that cancel, and kinks, make the potential itself this uncertain.
        is_wrong &= ~(errors <= allowed + _MARGIN * _rounding(density, x, expected, eager))
    if not is_wrong.any():
        return ""
    part, row = is_wrong.nonzero()[0].tolist()
    if part == 0:
        return f"U is {float(found[0][row]):.6g} where it should be {float(expected[0][row]):.6g}"
    size = float(expected[1][row].norm())
    return f"a gradient of length {size:.3g} is off by {float(errors[1, row]):.3g}"


def _distances(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """For each row, between the values and between the gradients."""
    return torch.stack(((first[0] - second[0]).abs(), (first[1] - second[1]).norm(dim=1)))


def _rounding(
    density: Density,
    x: Tensor,
    expected: Sequence[Tensor],
    eager: Callable[[Tensor], Sequence[Tensor]],
) -> Tensor:
    """How far the results move as x moves by a few units of its rounding."""
    signs = torch.rand(2, *x.shape, generator=torch.Generator().manual_seed(0), device="cpu") - 0.5
    nudges = _ULPS * max(density.eps, density.parameter_eps) * x * signs.sign().to(x)
    moves = [_distances(eager(x + nudge), expected) for nudge in (*nudges, *-nudges)]
    return torch.stack(moves).nan_to_num(0.0, 0.0).amax(0)
