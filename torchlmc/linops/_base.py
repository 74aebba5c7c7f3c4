"""The base class of linear operators, and the operators that its arithmetic makes."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _complex, _fast
from .._constants import ConstantsModule, tensors_of

_LANCZOS_STEPS = 60


class LinearOperator(ConstantsModule):
    """A linear map A on the last axes of a tensor; leading axes are a batch.

    A subclass writes `forward` and `adjoint`. `A @ B`, `A + B`, `A - B`, `c * A` and `A.T` are
    operators too, where c is a number or a tensor that broadcasts against A x.

    If an operator is given a `Parameter`, or a tensor that requires a gradient, it reads the
    current value at each call and passes gradients back to it.

    Attributes:
        is_orthogonal: Whether the adjoint is the inverse.
        input_shape: The shape of one scene, if the operator takes only one.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> class Doubled(linops.LinearOperator):
        ...     def forward(self, x):
        ...         return 2 * x
        ...     adjoint = forward
        >>> print(f"{(Doubled().T @ Doubled() + linops.Identity()).norm((4, 4)):.1f}")
        5.0
    """

    is_orthogonal = False
    input_shape: tuple[int, ...] | None = None
    _is_opaque = True  # It may depend on things other than its tensors.

    def forward(self, x: Tensor) -> Tensor:
        """A x."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """The conjugate transpose of A, applied to y."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y)")

    @property
    def T(self) -> "LinearOperator":
        """The adjoint, as an operator."""
        return vars(self)["T"] if "T" in vars(self) else _Adjoint(self)

    @T.setter
    def T(self, value: Any) -> None:
        vars(self)["T"] = value  # A subclass may have its own use for the name.

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Tensor):
            return self(other)
        return _Product(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other if isinstance(other, LinearOperator) else NotImplemented

    def __mul__(self, factor: complex | Tensor) -> "LinearOperator":
        if not isinstance(factor, numbers.Number | Tensor):
            raise TypeError(
                f"an operator's factor must be a number or a tensor, not {factor!r:.80}; "
                "compose operators with @"
            )
        return _Scaled(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1

    def norm(self, shape: Sequence[int] | None = None) -> float:
        """The largest singular value on inputs of `shape`, by the Lanczos method.

        The built-in operators also take no shape, and then return their norm on large inputs
        or an upper bound on it.
        """
        if shape is None:
            return self._any_shape_norm()
        return self._lanczos_norm(self._empty_scene(shape))

    def _empty_scene(self, shape: Sequence[int]) -> Tensor:
        """A real scene, on the operator's device and in its precision."""
        tensors = tensors_of(self)
        declared = [getattr(part, "dtype", None) for part in self.modules()]
        dtypes = (d for d in (*declared, *(t.dtype for t in tensors)) if isinstance(d, torch.dtype))
        dtype = next((d.to_real() for d in dtypes if d.is_floating_point or d.is_complex), None)
        device = next((t.device for t in tensors if not t.is_cpu), None)
        return torch.empty(tuple(shape), dtype=dtype, device=device)

    def _any_shape_norm(self) -> float:
        if self.is_orthogonal:
            return 1.0
        if self.input_shape is not None:
            return self.norm(self.input_shape)
        raise ValueError(f"{type(self).__name__}.norm needs the input's shape: call norm(x.shape)")

    def norm_bound(self, x: Tensor) -> float:
        """A value at or just above the norm on inputs like x, for choosing safe steps."""
        return 1.0 if self.is_orthogonal else 1.01 * self._lanczos_norm(x)

    @torch.no_grad()
    def current_norm_bound(self, x: Tensor) -> float:
        """`norm_bound`, which is computed again only once the operator has changed.

        If a change cannot be detected from the operator's tensors, it is detected by applying the
        operator to a fixed input, which synchronises with the device.
        """
        known, key = vars(self).setdefault("_bounds", {}), (x.shape, x.dtype)
        if (last := known.get(key)) is not None and _fast.tracing():
            return last[0]
        tensors = tensors_of(self)
        stamp: list[Any] = [(id(t), t.is_inference() or t._version) for t in tensors]
        is_opaque = any(getattr(part, "_is_opaque", True) for part in self.modules())
        if (is_opaque or any(t.requires_grad for t in tensors)) and not _fast.tracing():
            wave = torch.arange(x.numel(), device=x.device).sin().view(x.shape).to(x.dtype)
            stamp.append(float(self(wave).norm()))
        if last is None or last[1] != stamp:
            last = known[key] = self.norm_bound(x), stamp
        return last[0]

    def rank(self, x: Tensor) -> int:
        """An upper bound on the rank over the reals, from the shapes and masks."""
        with torch.no_grad():
            return min(t.numel() * (1 + t.is_complex()) for t in (x, self(x)))

    def affine(
        self,
        x: Tensor,
        scale: float,
        offset: Tensor | None = None,
        offset_scale: float = 1.0,
        *,
        adjoint: bool = False,
        out: Tensor | None = None,
    ) -> Tensor:
        """scale * A x + offset_scale * offset, which an operator may fuse and write to `out`."""
        result = self.adjoint(x) if adjoint else self.forward(x)
        if offset is not None and offset_scale == 1 and not x.is_cpu:  # one launch
            return torch.add(offset, result, alpha=scale)
        result = result * scale
        if offset is None:
            return result
        add = result.add if offset.is_complex() else result.add_
        return add(offset, alpha=offset_scale)

    def apply_scaled(
        self,
        x: Tensor,
        scale: float | Tensor,
        offset: Tensor | None,
        adjoint: bool = False,
        out: Tensor | None = None,
    ) -> Tensor:
        """scale * A x + offset, where `scale` may differ between the members of a batch."""
        if not isinstance(scale, Tensor):
            return self.affine(x, scale, offset, adjoint=adjoint, out=out)
        result = scale * (self.adjoint(x) if adjoint else self.forward(x))
        return result if offset is None else result + offset

    def gram(
        self,
        x: Tensor,
        scale: float | Tensor,
        data: Tensor | None = None,
        terms: Sequence[tuple[float, Tensor]] = (),
        out: Tensor | None = None,
    ) -> Tensor:
        """scale * A'(A x - data) + the weighted terms, which an operator may fuse into `out`."""
        misfit = self.affine(x, 1.0, data, -1.0)
        result = self.apply_scaled(misfit, scale, None, adjoint=True, out=out)
        result = _complex.restricted(result, x)
        for weight, term in terms:
            result.add_(term, alpha=weight)
        return result

    @torch.no_grad()
    def _lanczos_norm(self, like: Tensor) -> float:
        (v,) = seeded_normals(like, 1)
        v, previous, beta = v / v.norm(), torch.zeros_like(v), 0.0
        tridiagonal = torch.zeros(2 * [_LANCZOS_STEPS + 1], dtype=torch.float64, device="cpu")
        for k in range(min(_LANCZOS_STEPS, v.numel())):
            w = self.adjoint(self.forward(v)) - beta * previous
            tridiagonal[k, k] = alpha = float(_complex.inner(w, v))
            w = w - alpha * v
            beta = float(w.norm())
            if beta <= 1e-6 * alpha:
                break
            tridiagonal[k + 1, k] = beta
            previous, v = v, w / beta
        return float(torch.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1])[-1].sqrt())


def seeded_normals(like: Tensor, count: int) -> list[Tensor]:
    """Random test inputs that are the same on every device and leave torch's seed alone."""
    generator = torch.Generator().manual_seed(0)
    options: dict[str, Any] = {"dtype": torch.complex64 if like.is_complex() else None}
    options |= {"generator": generator, "device": "cpu"}
    return [torch.randn(like.shape, **options).to(like) for _ in range(count)]


def batch_shape(name: str, x: Tensor, shape: tuple[int, ...]) -> torch.Size:
    """The axes of x before its last, which must hold as many values as `shape`."""
    batch = x.shape[: max(x.ndim - len(shape), 0)]
    if batch.numel() * math.prod(shape) != x.numel():
        raise ValueError(f"{name} takes the shape {shape}, or a batch, not {tuple(x.shape)}")
    return batch


def kept_values(factor: Any, x: Tensor) -> int:
    """The number of real values in x that a factor does not set to 0."""
    return int(torch.as_tensor(factor).expand(x.shape).count_nonzero()) * (1 + x.is_complex())


def by_parts(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a real linear function to the real and imaginary parts of a tensor, as a batch."""
    return torch.complex(*function(torch.stack((x.real, x.imag))))


def summed_adjoints(scenes: list[Tensor], y: Tensor) -> Tensor:
    """Sum the adjoints' results. If one is real for complex data, the scene is real."""
    total = sum(scenes[1:], scenes[0])
    return total.real if y.is_complex() and not all(map(Tensor.is_complex, scenes)) else total


def with_adjoint(apply: Callable[[Tensor, bool], Tensor], x: Tensor, adjoint: bool) -> Tensor:
    """`apply(x, adjoint)`, whose derivative is `apply` the other way, so that both may be kernels.

    No gradient reaches the operator's own tensors this way.
    """
    if x.requires_grad and torch.is_grad_enabled() and not _fast.tracing():
        return _WithAdjoint.apply(x, apply, adjoint)
    return apply(x, adjoint)


class _WithAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Callable[..., Tensor], adjoint: bool) -> Tensor:
        ctx.linear_map, ctx.adjoint, ctx.is_real = apply, adjoint, not x.is_complex()
        ctx.shape = x.shape
        # Detached, because autograd forbids editing a Function's output that is a view.
        return apply(x, adjoint).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        result = with_adjoint(ctx.linear_map, grad, not ctx.adjoint)
        return (result.real if ctx.is_real else result).sum_to_size(ctx.shape), None, None


class _Adjoint(LinearOperator):
    _is_opaque = False

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator, self.is_orthogonal = operator, operator.is_orthogonal

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def rank(self, x: Tensor) -> int:
        return self.operator.rank(self(x))

    def _any_shape_norm(self) -> float:
        return self.operator.norm()


class _Product(LinearOperator):
    _is_opaque = False

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        self.outer, self.inner, self.input_shape = outer, inner, inner.input_shape
        self.is_orthogonal = outer.is_orthogonal and inner.is_orthogonal

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def _any_shape_norm(self) -> float:
        return self.outer.norm() * self.inner.norm()

    def rank(self, x: Tensor) -> int:
        return min(self.inner.rank(x), self.outer.rank(self.inner(x)))


class _Sum(LinearOperator):
    _is_opaque = False

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        self.first, self.second = first, second
        self.input_shape = first.input_shape or second.input_shape

    def forward(self, x: Tensor) -> Tensor:
        first, second = self.first(x), self.second(x)
        if first.shape != second.shape:  # Broadcasting would leave the adjoint wrong.
            raise ValueError(
                f"operators whose results have the shapes {tuple(first.shape)} and "
                f"{tuple(second.shape)} cannot be added; linops.Stack joins such results"
            )
        return first + second

    def adjoint(self, y: Tensor) -> Tensor:
        return summed_adjoints([self.first.adjoint(y), self.second.adjoint(y)], y)

    def _any_shape_norm(self) -> float:
        return self.first.norm() + self.second.norm()


class _Scaled(LinearOperator):
    _is_opaque = False
    factor: Any

    def __init__(self, operator: LinearOperator, factor: Any) -> None:
        super().__init__()
        _checks.finite("the factor", _checks.real_or_complex_tensor("the factor", factor))
        self.operator, self.input_shape = operator, operator.input_shape
        self.hold_constant("factor", factor)

    def forward(self, x: Tensor) -> Tensor:
        result = self.operator(x)
        scaled = self.constant_like("factor", result) * result
        if scaled.shape != result.shape:  # The adjoint could not know to sum the copies.
            raise ValueError(
                f"a factor of shape {tuple(self.factor.shape)} is larger than the operator's "
                f"result, {tuple(result.shape)}; linops.Stack joins several weighted copies"
            )
        return scaled

    def adjoint(self, y: Tensor) -> Tensor:
        factor = self.constant_like("factor", y)
        factor = factor.conj() if isinstance(factor, Tensor) else factor.conjugate()
        return self.operator.adjoint(factor * y)

    def _any_shape_norm(self) -> float:
        return float(torch.as_tensor(self.factor).detach().abs().max()) * self.operator.norm()

    def rank(self, x: Tensor) -> int:
        return min(self.operator.rank(x), kept_values(self.factor, self.operator(x)))
