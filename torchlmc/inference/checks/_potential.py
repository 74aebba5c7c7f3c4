"""Slips in a potential that show before the run: randomness, a broken gradient, the wrong sign."""

import math

import torch
from torch import Tensor

from ...samplers import is_domain_error
from ..models import Density

_NUDGES = (0.01, 0.03, 0.1, 1.0)  # off the start, which often lies on a kink
_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)  # of differences, since no scale is known yet
_TOLERANCE = 0.05  # a gradient this near its differences costs HMC little
_ENDLESS_FALL = 1e4


@torch.no_grad()
def check_potential(density: Density, chains: int) -> None:
    """Raise a `ValueError` for a slip. What cannot be probed, as beside a wall, passes."""
    start = density.space.start
    draws = torch.rand(
        len(_NUDGES), len(start), generator=torch.Generator().manual_seed(0), device="cpu"
    )
    offsets = (2 * draws - 1).to(start)
    x = start + start.new_tensor(_NUDGES)[:, None] * offsets
    try:
        value, grad = density(x)
        _repeatable(density, x, value)
        _finite_gradient(density, value[:-1], grad[:-1])
        if value[0].isfinite() and grad[0].isfinite().all():
            _bounded_below(density, x[0], float(value[0]), grad[0])
            _true_gradient(density, x[0], grad[0], offsets[-1], chains)
    except Exception as error:
        if isinstance(error, _Slip):
            raise ValueError(str(error)) from None
        if not is_domain_error(error):
            raise


class _Slip(Exception):
    """Kept apart from the `ValueError` by which a potential refuses a probe."""


def _repeatable(density: Density, x: Tensor, value: Tensor) -> None:
    change = (density(x)[0] - value).abs()
    if (is_random := change > 1e-3 + 1000 * density.eps * value.abs()).any():
        raise _Slip(
            f"the potential is random: two calls at one point differ by {change[is_random][0]:.2g}"
            ". Turn off dropout with eval(), use all the data, and draw no noise in it; for "
            "minibatches, use SGLD"
        )


def _finite_gradient(density: Density, value: Tensor, grad: Tensor) -> None:
    rows = grad[value.isfinite()]
    if len(rows) and (is_bad := rows.isnan().all(0)).any():
        raise _Slip(
            f"the gradient in {density.space.name_at(int(is_bad.nonzero()[0]))} is NaN where U is "
            "finite. torch.where hides a root, a log or a division from U, but not from its "
            "gradient: make the argument safe first, as by clamp_min"
        )


def _bounded_below(density: Density, x: Tensor, value: float, grad: Tensor) -> None:
    """Follow the slope. Under a density, U cannot go on falling ever more steeply."""
    if not 0 < (steepness := float(grad.norm())) < math.inf:
        return
    downhill, lowest, slope = -grad / steepness, value, -steepness
    for distance in (2.0**power for power in range(-1, 15)):
        try:
            there, gradient = density((x + distance * downhill)[None])
        except Exception as error:
            if not is_domain_error(error):
                raise
            break
        height, steeper = float(there), float(gradient[0] @ downhill)
        if height >= lowest or steeper > slope:
            return
        if not math.isfinite(height + steeper):  # it has overflowed
            break
        lowest, slope = height, steeper
    if value - lowest > _ENDLESS_FALL and slope < -10 * steepness:
        raise _Slip(
            f"U falls ever faster as {density.space.name_at(int(grad.abs().argmax()))} moves, to "
            f"{lowest:.1e}, so exp(-U) has no finite integral. Is a minus sign missing? Return "
            "minus the log of the density"
        )


def _true_gradient(density: Density, x: Tensor, grad: Tensor, offset: Tensor, chains: int) -> None:
    """Compare each parameter's gradient, along one direction, with differences of many widths."""
    places = {name: at for name, at in density.space.slices().items() if at.stop > at.start}
    widths = x.new_tensor(_WIDTHS)
    steps = torch.cat((widths, -widths))[:, None]
    at_once = max(chains // len(steps), 1)
    for first in range(0, len(places), at_once):
        names = list(places)[first : first + at_once]
        directions = x.new_zeros(len(names), len(x))
        for direction, at in zip(directions, map(places.__getitem__, names), strict=True):
            # Signs that follow the gradient keep its terms from cancelling.
            sizes = (0.5 + offset[at].abs()) * x[at].abs().clamp_min(1)
            direction[at] = sizes.copysign(grad[at])
        rows = (x + steps * directions[:, None]).flatten(0, 1)
        values = torch.cat([density(part)[0] for part in rows.split(max(chains, 5))])
        for name, direction, pair in zip(
            names, directions, values.view(len(names), 2, -1), strict=True
        ):
            slope, secants = grad @ direction, (pair[0] - pair[1]) / (2 * widths)
            is_resolved = (pair[0] - pair[1]).abs() > 100 * density.eps * pair.abs().amax(0)
            errors = (secants - slope).abs()
            if (errors <= _TOLERANCE * secants.abs()).any():
                continue
            # Curvature, a kink and rounding each give differences that change with the width.
            is_settled = secants.diff().abs() < _TOLERANCE * errors[1:].minimum(secants[1:].abs())
            if (is_sure := is_settled & is_resolved[1:] & is_resolved[:-1]).any():
                raise _Slip(
                    f"the gradient in {name} gives a slope of {slope:.3g}, where U changes at "
                    f"{secants[1:][is_sure][-1]:.3g}. Some of U is cut off from it: look for "
                    "detach, item, .data, torch.tensor, NumPy or load_state_dict, and put weights "
                    "into a module with torch.func.functional_call"
                )
