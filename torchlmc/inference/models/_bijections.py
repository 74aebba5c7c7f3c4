"""Maps from the real numbers onto each support, with those that torch lacks."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    IndependentTransform,
    Transform,
    biject_to,
    constraints,
)

_SHELL = 0.2  # the sd of the log radius: thinner needs short steps, and thicker makes a funnel


class _Cholesky(Transform):
    """A vector as a lower triangle with a positive diagonal, or as that times its transpose."""

    domain, bijective = constraints.real_vector, True

    def __init__(self, is_squared: bool) -> None:
        super().__init__()
        self._is_squared = is_squared
        self.codomain = constraints.positive_definite if is_squared else constraints.lower_cholesky

    def _call(self, x: Tensor) -> Tensor:
        side = math.isqrt(2 * x.shape[-1])
        rows, columns = torch.tril_indices(side, side, -1, device=x.device)
        lower = x.new_zeros(*x.shape[:-1], side, side)
        lower[..., rows, columns] = x[..., side:]
        lower = lower + x[..., :side].exp().diag_embed()
        return lower @ lower.mT if self._is_squared else lower

    def _inverse(self, y: Tensor) -> Tensor:
        lower = torch.linalg.cholesky(y) if self._is_squared else y
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat((lower.diagonal(0, -2, -1).log(), lower[..., rows, columns]), -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        side = y.shape[-1]
        powers = torch.arange(side + 1, 1, -1, device=x.device) if self._is_squared else 1
        return (x[..., :side] * powers).sum(-1)

    def inverse_shape(self, shape: Sequence[int]) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class _Direction(Transform):
    """Maps a vector to its direction. The density of its length takes the Jacobian's place."""

    domain = codomain = constraints.real_vector

    def _call(self, x: Tensor) -> Tensor:
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)

    def _inverse(self, y: Tensor) -> Tensor:
        return y

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -x.square().sum(-1).log().square() / (8 * _SHELL**2)


class Angle(_Direction):
    """Maps a point of the plane to an angle in the turn above `low`, so that it wraps around.

    Attributes:
        support: The constraint that it stands for.
        is_periodic: Whether its model is the same a turn further on.
    """

    codomain = constraints.real  # type: ignore[assignment]

    def __init__(self, low: float, support: constraints.Constraint, is_periodic: bool) -> None:
        super().__init__()
        self._middle, self.support, self.is_periodic = low + math.pi, support, is_periodic

    def _call(self, x: Tensor) -> Tensor:
        # Slightly less than a full turn, so that rounding leaves it inside a Uniform's bounds.
        return self._middle + (1 - 1e-6) * torch.atan2(x[..., 1], x[..., 0])

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.stack(((y - self._middle).cos(), (y - self._middle).sin()), -1)

    def about_their_mean(self, draws: Tensor) -> Tensor:
        """Rows of angles, turned to lie within pi of their circular mean."""
        mean = self(self.inv(draws).mean(0))
        return draws - 2 * math.pi * ((draws - mean) / (2 * math.pi)).round()


class Image(constraints.Constraint):
    """The values that some transforms take a constraint to.

    Attributes:
        support: The wider constraint that their distribution declares.
    """

    def __init__(self, base: Any, transforms: Sequence[Transform], support: Any) -> None:
        self.base, self.transforms, self.support = base, list(transforms), support
        self.event_dim = support.event_dim

    def check(self, value: Tensor) -> Tensor:
        free = bijection_onto(self).inv(value)
        return constraints.independent(constraints.real, self.event_dim).check(free)

    def __repr__(self) -> str:
        return f"the image of {self.base} under {[type(own).__name__ for own in self.transforms]}"


def _onto_an_image(support: Image) -> Transform:
    bijection = ComposeTransform([bijection_onto(support.base), *support.transforms])
    return IndependentTransform(bijection, support.event_dim - bijection.codomain.event_dim)


def _onto_a_mixture(support: Any) -> Transform:
    """Onto the least interval that holds all the components."""
    inner = support.base_constraint
    low, high = (getattr(inner, name, None) for name in ("lower_bound", "upper_bound"))
    if not isinstance(low, Tensor):
        return bijection_onto(inner)
    if high is None:
        return biject_to(constraints.greater_than(low.amin(-1)))
    return biject_to(constraints.interval(low.amin(-1), torch.as_tensor(high).amax(-1)))


def _onto_independent(support: Any) -> Transform:
    inner = bijection_onto(support.base_constraint)
    return IndependentTransform(inner, support.reinterpreted_batch_ndims)


# By the name of the constraint's class, since some are Pyro's and some new in torch.
_BEYOND_TORCH = {
    "_LowerCholesky": lambda _: _Cholesky(False),
    "_PositiveDefinite": lambda _: _Cholesky(True),
    "_Sphere": lambda _: _Direction(),
    "Image": _onto_an_image,
    "_IndependentConstraint": _onto_independent,
    "MixtureSameFamilyConstraint": _onto_a_mixture,
}


def bijection_onto(support: constraints.Constraint) -> Transform:
    """As `biject_to`, which raises `NotImplementedError` where there is none."""
    return _BEYOND_TORCH.get(type(support).__name__, biject_to)(support)
