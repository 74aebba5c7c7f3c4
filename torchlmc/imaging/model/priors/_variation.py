"""Total variation, and the paper's two nonconvex forms of it."""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ....linops import Gradient
from ....prox import L1, L21, MCTV, METV, TV, Prox, add_huber_gradient
from .._likelihood import Likelihood
from .._observation import Observation
from ._base import Prior

# Times 1 / tau, the size of a typical difference between neighbours:
_HUBER_WIDTH = 0.15  # these two keep the bias within that of tests/gibbs.py's comparison
_TIME_STEP = 0.3
_GAMMA = 4.5  # the paper's 15, at its tau of 0.3
_ITERATIONS, _ENVELOPE_ITERATIONS = 10, 20  # the paper's


class Split(NamedTuple):
    """A prior as a convex part with a prox, plus a smooth concave part."""

    of_image: Prox
    of_differences: Prox
    add_concave: Callable[[Tensor, Tensor, float], Tensor] | None  # (out, x, weight)


class TotalVariation(Prior):
    """The sum of the lengths of the gradient, smoothed near 0 to Huber's function.

    Args:
        depth: The weight of differences along z, which is less where voxels are longer.
    """

    name = "tv"

    def __init__(self, isotropic: bool = True, depth: float = 1.0) -> None:
        self.isotropic, self.depth = isotropic, depth

    def suited_to(self, observation: Observation, likelihood: Likelihood) -> Prior:
        if observation.dims == 2:
            return self
        (prior := copy.copy(self)).depth = 1 / max(observation.aspect[0], 1)
        return prior

    def energy(self, x: Tensor) -> Tensor:
        differences = Gradient(x.ndim - 1)(x)
        if x.ndim == 4:
            differences = differences * x.new_tensor([self.depth, 1, 1]).view(3, 1, 1, 1)
        squares = differences.square().sum(1) if self.isotropic else differences.square()
        sizes = squares.clamp_min(_HUBER_WIDTH**2).sqrt()
        return torch.where(sizes > _HUBER_WIDTH, sizes, (squares / _HUBER_WIDTH + _HUBER_WIDTH) / 2)

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        depth = self.depth if x.ndim == 4 else None
        return add_huber_gradient(out, x, scale, _HUBER_WIDTH / scale, self.isotropic, depth)

    @property
    def is_fused(self) -> bool:
        return type(self) is TotalVariation

    def stiffness(self, scale: float, dims: int) -> float:
        return 4 * (2 + (dims - 2) * self.depth**2) * scale**2 / _HUBER_WIDTH

    def time_step(self, scale: float, dims: int) -> float:
        return _TIME_STEP / scale * math.sqrt(2 / (2 + (dims - 2) * self.depth**2))

    def split(self, scale: float) -> Split:
        """Its parts, for the samplers that take a prox."""
        of_differences = L21(scale) if self.isotropic else L1(scale)
        return Split(TV(scale, _ITERATIONS, isotropic=self.isotropic), of_differences, None)


class _Nonconvex(TotalVariation):
    """TV minus a smooth convex term, whose smoothing is `gamma`. For images."""

    _of_gamma: Callable[[float], MCTV | METV]

    def __init__(self, isotropic: bool, gamma: float | None) -> None:
        super().__init__(isotropic)
        self._gamma = gamma

    def _add_concave(self, scale: float, out: Tensor, x: Tensor, weight: float) -> Tensor:
        prior = type(self)._of_gamma(self._gamma or _GAMMA / scale)
        return prior.concave.add_gradient(out, x, weight * scale)

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        return self._add_concave(scale, super().add_gradient(out, x, scale), x, 1.0)

    def split(self, scale: float) -> Split:
        add_concave = functools.partial(self._add_concave, scale)
        return super().split(scale)._replace(add_concave=add_concave)


class MinimaxConcaveVariation(_Nonconvex):
    """MC-TV: TV minus Huber's function of the gradient."""

    name = "mc-tv"
    _of_gamma = functools.lru_cache(functools.partial(MCTV, 1.0))


class EnvelopeVariation(_Nonconvex):
    """ME-TV: TV minus its Moreau envelope."""

    name = "me-tv"
    _of_gamma = functools.lru_cache(functools.partial(METV, 1.0, iterations=_ENVELOPE_ITERATIONS))
