"""A sparse prior for point sources, over a smooth sky."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .... import _precision
from .._coordinates import AddPrior, Coordinates
from .._likelihood import Likelihood
from .._observation import Observation
from .._traits import Trait
from ..psf import core_size
from ._base import Prior

_RISE, _TAIL, _FAINT = 2.0, 0.5, 0.0015  # a pixel's law; checked on `phantoms.stars`
_SKY_SPACING, _SKY_WIDTHS = 32, 10  # pixels at least, and widths of the PSF
_SKY_FREEDOM = 30.0  # in standard deviations of the noise, about the first guess


class Points(Prior):
    """Each pixel's light above the sky is independent, and nearly always nearly nothing.

    In standard deviations of the noise, that light r has the density r / (r + 0.0015)^2.5, whose
    tail holds sources of any brightness. The chain moves in u, where r = softplus(u), so that
    the faint pixels mix as fast as the bright ones. The sky is sampled too, on a coarse grid.
    """

    name = "points"
    tunes_scale = False
    traits = Trait.POINTS
    has_heavy_tails = True

    def energy(self, x: Tensor) -> Tensor:
        light = functional.softplus(x)
        law = (1 - _RISE) * light.log() + (_RISE + _TAIL) * (light + _FAINT).log()
        return law - functional.logsigmoid(x)

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        x = x.clamp_min(-60)  # the slope is constant long before, and the light underflows after
        light = functional.softplus(x)
        slope = (light + _FAINT).reciprocal_().mul_(_RISE + _TAIL).add_(1)
        slope.add_(light.reciprocal_(), alpha=1 - _RISE)
        return out.addcmul_(slope, x.sigmoid_()).sub_(1)

    def first_scale(self, seen: Observation, likelihood: Likelihood) -> float:
        return 1.0

    def stiffness(self, scale: float, dims: int) -> float:
        return (_RISE + _TAIL) / 4

    def time_step(self, scale: float, dims: int) -> float:
        return 0.9 / math.sqrt(self.stiffness(scale, dims))

    def rate(self, scale: float) -> float:
        return 0.15

    def coordinates(self, observation: Observation, likelihood: Likelihood) -> Coordinates:
        return _OverSky(observation, likelihood)


class _OverSky(Coordinates):
    """u and the sky's nodes. The likelihood's own coordinate is the sky plus softplus(u)."""

    def __init__(self, observation: Observation, likelihood: Likelihood) -> None:
        self._inner = likelihood.coordinates()
        self.lowest = self._inner.lowest
        widths = core_size(observation.kernel)
        sides = zip(observation.shape[-observation.dims :], widths, strict=True)
        tents = [_tents(size, max(_SKY_SPACING, _SKY_WIDTHS * width)) for size, width in sides]
        # Scaled so that the data's curvature in a node is 1 at most, as in a pixel.
        self._node = math.prod(float(t.sum(0).max()) for t in tents) ** -0.5
        self._tents = [torch.from_numpy(t).to(likelihood.data) for t in tents]

    def _along_axes(self, x: Tensor, matrices: list[Tensor]) -> Tensor:
        for axis, matrix in enumerate(matrices, -len(matrices)):
            x = _precision.product(x.movedim(axis, -1), matrix).movedim(-1, axis)
        return x

    def _sky(self, nodes: Tensor) -> Tensor:
        return self._along_axes(nodes * self._node, [tents.T for tents in self._tents])

    def start(self, scene: Tensor) -> list[Tensor]:
        field = self._inner.start(scene)[0]
        kept = torch.ones_like(field)
        for _ in range(6):  # a local mean of what is no brighter than the sky and its noise
            sums, counts = (self._along_axes(t, self._tents) for t in (field * kept, kept))
            nodes = (sums / counts / self._node).nan_to_num(float(field.median()) / self._node)
            kept = (field <= self._sky(nodes) + 2).to(field)
        self._first = nodes
        light = (field - self._sky(nodes) - 2).clamp_min(10 * _FAINT)
        return [light + (-light).expm1().neg().log(), nodes]

    def _total(self, state: list[Tensor]) -> Tensor:
        return functional.softplus(state[0]).add_(self._sky(state[1]))

    def scene(self, state: list[Tensor]) -> Tensor:
        return self._inner.scene([self._total(state)])

    def linear_intensity(self, state: list[Tensor]) -> Tensor:
        self._field = self._total(state)
        return self._inner.linear_intensity([self._field])

    def pull_back(self, state: list[Tensor], slope: Tensor, add_prior: AddPrior) -> list[Tensor]:
        """The light of this state must be the last that was asked for."""
        (slope,) = self._inner.pull_back([self._field], slope, lambda out, _: out)
        tether = (state[1] - self._first) * (self._node / _SKY_FREEDOM) ** 2
        of_nodes = tether.add_(self._along_axes(slope, self._tents), alpha=self._node)
        return [add_prior(slope.mul_(state[0].sigmoid()), state[0]), of_nodes]


def _tents(size: int, spacing: int) -> np.ndarray:
    """(pixels, nodes): linear interpolation between evenly spaced nodes."""
    count = round(size / spacing) + 1
    places = np.linspace(0, count - 1, size)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(count)), 0)
