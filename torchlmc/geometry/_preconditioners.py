"""Constant, symmetric, positive definite matrices."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks, _precision
from .._constants import ConstantsModule


class Preconditioner(ConstantsModule):
    """A symmetric positive definite matrix M, acting on the last axis.

    A subclass sets `size` and writes `forward` and `sqrt`; a metric also needs `solve` and
    `eigenvalue_range`.

    Example:
        >>> import torch
        >>> from torchlmc import geometry
        >>> class Fourfold(geometry.Preconditioner):
        ...     size = 2
        ...     def forward(self, v):
        ...         return 4 * v
        ...     def sqrt(self, v):
        ...         return 2 * v
        >>> Fourfold()(torch.ones(2))
        tensor([4., 4.])
    """

    size: int

    def forward(self, v: Tensor) -> Tensor:
        """M v."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(v)")

    def sqrt(self, v: Tensor) -> Tensor:
        """The symmetric square root of M, times v."""
        raise NotImplementedError(f"{type(self).__name__} must define sqrt(v)")

    def solve(self, v: Tensor) -> Tensor:
        """The inverse of M, times v."""
        raise NotImplementedError(f"{type(self).__name__} must define solve(v)")

    def eigenvalue_range(self) -> tuple[float, float]:
        """The smallest and the largest eigenvalue of M."""
        raise NotImplementedError(f"{type(self).__name__} must define eigenvalue_range()")


class _Spectral(Preconditioner):
    _range: tuple[float, float]

    def eigenvalue_range(self) -> tuple[float, float]:
        return self._range


class Diagonal(_Spectral):
    """A diagonal preconditioner.

    Args:
        diagonal: Its positive entries.

    Example:
        >>> import torch
        >>> from torchlmc import geometry
        >>> geometry.Diagonal(torch.tensor([4.0, 9.0])).sqrt(torch.ones(2))
        tensor([2., 3.])
    """

    def __init__(self, diagonal: Any) -> None:
        super().__init__()
        diagonal = _checks.positive("diagonal", _checks.real_tensor("diagonal", diagonal).detach())
        if diagonal.ndim != 1:
            raise ValueError(f"diagonal must be a vector, but has shape {tuple(diagonal.shape)}")
        self.hold_constant("diagonal", diagonal)
        self.size = len(diagonal)
        self._range = float(diagonal.min()), float(diagonal.max())

    def forward(self, v: Tensor) -> Tensor:
        return v * self.constant_like("diagonal", v)

    def sqrt(self, v: Tensor) -> Tensor:
        return v * self.constant_like("diagonal", v).sqrt()

    def solve(self, v: Tensor) -> Tensor:
        return v / self.constant_like("diagonal", v)


class Dense(_Spectral):
    """A preconditioner that is any symmetric, positive definite matrix.

    Args:
        matrix: M, as a square tensor.

    Example:
        >>> import torch
        >>> from torchlmc import geometry
        >>> matrix = geometry.Dense(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))
        >>> matrix(torch.tensor([1.0, 0.0]))
        tensor([2., 1.])
    """

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        matrix = _checks.finite("matrix", _checks.real_tensor("matrix", matrix).detach())
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"matrix must be square, but has shape {tuple(matrix.shape)}")
        asymmetry = (matrix - matrix.T).abs().max()
        if asymmetry > 1e-4 * matrix.abs().max():
            raise ValueError(
                f"matrix must be symmetric, but differs from its transpose by {asymmetry:.3g}"
            )
        values, vectors = torch.linalg.eigh(matrix.cpu().double())
        if values[0] <= 0:
            raise ValueError(
                f"matrix must be positive definite, but has the eigenvalue {values[0]:.3g}"
            )
        self.hold_constant("matrix", matrix)
        self.hold_constant("root", ((vectors * values.sqrt()) @ vectors.T).to(matrix))
        self.hold_constant("inverse", ((vectors / values) @ vectors.T).to(matrix))
        self.size = len(matrix)
        self._range = float(values[0]), float(values[-1])

    def forward(self, v: Tensor) -> Tensor:
        return _precision.product(v, self.constant_like("matrix", v))

    def sqrt(self, v: Tensor) -> Tensor:
        return _precision.product(v, self.constant_like("root", v))

    def solve(self, v: Tensor) -> Tensor:
        return _precision.product(v, self.constant_like("inverse", v))


def as_preconditioner(name: str, value: Any) -> Preconditioner:
    """A vector as a `Diagonal`, a matrix as a `Dense`, and a `Preconditioner` as it is."""
    if isinstance(value, Preconditioner):
        return value
    tensor = _checks.real_tensor(name, value)
    try:
        return Diagonal(tensor) if tensor.ndim == 1 else Dense(tensor)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def on_last_axes(x: Tensor, size: int) -> Tensor:
    """Reshape x so that its last axes merge into one of `size` values, a matrix's size."""
    for axis in range(x.ndim, -1, -1):
        if x.shape[axis:].numel() == size:
            return x.reshape(*x.shape[:axis], size)
    raise ValueError(f"a matrix of size {size} fits no last axes of the shape {tuple(x.shape)}")
