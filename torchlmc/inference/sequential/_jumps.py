"""Weighing modes by Metropolis jumps between them, which a mixture of Gaussians proposes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise import NoiseStream
from ...samplers import Point
from ..adaptation import fisher_root
from ._modes import FULL, Landscape, accepted, members

_ROUNDS = (3, 3, 6, 12, 24, 48)
_MOST_MEMORY = 0.15  # the correlation between a particle's modes before and after a round
_LEAST_ACCEPTANCE = 0.02
# This fraction of the proposals is spread evenly, so that an empty mode is tried too.
_EVEN_SHARE = 0.2


class Weighing(NamedTuple):
    """Where the particles ended, and the mode of each before and after."""

    x: Tensor
    before: Tensor
    after: Tensor
    is_settled: bool

    def shift(self) -> float:
        """The largest change in a mode's share, less what chance explains."""
        both = torch.cat((self.before, self.after))
        changes = both.bincount(
            torch.tensor([-1.0, 1.0], device="cpu").repeat_interleave(len(self.x))
        )
        return float((changes.abs() - 3 * both.bincount().sqrt()).max()) / len(self.x)


class _Gaussian(NamedTuple):
    """A mode's Gaussian, in float64 on the CPU. Its covariance is root @ root."""

    mean: Tensor
    root: Tensor

    @classmethod
    def fitted(cls, draws: Point) -> "_Gaussian | None":
        """To positions and gradients, which tell a covariance better than positions alone."""
        x, grad = draws.x.cpu().double(), draws.grad.cpu().double()
        if len(x) < 2 or not (x.std(0) > 0).all():
            return None
        return cls(x.mean(0), fisher_root(x - x.mean(0), grad - grad.mean(0), 2.0)[0])

    def log_density(self, x: Tensor) -> Tensor:
        z = torch.linalg.solve(self.root, (x - self.mean).T)
        return -z.square().sum(0) / 2 - self.root.slogdet().logabsdet


class _Mixture(NamedTuple):
    parts: list[_Gaussian]

    def log_densities(self, x: Tensor) -> Tensor:
        rows = x.cpu().double()
        return torch.stack([part.log_density(rows) for part in self.parts], 1)

    def modes(self, x: Tensor) -> Tensor:
        return self.log_densities(x).argmax(1)

    def shares(self, modes: Tensor) -> Tensor:
        return modes.bincount(minlength=len(self.parts)).double() / len(modes)

    def draw(self, weights: Tensor, like: Tensor, noise: NoiseStream) -> Tensor:
        marks = noise.uniform(like[:, 0]).cpu().double()
        chosen, z = (
            torch.bucketize(marks, weights.cumsum(0)[:-1]),
            noise.normal(like).cpu().double(),
        )
        for index, part in enumerate(self.parts):
            z[chosen == index] = part.mean + z[chosen == index] @ part.root
        return z.to(like)

    def refitted(self, particles: Point) -> "_Mixture":
        modes, parts = self.modes(particles.x).to(particles.x.device), list(self.parts)
        for index, part in enumerate(parts):
            own = members(particles, modes == index)
            if len(own.x) >= FULL * own.x.shape[1]:
                parts[index] = _Gaussian.fitted(own) or part
        return _Mixture(parts)


def weigh(
    at: Landscape, particles: Point, modes: list[Point], noise: NoiseStream
) -> Weighing | None:
    """Jump until the particles' modes are independent of their first. None if there is one mode.

    Each jump leaves the posterior invariant, however poorly the mixture fits.
    """
    mixture, here = _Mixture([part for part in map(_Gaussian.fitted, modes) if part]), particles
    if len(mixture.parts) < 2:
        return None
    for index, length in enumerate(_ROUNDS):
        mixture = mixture.refitted(here) if index else mixture
        start = mixture.modes(here.x)
        weights = (1 - _EVEN_SHARE) * mixture.shares(start) + _EVEN_SHARE / len(mixture.parts)
        here, acceptance = _jump(at, here, mixture, weights, length, noise)
        end = mixture.modes(here.x)
        is_settled = index > 0 and _have_forgotten(mixture, start, end)
        if is_settled or (index > 0 and acceptance < _LEAST_ACCEPTANCE):
            break
    return Weighing(here.x, mixture.modes(particles.x), end, is_settled)


def _jump(
    at: Landscape, here: Point, mixture: _Mixture, weights: Tensor, moves: int, noise: NoiseStream
) -> tuple[Point, float]:
    def excess(point: Point) -> Tensor:
        proposed = (mixture.log_densities(point.x) + weights.log()).logsumexp(1)
        return point.value.cpu().double() + proposed

    held, acceptance = excess(here), 0.0
    for _ in range(moves):
        there = at(mixture.draw(weights, here.x, noise))
        new = excess(there)
        accept = accepted(noise, held - new)
        here, held = there.where(accept.to(here.x.device), here), new.where(accept, held)
        acceptance += float(accept.double().mean()) / moves
    return here, acceptance


def _have_forgotten(mixture: _Mixture, start: Tensor, end: Tensor) -> bool:
    """Whether each mode's share held steady, while its particles left as freely as others came."""
    before, after, count = mixture.shares(start), mixture.shares(end), len(start)
    stayed = start[start == end].bincount(minlength=len(before)) / count
    variance = (after * (1 - after) + before * (1 - before)) / 2 + 1 / count
    is_steady = (after - before).abs() <= 4 * (2 * variance / count).sqrt()
    memory = (stayed - before * after) / variance
    return bool((is_steady & (memory <= _MOST_MEMORY + 3 / math.sqrt(count))).all())


def corrected(weighing: Weighing, ancestors: Tensor, islands: Tensor) -> tuple[Tensor, float]:
    """Each island's evidence over the run's, and the variance that the weights add to their log.

    The evidence equals the evidence within any one mode, divided by that mode's weight. Tempering
    estimates the former best for modes whose particles have the most distinct ancestors, so the
    modes are weighted by that number.
    """
    count, kinds = len(ancestors), int(max(weighing.before.max(), weighing.after.max())) + 1
    weights = weighing.after.bincount(minlength=kinds).double() / count
    families = torch.stack((weighing.before, ancestors)).unique(dim=1)[0]
    trust = families.bincount(minlength=kinds).double() * (weights > 0)
    factors = trust / trust.sum() / weights.clamp_min(1 / count)
    sizes = islands.bincount()
    found = islands[ancestors].bincount(factors[weighing.before], minlength=len(sizes))
    return found / sizes, max(float(factors.square() @ weights) - 1, 0.0) / count
