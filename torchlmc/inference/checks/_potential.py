"""Slips in a potential that show before the run: randomness, a broken gradient, the wrong sign."""

import math
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from ...samplers import is_domain_error
from ..models import Space

_NUDGES = (0.01, 0.03, 0.1, 1.0)  # off the start, which often lies on a kink
_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)  # of differences, since no scale is known yet
_FIRST_WIDTH = (1e-3,)  # which clears most parameters
_TOLERANCE = 0.05  # a gradient this near its differences costs HMC little
_ENDLESS_FALL = 1e4


class Probed(Protocol):
    """U and its gradient at rows of a space, with a relative precision of `eps`."""

    space: Space
    eps: float

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]: ...


class Slip(Exception):
    """Kept apart from the `ValueError` by which a potential refuses a probe."""


class RandomPotential(Slip):
    """Two calls at one point differ."""


def check_potential(density: Probed, chains: int) -> None:
    """Raise a `ValueError` for a slip. What cannot be probed, as beside a wall, passes."""
    try:
        find_slip(density, chains, is_whole=True)
    except Slip as slip:
        raise ValueError(str(slip)) from None
    except Exception as error:
        if not is_domain_error(error):
            raise


@torch.no_grad()
def find_slip(density: Probed, chains: int, is_whole: bool) -> None:
    """Raise the first `Slip`. A potential that is not the whole of U need have no lower bound."""
    start = density.space.start
    draws = torch.rand(
        len(_NUDGES), len(start), generator=torch.Generator().manual_seed(0), device="cpu"
    )
    offsets = (2 * draws - 1).to(start)
    x = start + start.new_tensor(_NUDGES)[:, None] * offsets
    value, grad = density(x)
    _repeatable(density, x, value)
    _finite_gradient(density, value[:-1], grad[:-1])
    if value[0].isfinite() and grad[0].isfinite().all():
        if is_whole:
            _bounded_below(density, x[0], float(value[0]), grad[0])
        _true_gradient(density, x[0], grad[0], offsets[-1], chains)


def _repeatable(density: Probed, x: Tensor, value: Tensor) -> None:
    change = (density(x)[0] - value).abs()
    if (is_random := change > 1e-3 + 1000 * density.eps * value.abs()).any():
        raise RandomPotential(
            f"the potential is random: two calls at one point differ by {change[is_random][0]:.2g}"
            ". Turn off dropout with eval(), use all the data, and draw no noise in it; for "
            "minibatches, use SGLD"
        )


def _finite_gradient(density: Probed, value: Tensor, grad: Tensor) -> None:
    rows = grad[value.isfinite()]
    if len(rows) and (is_bad := rows.isnan().all(0)).any():
        raise Slip(
            f"the gradient in {density.space.name_at(int(is_bad.nonzero()[0]))} is NaN where U is "
            "finite. torch.where hides a root, a log or a division from U, but not from its "
            "gradient: make the argument safe first, as by clamp_min"
        )


def _bounded_below(density: Probed, x: Tensor, value: float, grad: Tensor) -> None:
    """Follow the slope. Under a density, U cannot go on falling ever more steeply."""
    if not 0 < (grad_norm := float(grad.norm())) < math.inf:
        return
    downhill, lowest, slope = -grad / grad_norm, value, -grad_norm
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
    if value - lowest > _ENDLESS_FALL and slope < -10 * grad_norm:
        raise Slip(
            f"U falls ever faster as {density.space.name_at(int(grad.abs().argmax()))} moves, to "
            f"{lowest:.1e}, so exp(-U) has no finite integral. Is a minus sign missing? Return "
            "minus the log of the density"
        )


def _true_gradient(density: Probed, x: Tensor, grad: Tensor, offset: Tensor, chains: int) -> None:
    """Compare each parameter's gradient, along one direction, with differences of many widths."""
    # Signs that follow the gradient keep its terms from cancelling.
    direction = ((0.5 + offset.abs()) * x.abs().clamp_min(1)).copysign(grad)
    suspects = {name: at for name, at in density.space.slices().items() if at.stop > at.start}
    slopes = {name: grad[at] @ direction[at] for name, at in suspects.items()}
    for widths in map(x.new_tensor, (_FIRST_WIDTH, _WIDTHS)):
        for name, pair in list(_along(density, x, direction, suspects, widths, chains)):
            secants = (pair[0] - pair[1]) / (2 * widths)
            errors = (secants - slopes[name]).abs()
            if (errors <= _TOLERANCE * secants.abs()).any():
                del suspects[name]
                continue
            is_resolved = (pair[0] - pair[1]).abs() > 100 * density.eps * pair.abs().amax(0)
            # Curvature, a kink and rounding each give differences that change with the width.
            is_settled = secants.diff().abs() < _TOLERANCE * errors[1:].minimum(secants[1:].abs())
            if (is_sure := is_settled & is_resolved[1:] & is_resolved[:-1]).any():
                raise Slip(
                    f"the gradient in {name} gives a slope of {slopes[name]:.3g}, where U changes "
                    f"at {secants[1:][is_sure][-1]:.3g}. Some of U is cut off from it: look for "
                    "detach, item, .data, torch.tensor, NumPy or load_state_dict, and put weights "
                    "into a module with torch.func.functional_call"
                )


def _along(
    density: Probed,
    x: Tensor,
    direction: Tensor,
    places: dict[str, slice],
    widths: Tensor,
    chains: int,
) -> Iterator[tuple[str, Tensor]]:
    """For each parameter, U as it alone moves by each width: forwards, and backwards."""
    steps = torch.cat((widths, -widths))[:, None]
    at_once = max(chains // len(steps), 1)
    for first in range(0, len(places), at_once):
        names = list(places)[first : first + at_once]
        rows = x.repeat(len(names), len(steps), 1)
        for own, at in zip(rows, map(places.__getitem__, names), strict=True):
            own[:, at] += steps * direction[at]
        values = torch.cat([density(part)[0] for part in rows.flatten(0, 1).split(max(chains, 5))])
        yield from zip(names, values.view(len(names), 2, -1), strict=True)
