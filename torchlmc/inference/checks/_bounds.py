"""Detecting a missing minus sign for a bounded parameter, where the bounds limit U's fall."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...samplers import is_domain_error
from ..models import Space
from ._probing import Probed, Slip

# Unconstrained probe positions. float32 cannot resolve points closer to an upper bound.
_NEAR = (4.0, 8.0, 12.0, 15.0)
_FAR = (24.0, 40.0, 70.0)
_LEAST_BEND = 0.01  # the slope of the log Jacobian, which nears 1 at a bound
_AT_A_BOUND, _HUMP = 2.5, 5.0  # the outer 8% of an interval; nats


def _profile(
    density: Probed, x: Tensor, at: slice, places: Sequence[Tensor]
) -> tuple[Tensor, Tensor] | None:
    """U and its gradient as only some entries are moved. `None` if the potential rejects them."""
    rows = x.repeat(len(places), 1)
    rows[:, at] = torch.stack(list(places))
    try:
        value, grad = density(rows)
    except Exception as error:
        if not is_domain_error(error):
            raise
        return None
    return value, grad[:, at]


@torch.enable_grad()
def _is_bent(space: Space, x: Tensor) -> Tensor:
    """Which entries have a nonlinear constraint map at x. The others may simply be large."""
    x = x.detach().requires_grad_()
    log_jacobian = torch.as_tensor(space.constrain(x[None], True)[1]).sum()
    if not log_jacobian.requires_grad:
        return torch.zeros_like(x, dtype=torch.bool)
    return torch.autograd.grad(log_jacobian, x)[0].abs() > _LEAST_BEND


def refuse_fall_to_a_bound(density: Probed, x: Tensor, grad: Tensor) -> None:
    """Raise if U with the Jacobian keeps falling towards a bound, as no proper density does."""
    is_bent = _is_bent(density.space, -_NEAR[1] * grad.sign())
    for name, at in density.space.slices().items():
        if not (size := int(is_bent[at].sum())):
            continue
        downhill, rest = -grad[at].sign() * is_bent[at], x[at] * ~is_bent[at]
        if (near := _profile(density, x, at, [rest + t * downhill for t in _NEAR])) is None:
            continue
        slopes = near[0].diff() / near[0].new_tensor(_NEAR).diff()
        if not (slopes[0] < -0.5 and (slopes <= 0.8 * slopes[0]).all()):
            continue
        # Past a clamp only the Jacobian is left, whose slope is 1 for each entry.
        far = _profile(density, x, at, [rest + t * downhill for t in _FAR])
        if far is None or not ((far[0] == math.inf) | (far[1] @ downhill > 1.01 * size)).any():
            raise Slip(
                f"U falls without end as {name} nears its bound, so exp(-U) has no finite "
                "integral. Is a minus sign missing? Return minus the log of the density, and give "
                f"{name} a proper prior"
            )


@torch.no_grad()
def wells_at_bounds(density: Probed, x: Tensor) -> Iterator[str]:
    """A warning, if a chain is at one end of an interval and U peaks between the two ends."""
    for name, at in density.space.slices().items():
        if at.start == at.stop or not density.space.is_interval(name):
            continue
        entry = at.start + int(x[at].abs().argmax())
        if x[entry].abs() < _AT_A_BOUND:
            continue
        places = torch.linspace(-8, 8, 17).to(x)[:, None]
        if (found := _profile(density, x, slice(entry, entry + 1), places.unbind())) is None:
            continue
        heights, is_outer = found[0], places[:, 0].abs() > _AT_A_BOUND
        ends = heights[is_outer].view(2, -1).amin(1)
        if heights[~is_outer].max() > ends.max() + _HUMP:
            yield (
                f"{name} lies at one of its bounds, and U has a local minimum at each bound with "
                "a maximum between them, which is the shape of a log density. Is a minus sign "
                "missing? If not, the chains cannot estimate the relative mass of the two modes: "
                "use torchlmc.smc."
            )
