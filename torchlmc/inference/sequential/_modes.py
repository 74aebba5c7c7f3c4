"""Finding a posterior's modes, including narrow ones that lose their particles in tempering."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...noise import NoiseStream
from ...samplers import Evaluator, Flat, Metropolis, Point

Landscape = Callable[[Tensor], Point]  # the whole of U at each row, and inf where it has none
FULL = 10  # The members per dimension that are needed to estimate a mode's shape.
_MOST_MODES, _LEAST_IN_A_HIGH_MODE = 32, 3
_ROUND, _MOST_ROUNDS = 10, 6
_RIDGE = 2.0  # Two points are in different modes if U rises by this much between them.
_BETWEEN = 0.44  # Not 0.5, because on a lattice of modes the midpoint is another mode.


def landscape(sampler: Metropolis, flat: Flat, closure: Callable[[], Tensor]) -> Landscape:
    """It writes to the parameters, and falls back on their present values at a domain error."""
    safe = flat.position()

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        flat.write(x.where(x.isfinite(), safe))
        value = sampler.call_closure(closure).detach()
        for group, part in zip(flat.groups, flat.xs, strict=True):
            value = value + sampler.extra_energy(group, part, 1)
        return value, flat.gradient().clone()

    def at(x: Tensor) -> Point:
        _, value, grad = Evaluator(evaluate, safe)(x)
        is_finite = value.isfinite() & (x + grad).isfinite().all(1)
        return Point(x, value.where(is_finite, math.inf), grad.where(is_finite[:, None], 0))

    return at


def accepted(noise: NoiseStream, log_ratio: Tensor) -> Tensor:
    """The Metropolis rule, by which NaN is a rejection."""
    return noise.uniform(log_ratio).log() < log_ratio


def find(at: Landscape, start: Tensor, particles: Point, noise: NoiseStream) -> list[Point]:
    """Draws from each mode, of those that hold particles or that scouts fall into from `start`.

    Scouts are extra chains that descend U. How many reach a mode depends on its basin of
    attraction, and not on its tempered mass.
    """
    root, (count, size) = _local_root(particles), start.shape
    modes = _group(at, particles, _fall(at, start, root, noise))
    thin = [index for index, mode in enumerate(modes) if len(mode.x) < FULL * size]
    if len(modes) > 1 and thin:
        rows = torch.arange(count, device=start.device)
        shares = rows.tensor_split(len(thin))
        copies = [modes[i].x[own % len(modes[i].x)] for i, own in zip(thin, shares, strict=True)]
        spread = _fall(at, torch.cat(copies), root, noise, least_rounds=3)
        for index, own in zip(thin, shares, strict=True):
            modes[index] = members(spread, own)
    return modes


def members(points: Point, chosen: Tensor) -> Point:
    """Some of the rows."""
    return Point(*(column[chosen] for column in points))


def _fall(
    at: Landscape, start: Tensor, root: Tensor, noise: NoiseStream, least_rounds: int = 1
) -> Point:
    """MALA, with a step for each row, until U stops falling."""
    here = at(start)
    steps = torch.full_like(here.value, 0.5 * start.shape[1] ** (-1 / 3))[:, None]
    for rounds in range(1, _MOST_ROUNDS + 1):
        before = here.value
        for _ in range(_ROUND):
            kick, scale = math.sqrt(2) * noise.normal(start), steps.sqrt()
            forth = kick - scale * (here.grad @ root.T)
            there = at(here.x + scale * (forth @ root))
            back = scale * (there.grad @ root.T) - forth
            correction = ((kick - back) * (kick + back)).sum(1) / 4
            accept = accepted(noise, here.value - there.value + correction)
            here, steps = there.where(accept, here), steps * (0.5 + accept[:, None])
        is_falling = before - here.value > 3 * math.sqrt(start.shape[1])
        if rounds >= least_rounds and is_falling.float().mean() < 0.05:
            break
    return here


def _local_root(particles: Point) -> Tensor:
    """R, with R'R about the covariance within a mode, or that of all where U is flat."""
    x, grad = particles.x.cpu().double(), particles.grad.cpu().double()
    shrinkage = 1e-10 + 0.1 * min(x.shape[1] / len(x), 1.0) ** 2
    spread, grad_cov = (torch.atleast_2d(rows.T.cov()) for rows in (x, grad))
    factor = torch.linalg.cholesky(spread + shrinkage * spread.diagonal().diag())
    values, vectors = torch.linalg.eigh(factor.T @ grad_cov @ factor)
    return (factor @ vectors * values.clamp_min(1).rsqrt()).T.to(particles.x)


def _group(at: Landscape, particles: Point, scouts: Point) -> list[Point]:
    """The members of each mode: the points with no ridge between them and its lowest one.

    A scout counts only if its U is as low as a particle's, because tempering already favours modes
    with a higher U.
    """
    both, count = Point(*map(torch.cat, zip(particles, scouts, strict=True))), len(particles.x)
    is_left, modes = both.value <= particles.value.max(), []
    for _ in range(_MOST_MODES):
        lowest = both.value.where(is_left, math.inf).argmin()
        least = 1 if both.value[lowest] < particles.value.median() else _LEAST_IN_A_HIGH_MODE
        if is_left.sum() < least:
            break
        between = both.x.lerp(both.x[lowest], _BETWEEN).where(is_left[:, None], both.x[lowest])
        heights = torch.cat([at(rows).value for rows in between.split(count)])
        is_member = is_left & (heights <= both.value + _RIDGE)
        is_left = is_left & ~is_member
        if is_member.sum() >= least:
            # Scouts may still be descending, so estimate the shape from particles if there are
            # enough.
            is_member[count:] &= is_member[:count].sum() < FULL * both.x.shape[1]
            modes.append(members(both, is_member))
    return modes
