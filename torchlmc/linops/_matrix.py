"""A dense or sparse matrix as an operator on scenes."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _precision
from ._base import LinearOperator, batch_shape, with_adjoint


class Matrix(LinearOperator):
    """A x, for the scene x flattened in row-major order. The data are a vector, in any shape.

    Args:
        matrix: (data, pixels), as an array, a tensor, or a sparse one of torch or SciPy. If it is
            complex, so is the scene. A dense one is not copied.
        shape: The shape of one scene.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Matrix(torch.ones(3, 4), (2, 2))(torch.eye(2))
        tensor([2., 2., 2.])
    """

    _is_opaque = False
    matrix: Tensor

    def __init__(self, matrix: Any, shape: Sequence[int]) -> None:
        super().__init__()
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            places = torch.stack([torch.from_numpy(at) for at in (entries.row, entries.col)])
            matrix = torch.sparse_coo_tensor(
                places, entries.data, entries.shape, check_invariants=True
            )
        matrix, self.shape = (
            torch.as_tensor(matrix),
            tuple(_checks.count("shape", n) for n in shape),
        )
        if matrix.ndim != 2 or matrix.shape[1] != math.prod(self.shape):
            raise ValueError(
                f"the matrix has the shape {tuple(matrix.shape)}, and a scene of {self.shape} "
                f"needs {math.prod(self.shape)} columns; transpose it, or correct the shape"
            )
        if matrix.requires_grad or isinstance(matrix, torch.nn.Parameter):
            self.hold_constant("matrix", matrix)
        else:
            is_dense = matrix.layout == torch.strided
            self.register_buffer(
                "matrix", matrix if is_dense else matrix.to_sparse_coo().coalesce()
            )
        self.dtype = matrix.dtype if matrix.is_complex() else None

    @property
    def input_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.shape

    def _times(self, rows: Tensor, adjoint: bool) -> Tensor:
        rows = rows.to(rows.dtype.to_complex()) if self.dtype else rows

        def prepared(matrix: Tensor) -> Tensor:
            matrix = matrix.to(rows.device, rows.dtype)
            matrix = matrix if matrix.layout == torch.strided else matrix.to_sparse_coo()
            matrix = matrix.t().conj().resolve_conj() if adjoint else matrix
            if not matrix.is_sparse or matrix.requires_grad:
                return matrix
            with warnings.catch_warnings(action="ignore"):  # that the layout is new
                return matrix.to_sparse_csr()

        matrix = self.derived_constant("matrix", (adjoint, rows.device, rows.dtype), prepared)
        if matrix.is_sparse:  # Only this product keeps the matrix's gradient sparse.
            return _precision.convolved(torch.sparse.mm, matrix, rows.T).T
        if len(rows) == 1:
            return _precision.convolved(torch.mv, matrix, rows[0])[None]
        return _precision.convolved(torch.matmul, matrix, rows.T).T

    def _differentiable(self, rows: Tensor, adjoint: bool) -> Tensor:
        if self.matrix.requires_grad or not self.matrix.is_sparse:
            return self._times(rows, adjoint)
        # Autograd would transpose a sparse matrix anew in every backward pass.
        return with_adjoint(self._times, rows, adjoint)

    def forward(self, x: Tensor) -> Tensor:
        batch = batch_shape("Matrix", x, self.shape)
        return self._differentiable(x.reshape(-1, self.matrix.shape[1]), False).reshape(*batch, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        rows = self.matrix.shape[0]
        first = next((n for n in reversed(range(y.ndim)) if y.shape[n:].numel() == rows), None)
        if first is None:
            raise ValueError(f"the matrix has {rows} rows, and the data {tuple(y.shape)} values")
        return self._differentiable(y.reshape(-1, rows), True).reshape(y.shape[:first] + self.shape)
