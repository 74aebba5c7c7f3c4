"""A dense or sparse matrix as an operator on scenes."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _precision
from ._base import LinearOperator


class Matrix(LinearOperator):
    """A x, for the scene x flattened in row-major order. The data are a vector, in any shape.

    Args:
        matrix: (data, pixels), as an array, a tensor, or a sparse one of torch or SciPy. If it is
            complex, so is the scene.
        shape: The scene's.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Matrix(torch.ones(3, 4), (2, 2))(torch.eye(2))
        tensor([2., 2., 2.])
    """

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
        self.register_buffer(
            "matrix",
            matrix if matrix.layout == torch.strided else matrix.to_sparse_coo().coalesce(),
        )
        self.dtype = matrix.dtype if matrix.is_complex() else None
        self._copies: dict[Any, Tensor] = {}

    def _times(self, rows: Tensor, adjoint: bool) -> Tensor:
        dtype = rows.dtype.to_complex() if self.dtype else rows.dtype
        if (key := (adjoint, rows.device, dtype)) not in self._copies:
            matrix = self.matrix.to(rows.device, dtype)
            matrix = matrix.t().conj().resolve_conj() if adjoint else matrix
            with warnings.catch_warnings(action="ignore"):  # that the layout is new
                self._copies[key] = matrix.to_sparse_csr() if matrix.is_sparse else matrix
        matrix, rows = self._copies[key], rows.to(dtype)
        if len(rows) == 1:
            return _precision.convolved(torch.mv, matrix, rows[0])[None]
        return _precision.convolved(torch.matmul, matrix, rows.T).T

    def forward(self, x: Tensor) -> Tensor:
        batch = x.shape[: x.ndim - len(self.shape)]
        return self._times(x.reshape(-1, self.matrix.shape[1]), False).reshape(*batch, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(y.reshape(-1, y.shape[-1]), True).reshape(*y.shape[:-1], *self.shape)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copies": {}}
