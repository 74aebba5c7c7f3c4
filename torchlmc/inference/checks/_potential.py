"""Detecting mistakes in a potential: randomness, a broken gradient, the wrong sign."""

import contextlib
import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...samplers import is_domain_error
from ..models import NAN_GRADIENT
from ._bounds import refuse_fall_to_a_bound
from ._differences import Differences, slip
from ._probing import Probed, RandomPotential, Slip

_NUDGES = (0.01, 0.03, 0.1, 1.0)  # off the start, which often lies on a kink
_SEARCHERS, _VOTERS = 2, 7  # the chains that look for a faulty entry, and that judge one
_ENDLESS_FALL = 1e4


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    """Raise a `ValueError` for a mistake. A point that cannot be probed passes the check."""
    try:
        yield
    except Slip as found:
        raise ValueError(str(found)) from None
    except Exception as error:
        if not is_domain_error(error):
            raise


def check_potential(density: Probed, chains: int) -> None:
    """Look near the start."""
    with _refusing():
        find_slip(density, chains, is_whole=True)


@torch.no_grad()
def check_entries(density: Probed, x: Tensor, spreads: Tensor) -> None:
    """Look at the chains, once they have found the target and the spread of each entry.

    There the terms of the gradient balance, so a missing term is visible even if the others were
    much larger at the start. A majority of several chains must agree, because one may lie next to a
    kink, and another where the missing term happens to be flat.
    """
    with _refusing():
        scales = spreads * (0.5 + _uniforms(x[:1])[0])
        scalars = {n: at for n, at in density.space.slices().items() if at.stop - at.start == 1}
        voters = range(min(len(x), _VOTERS))

        @functools.cache
        def at_chain(n: int) -> Differences:
            return Differences(density, x[n], density(x[n, None])[1][0], scales, len(x))

        for searcher in map(at_chain, voters[:_SEARCHERS]):
            places = searcher.worst_entries(0.1) | scalars
            for name, (slope, secant) in searcher.faults(places).items():
                votes = sum(bool(at_chain(n).faults({name: places[name]})) for n in voters)
                if 2 * votes > len(voters):
                    raise slip(density.space.label(places[name].start), slope, secant)


def _uniforms(like: Tensor) -> Tensor:
    return torch.rand(like.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like)


@torch.no_grad()
def find_slip(density: Probed, chains: int, is_whole: bool) -> None:
    """Raise the first `Slip`. A potential that is not the whole of U need have no lower bound."""
    start = density.space.start
    offsets = 2 * _uniforms(start.expand(len(_NUDGES), -1)) - 1
    x = start + start.new_tensor(_NUDGES)[:, None] * offsets
    value, grad = density(x)
    _repeatable(density, x, value)
    _finite_gradient(density, value[:-1], grad[:-1])
    if value[0].isfinite() and grad[0].isfinite().all():
        if is_whole:
            _bounded_below(density, x[0], float(value[0]), grad[0])
            refuse_fall_to_a_bound(density, x[0], grad[0])
        scales = (0.5 + offsets[-1].abs()) * x[0].abs().clamp_min(1)
        Differences(density, x[0], grad[0], scales, chains).check_parameters()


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
        raise Slip(NAN_GRADIENT.format(density.space.name_at(int(is_bad.nonzero()[0])), ""))


def _bounded_below(density: Probed, x: Tensor, value: float, grad: Tensor) -> None:
    """Follow the gradient downhill. For a proper density, U cannot fall ever more steeply."""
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
