"""Total variation."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _fast
from ..linops import Gradient
from ._base import Step, total
from ._iterative import Iterative, momenta
from ._norms import Norm, clip_moduli, lengths, project_lengths

_LONGEST_ROUND = 2**15


class TV(Norm, Iterative):
    """g(x) = weight times the total variation of the last `dims` axes.

    The prox has no closed form. It is found by fast gradient projection on the dual (Beck and
    Teboulle, 2009), from a cold start.

    Args:
        weight: A number, or a tensor that is 1 long along the last `dims` axes.
        iterations: How many dual steps to take. If neither this nor `tolerance` is given, it takes
            10. That is enough while weight times step is small compared with the differences in x,
            and it warns otherwise.
        tolerance: Instead of a count, go on until the duality gap proves that the rms error of
            each image is at most this, in the units of x. This reads values back from the device.
        isotropic: Sum the Euclidean lengths of the gradient, not the sizes of its components.
        dims: 2 for images, 1 for signals.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.TV(1.0, iterations=200, dims=1)(torch.tensor([0.0, 0, 4, 4]), 1.0)
        tensor([0.5000, 0.5000, 3.5000, 3.5000])
    """

    def __init__(
        self,
        weight: float | Tensor = 1.0,
        iterations: int | None = None,
        *,
        tolerance: float | None = None,
        isotropic: bool = True,
        dims: int = 2,
    ) -> None:
        super().__init__(weight)
        if iterations is not None and tolerance is not None:
            raise ValueError(f"give iterations={iterations} or tolerance={tolerance}, not both")
        self._set_iterations(iterations, default=10)
        self.tolerance = None if tolerance is None else _checks.positive("tolerance", tolerance)
        self.isotropic = bool(isotropic)
        self.dims = _checks.choice("dims", dims, (1, 2))
        self._gradient = Gradient(dims)
        self._require_one_weight(*range(-dims, 0))

    def forward(self, x: Tensor, step: Step) -> Tensor:
        if self.tolerance is not None:
            return self.solve(x, step)[0]
        return super().forward(x, step)

    def _approximate(self, x: Tensor, step: Step, iterations: int) -> Tensor:
        return self._iterate(x, self._threshold(x, step), None, iterations, False)[0]

    def _growing_share(self, x: Tensor) -> float:
        return self._gradient.rank(x.real) / x.numel()

    def solve(self, x: Tensor, step: Step, dual: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The prox and its dual variable. Passing that back as `dual` is a warm start."""
        radius = self._threshold(x, step)
        shape = (*x.shape[: -self.dims], self.dims, *x.shape[-self.dims :])
        if dual is not None and dual.shape != shape:
            raise ValueError(f"dual must have shape {shape}, not {tuple(dual.shape)}")
        iterations = self.iterations if self.tolerance is None else 16
        y, dual = self._iterate(x, radius, dual, iterations, True)
        while self.tolerance is not None:
            error = self._error_bound(y, dual, radius)
            unfinished = error > self.tolerance
            if not unfinished.any():
                break
            iterations *= 2
            if iterations > _LONGEST_ROUND:
                warnings.warn(
                    f"the TV prox stopped with an error of at most {error.max():.2g}, not "
                    f"tolerance={self.tolerance:g}; raise the tolerance or use float64",
                    stacklevel=2,
                )
                break
            better, better_dual = self._iterate(x, radius, dual, iterations, True)
            y = better.where(unfinished, y)
            dual = better_dual.where(unfinished.unsqueeze(-self.dims - 1), dual)
        return y, dual

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        sizes = self._sizes(self._gradient.affine(x, 1.0))
        terms = self.constant_like("weight", x) * sizes.sum(tuple(range(-self.dims, 0)), True)
        return total(terms.flatten(-self.dims)[..., 0], batch_dims)

    def _sizes(self, differences: Tensor) -> Tensor:
        axis = -self.dims - 1
        return (lengths(differences, axis) if self.isotropic else differences.abs()).sum(axis)

    def _error_bound(self, y: Tensor, dual: Tensor, radius: Step) -> Tensor:
        """sqrt(2 gap / pixels) for each image: the problem is 1-strongly convex."""
        differences = self._gradient(y)
        products = (dual.conj() * differences).real.sum(-self.dims - 1)
        gap = radius * self._sizes(differences) - products
        return (2 * gap.mean(tuple(range(-self.dims, 0)), keepdim=True)).clamp_min(0).sqrt()

    def _iterate(
        self, x: Tensor, radius: Any, dual: Tensor | None, iterations: int, want_dual: bool
    ) -> tuple[Tensor, Any]:
        if x.ndim < self.dims:
            raise ValueError(f"x of shape {tuple(x.shape)} is not an image; pass dims=1 to TV")
        rate = 1 / (4 * self.dims)
        if isinstance(radius, float) and radius > _fast.SMALLEST_RADIUS:
            settings = radius, rate
            if _fast.usable(x, dual):
                return self._iterate_by_numba(x, settings, dual, iterations, want_dual)
            if _PROX.takes(x, dual):
                return _PROX(x, dual, self.dims, settings, iterations, self.isotropic, want_dual)
        is_scalable = isinstance(radius, Tensor) and radius.shape[-self.dims :].numel() == 1
        if is_scalable and not want_dual and (_fast.usable(x, radius) or _PROX.takes(x, radius)):
            # The kernels take one number, but TV is homogeneous, so x can be scaled instead.
            is_zero = radius <= _fast.SMALLEST_RADIUS
            scaled = x / torch.where(is_zero, 1, radius)
            result = radius * self._iterate(scaled, 1.0, None, iterations, False)[0]
            return x.where(is_zero, result), None
        gradient, axis = self._gradient, -self.dims - 1
        if isinstance(radius, Tensor) and radius.ndim > self.dims:
            radius = radius.unsqueeze(axis)
        ahead = dual = torch.zeros_like(gradient(x)) if dual is None else dual
        for momentum in momenta(iterations):
            moved = ahead + rate * gradient(x - gradient.adjoint(ahead))
            if self.isotropic:
                moved = project_lengths(moved, radius, axis)
            else:
                moved = clip_moduli(moved, radius)
            ahead, dual = moved + momentum * (moved - dual), moved
        return x - gradient.adjoint(dual), dual

    def _iterate_by_numba(
        self,
        x: Tensor,
        settings: tuple[float, float],
        dual: Tensor | None,
        iterations: int,
        want_dual: bool,
    ) -> tuple[Tensor, Any]:
        # A signal is an image of one row, whose vertical dual stays zero.
        images = _fast.images(x if self.dims == 2 else x.unsqueeze(-2))
        count, size = len(images), images.shape[1:]
        start = end = x.new_empty(count, 2, 0, 0)
        if dual is not None:
            start = x.new_zeros(count, 2, *size)
            start[:, -self.dims :] = dual.detach().reshape(count, self.dims, *size)
        if want_dual:
            end = x.new_empty(count, 2, *size)
        out, dtype = x.new_empty(x.shape), images.dtype
        numbers = np.array(settings, dtype), np.array(momenta(iterations), dtype)
        # Each band repeats `iterations` rows of its neighbour, so thin bands gain nothing.
        work = x.numel() * iterations if count > 1 or size[0] > 2 * iterations else 0
        target = out.view(images.shape)
        _fast.run("tv.prox", work, images, target, start, end, *numbers, self.isotropic)
        if not want_dual:
            return out, None
        batch, event = x.shape[: -self.dims], x.shape[-self.dims :]
        return out, end[:, -self.dims :].reshape(*batch, self.dims, *event)


def add_huber_gradient(
    out: Tensor,
    x: Tensor,
    weight: float,
    width: float,
    isotropic: bool = True,
    depth: float | None = None,
) -> Tensor:
    """Add to `out` the gradient of weight * sum of huber(|Dx|), which is quadratic below `width`.

    It is weight D'(Dx / max(|Dx|, width)), on images. With a `depth` it is on volumes, and `depth`
    multiplies the differences between planes.
    """
    dims = 2 if depth is None else 3
    if isotropic and _fast.usable(x, out) and out.is_contiguous():
        images = _fast.images(x, dims)
        settings = np.array([weight, width, depth or 0], images.dtype)
        name = "tv.huber_gradient" if depth is None else "tv.huber_gradient_of_volumes"
        _fast.run(name, x.numel(), images, _fast.images(out, dims), settings)
        return out
    if isotropic and out.shape == x.shape and out.is_contiguous() and _HUBER.takes(x, out):
        _HUBER(out, x, weight, width, depth)
        return out
    gradient = _GRADIENTS[dims]
    differences = gradient(x)
    if depth is not None:
        differences.select(-4, 0).mul_(depth)
    sizes = lengths(differences, -dims - 1) if isotropic else differences.abs()
    field = differences / sizes.clamp_min(width)
    if depth is not None:
        field.select(-4, 0).mul_(depth)
    return out.add_(gradient.adjoint(field), alpha=weight)


_GRADIENTS = {dims: Gradient(dims) for dims in (2, 3)}
_PROX = _fast.Triton(
    "tv.prox",
    lambda x: [*TV(0.4, 12).solve(x[0], 0.8), TV(0.4, 3, isotropic=False, dims=1)(x[0], 0.8)],
)
_HUBER = _fast.Triton(
    "tv.huber_gradient", lambda x: [add_huber_gradient(x.cos(), x, 0.7, 0.9, depth=0.6)]
)
