"""Mixtures of Gaussians and of Laplacians, in any dimension."""

import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from .. import _checks, _deterministic, _precision
from .._constants import ConstantsModule
from ..noise import NoiseStream


class Target(ConstantsModule):
    """A density exp(-U). Calling it on points (..., dimension) gives U, of shape (...).

    Example:
        >>> from torchlmc import targets
        >>> target = targets.paper_gaussian_mixture()
        >>> isinstance(target, targets.Target), target(target.sample(5)).shape
        (True, torch.Size([5]))
    """

    def forward(self, x: Tensor) -> Tensor:
        """U(x)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def sample(self, count: int, seed: int | None = None) -> Tensor:
        """Independent, exact samples, as (count, dimension)."""
        return self._draw(_checks.count("count", count), NoiseStream(seed))

    def _draw(self, count: int, noise: NoiseStream) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} cannot draw exact samples")


class _Mixture(Target):
    means: Tensor
    weights: Tensor

    def __init__(self, means: Any, weights: Any) -> None:
        super().__init__()
        means = _checks.finite("means", _checks.real_tensor("means", means))
        if means.ndim != 2:
            raise ValueError(f"means must be (components, dimension), not {tuple(means.shape)}")
        self.hold_constant("means", means)
        weights = self._per_component("weights", 1.0 if weights is None else weights)
        self.hold_constant("weights", weights / weights.sum())

    def _per_component(self, name: str, value: Any) -> Tensor:
        values = _checks.positive(name, _checks.real_tensor(name, value)).to(self.means)
        if values.shape not in ((), self.means.shape[:1]):
            raise ValueError(f"{name} must be {len(self.means)} numbers, not {tuple(values.shape)}")
        # A copy, since the normalisers that are computed from it could not follow a change.
        return values.expand(len(self.means)).clone()

    def _offsets(self, x: Tensor) -> Tensor:
        """x minus each mean, as (..., component, dimension)."""
        if x.shape[-1:] != self.means.shape[1:]:
            raise ValueError(f"x must be (..., {self.means.shape[1]}), not {tuple(x.shape)}")
        return x.unsqueeze(-2) - self.constant_like("means", x)

    def forward(self, x: Tensor) -> Tensor:
        # Ratios of densities would underflow in the tails.
        return -torch.logsumexp(self.log_components(x), -1)

    def log_components(self, x: Tensor) -> Tensor:
        """The log of each component's weight times its density, as (..., component)."""
        return self.constant_like("log_factors", x) - self._energies(x)

    def _energies(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _pick(self, masses: Tensor, count: int, noise: NoiseStream) -> Tensor:
        edges = (_deterministic.cumsum(masses, 0) / masses.sum())[:-1].contiguous()
        return torch.bucketize(noise.uniform(masses.new_empty(count)), edges)


class GaussianMixture(_Mixture):
    """A normalised mixture of Gaussians.

    Args:
        means: (components, dimension).
        covariances: (components, dimension, dimension), positive definite.
        weights: Positive, and scaled to sum to 1. `None` is equal weights.

    Example:
        >>> from torchlmc import targets
        >>> target = targets.GaussianMixture([[-2.0], [2.0]], [[[1.0]], [[1.0]]], [1, 3])
        >>> print(f"{target.sample(10_000, seed=0).mean():.0f}")
        1
    """

    covariances: Tensor

    def __init__(self, means: Any, covariances: Any, weights: Any = None) -> None:
        super().__init__(means, weights)
        covariances = _checks.real_tensor("covariances", covariances).to(self.means)
        components, dimension = self.means.shape
        if covariances.shape != (components, dimension, dimension):
            raise ValueError(
                f"covariances must be {(components, dimension, dimension)}, "
                f"not {tuple(covariances.shape)}"
            )
        roots, failed = torch.linalg.cholesky_ex(covariances)
        if failed.any() or not torch.allclose(covariances, covariances.mT):
            raise ValueError("covariances must be symmetric and positive definite")
        log_volumes = roots.diagonal(0, 1, 2).log().sum(1) + dimension * math.log(2 * math.pi) / 2
        self.hold_constant("covariances", covariances.clone())
        self.hold_constant("whiteners", torch.linalg.inv(roots).contiguous())
        self.hold_constant("log_factors", self.weights.log() - log_volumes)

    def _energies(self, x: Tensor) -> Tensor:
        each = functools.partial(torch.einsum, "kij,...kj->...ki")
        whitened = _precision.multiplied(each, self.constant_like("whiteners", x), self._offsets(x))
        return whitened.square().sum(-1) / 2

    def _draw(self, count: int, noise: NoiseStream) -> Tensor:
        component = self._pick(self.weights, count, noise)
        points = self.means[component]
        normals = noise.normal(points)
        for index, root in enumerate(torch.linalg.cholesky(self.covariances)):
            points[component == index] += _precision.product(normals[component == index], root.T)
        return points


class LaplacianMixture(_Mixture):
    """A normalised mixture of the densities (rate / 2)^d exp(-rate |x - mean|_1).

    Args:
        means, weights: As for `GaussianMixture`.
        rates: The paper's alpha: one number, or one for each component.

    Example:
        >>> import torch
        >>> from torchlmc import targets
        >>> print(f"{targets.LaplacianMixture([[0.0]], rates=2.0)(torch.tensor([1.5])):.1f}")
        3.0
    """

    rates: Tensor

    def __init__(self, means: Any, rates: Any = 1.0, weights: Any = None) -> None:
        super().__init__(means, weights)
        self.hold_constant("rates", self._per_component("rates", rates))
        self.hold_constant(
            "log_factors", self.weights.log() + self.means.shape[1] * (self.rates / 2).log()
        )

    def _energies(self, x: Tensor) -> Tensor:
        return self.constant_like("rates", x) * self._offsets(x).abs().sum(-1)

    def _draw(self, count: int, noise: NoiseStream) -> Tensor:
        component = self._pick(self.weights, count, noise)
        normals = noise.normal(self.means[component])
        lengths = -(2 * ndtr(-normals.abs())).log() / self.rates[component, None]
        return self.means[component] + normals.sign() * lengths

    def smoothed(self, smoothing: float) -> "SmoothedLaplacianMixture":
        """This mixture with each l1 norm replaced by its Moreau envelope."""
        return SmoothedLaplacianMixture(self.means, self.rates, self.weights, smoothing=smoothing)


class SmoothedLaplacianMixture(_Mixture):
    """A `LaplacianMixture` with each l1 norm replaced by its Moreau envelope (section 6.2).

    As in the paper it keeps the Laplacians' constants, so it integrates to a little more than 1.

    Args:
        means, rates, weights: As for `LaplacianMixture`.
        smoothing: The smoothing parameter of the envelopes.

    Example:
        >>> import torch
        >>> from torchlmc import targets
        >>> target = targets.SmoothedLaplacianMixture([[0.0]], rates=2.0, smoothing=0.5)
        >>> print(f"{target(torch.tensor([1.5])):.1f}")
        2.0
    """

    rates: Tensor

    def __init__(
        self, means: Any, rates: Any = 1.0, weights: Any = None, *, smoothing: float
    ) -> None:
        super().__init__(means, weights)
        self.smoothing = float(_checks.positive("smoothing", smoothing))
        self.hold_constant("rates", self._per_component("rates", rates))
        self.hold_constant("log_factors", LaplacianMixture(means, rates, weights).log_factors)

    def _energies(self, x: Tensor) -> Tensor:
        sizes, rates = self._offsets(x).abs(), self.constant_like("rates", x).unsqueeze(1)
        knee = rates * self.smoothing
        inner = self._offsets(x).square() / (2 * self.smoothing)
        return inner.where(sizes < knee, rates * (sizes - knee / 2)).sum(-1)

    def _draw(self, count: int, noise: NoiseStream) -> Tensor:
        # Along each axis a component is a Gaussian core with exponential tails: invert that CDF.
        width = math.sqrt(self.smoothing)
        knee = self.rates * width  # in widths
        tail = (-knee.square() / 2).exp() / self.rates
        gaussian = math.sqrt(2 * math.pi) * width
        mass = 2 * tail + gaussian * (1 - 2 * ndtr(-knee))
        masses = self.weights * (mass * self.rates / 2) ** self.means.shape[1]
        component = self._pick(masses, count, noise)
        knee, tail, mass, rate = (t[component, None] for t in (knee, tail, mass, self.rates))
        normals = noise.normal(self.means[component])
        beyond = ndtr(-normals.abs()) * mass
        in_tail = knee * width - (beyond / tail).log() / rate
        in_core = -width * ndtri(ndtr(-knee) + (beyond - tail) / gaussian)
        return self.means[component] + normals.sign() * in_tail.where(beyond < tail, in_core)
