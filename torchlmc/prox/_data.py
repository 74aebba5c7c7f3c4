"""The data terms of inverse problems."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _complex, _fast
from ..linops import Identity, as_operator
from ._base import Prox, Step, aligned, checked, one_number, total


class GaussianData(Prox):
    """f(x) = |A x - y|^2 / (2 sigma^2).

    The prox solves (I + c A'A) z = x + c A'y, with c = step / sigma^2, by Chebyshev iteration. That
    needs no inner products, so it never mixes a batch, and under a fixed built-in operator it never
    synchronises with the device. Its cost grows as the square root of c |A|^2.

    Args:
        y: The observation, which may be complex.
        sigma: The standard deviation of its noise; of each part, if it is complex.
        operator: A, as a `linops.LinearOperator` or deepinv's physics; the identity if `None`.
        tolerance: The error allowed, relative to the distance that the prox moves x. The default
            is 1e-10 in float64 and 1e-4 otherwise.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.GaussianData(torch.tensor([2.0, 4.0]))(torch.zeros(2), 1.0)
        tensor([1., 2.])
    """

    y: Tensor
    sigma: Any

    def __init__(
        self,
        y: Any,
        sigma: float | Tensor = 1.0,
        operator: Any = None,
        *,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        self.operator = Identity() if operator is None else as_operator("operator", operator)
        self.hold_constant("y", _checks.finite("y", _checks.real_or_complex_tensor("y", y)))
        self.hold_constant("sigma", one_number("sigma", sigma))
        self.tolerance = None if tolerance is None else _checks.positive("tolerance", tolerance)
        self._shapes  # noqa: B018  (Data that do not fit the operator should fail here.)

    @functools.cached_property
    def _shapes(self) -> tuple[torch.Size, torch.Size]:
        """Those of a scene and of A x. A `Matrix` gives a vector, whatever the shape of y."""
        with torch.no_grad():
            scene = self.operator.adjoint(self.y)
            image = self.operator(scene)
        is_flattened = image.ndim < self.y.ndim and image.numel() == self.y.numel()
        if not is_flattened and image.shape[-self.y.ndim :] != self.y.shape:
            torch.broadcast_shapes(image.shape, self.y.shape)
        return scene.shape, image.shape if is_flattened else self.y.shape

    @property
    def scene_shape(self) -> tuple[int, ...] | None:  # type: ignore[override]
        return tuple(self._shapes[0]) or None

    def _data(self, x: Tensor) -> Tensor:
        return self.constant_like("y", x).reshape(self._shapes[1])

    def forward(self, x: Tensor, step: Step) -> Tensor:
        return self._nearest(x, step, self._data(x))

    def _nearest(self, x: Tensor, step: Step, y: Tensor) -> Tensor:
        operator = self.operator
        c = checked(step) / self.constant_like("sigma", x) ** 2
        if isinstance(operator, Identity):
            return (x + c * _complex.restricted(y, x)) / (1 + c)
        # The prox is x + e, where (I + c A'A) e = r and the matrix has eigenvalues 1 .. 1 + spread.
        norm = operator.current_norm_bound(x.new_empty(self._shapes[0]))
        spread = (c.max().item() if isinstance(c, Tensor) else c) * norm**2
        middle, rho = 1 + spread / 2, spread / (2 + spread)
        e = r = operator.gram(x, -c / middle, y)
        previous, omega = None, 2.0
        for _ in range(self._iterations(spread, x.dtype.to_real()) - 1):
            omega = 1 / (1 - rho**2 * omega / 4)
            terms = [(omega, r), (omega * rho, e)]
            terms += [] if previous is None else [(1 - omega, previous)]
            previous, e = e, operator.gram(e, -omega / middle * c, terms=terms)
        return x + e

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        residual = self.operator(x) - self._data(x)
        parts = torch.view_as_real(residual) if residual.is_complex() else residual
        sigma = self.constant_like("sigma", x)
        if parts.requires_grad and not _fast.tracing():
            return _SumOfSquares.apply(parts, batch_dims) / (2 * sigma**2)
        return total(parts.square(), batch_dims) / (2 * sigma**2)

    def log_normaliser(self, x: Tensor) -> Tensor | None:
        """The normaliser, as a density of y, depends on sigma alone. The user must add it."""
        return None if getattr(self.sigma, "requires_grad", False) else x.real.new_zeros(())

    def draw(
        self, mean: Tensor, variance: Step, temperature: Step, normal: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """A draw from exp(-(f(x) + |x - mean|^2 / (2 variance)) / temperature), for a real mean.

        It is the prox after noise has been added to both y and the mean, which is exact.
        `normal(like)` gives standard normals.
        """
        image = self.operator(mean)
        noise = (
            normal(image.real) + 1j * normal(image.real) if image.is_complex() else normal(image)
        )
        spread = aligned(temperature, mean, image) ** 0.5 * self.constant_like("sigma", mean)
        start = mean + (temperature * variance) ** 0.5 * normal(mean)
        return self._nearest(start, variance, self._data(mean) + spread * noise)

    def _iterations(self, spread: float, dtype: torch.dtype) -> int:
        tolerance = self.tolerance or (1e-10 if dtype == torch.float64 else 1e-4)
        rate = spread / (math.sqrt(1 + spread) + 1) ** 2
        return math.ceil(math.log(tolerance / 2) / math.log(rate)) if rate > 0 else 1


class _SumOfSquares(torch.autograd.Function):
    """Its backward pass goes over the data once, where autograd's would go three times."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, batch_dims: int) -> Tensor:
        ctx.save_for_backward(x)
        return total(x.square(), batch_dims) if batch_dims else torch.dot(*[x.flatten()] * 2)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        return x * (2 * grad).view(grad.shape + (1,) * (x.ndim - grad.ndim)), None


class PoissonData(Prox):
    """f(x) = minus the log-likelihood of counts y whose means are x + background.

    It is infinite where a mean is negative. Through a blur, add `value(blur(x))` to the potential,
    and keep x non-negative with `reflect`.

    Args:
        y: The counts.
        background: A number, or a tensor that broadcasts against y.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.PoissonData(torch.tensor([0.0, 6.0]))(torch.tensor([0.5, 2.0]), 1.0)
        tensor([0., 3.])
    """

    is_finite = False
    y: Tensor

    def __init__(self, y: Any, background: float | Tensor = 0.0) -> None:
        super().__init__()
        self.hold_constant("y", _checks.positive("y", _checks.real_tensor("y", y), or_zero=True))
        _checks.positive("background", _checks.real_tensor("background", background), or_zero=True)
        self.hold_constant("background", background)
        self.scene_shape = tuple(self.y.shape) or None

    def forward(self, x: Tensor, step: Step) -> Tensor:
        y, background = (self.constant_like(name, x) for name in ("y", "background"))
        # The mean is the positive root of m^2 - 2 half m - step y, in a form that does not cancel.
        half, product = (x + background - checked(step)) / 2, step * y
        far = half.abs() + (half.square() + product).sqrt()
        return far.where(half > 0, product / far.clamp_min(torch.finfo(x.dtype).tiny)) - background

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        y, mean = self.constant_like("y", x), x + self.constant_like("background", x)
        terms = mean - y * mean.where(y > 0, 1).log() + torch.lgamma(y + 1)
        # A blur by the FFT leaves a dark pixel a little below 0, in proportion to the brightest.
        least = (-100 * torch.finfo(x.dtype).eps * y.amax()).where(y == 0, 0)
        return total(terms.masked_fill(mean < least, math.inf), batch_dims)

    def log_normaliser(self, x: Tensor) -> Tensor | None:
        """As a density of y, it is normalised already."""
        return x.new_zeros(())
