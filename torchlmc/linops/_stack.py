"""Several operators on one scene, as one."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from ._base import LinearOperator, batch_shape, by_parts, summed_adjoints
from ._physics import as_operator
from ._simple import AsComplex


class Stack(LinearOperator):
    """The flattened results of several operators, one after another along the last axis.

    Args:
        operators: Each takes the same scene.
        shape: The shape of one scene. Without it a scene has the shape that one of the operators
            asks for, or else their `dims` or 2 axes, and the adjoint returns the shape that was
            last applied.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Stack(linops.Identity(), linops.Gradient())(torch.ones(5, 4, 4)).shape
        torch.Size([5, 48])
    """

    _is_opaque = False

    def __init__(self, *operators: Any, shape: Sequence[int] | None = None) -> None:
        super().__init__()
        if not operators:
            raise ValueError("Stack needs at least one operator")
        parts = [as_operator("each of Stack's arguments", operator) for operator in operators]
        self.parts: Any = nn.ModuleList(parts)
        shapes = (shape, *(part.input_shape for part in parts))
        if (shape := next((s for s in shapes if s is not None), None)) is not None:
            self.input_shape = tuple(_checks.count("shape", n) for n in shape)
        declared: list[Any] = [part.dims for part in self.parts.modules() if hasattr(part, "dims")]
        has_pairs = any(isinstance(part, AsComplex) for part in self.parts.modules())
        self.dims: int = max(declared, default=2) + has_pairs if shape is None else len(shape)
        # For each length of the result, the shape of each part and whether it is complex.
        self._layouts: dict[int, list[tuple[torch.Size, bool]]] = {}

    def forward(self, x: Tensor) -> Tensor:
        batch = batch_shape("Stack", x, self.input_shape or x.shape[-self.dims :])
        results = [part(x) for part in self.parts]
        if any(result.shape[: len(batch)] != batch for result in results):
            raise ValueError(
                f"Stack took the first axes of x, {tuple(batch)}, for a batch, which an operator "
                "does not keep; pass it the scene's shape"
            )
        joined = torch.cat([result.reshape(*batch, -1) for result in results], -1)
        self._layouts[joined.shape[-1]] = [(r.shape[len(batch) :], r.is_complex()) for r in results]
        return joined

    def adjoint(self, y: Tensor) -> Tensor:
        if not self._layouts and self.input_shape is not None:
            self(y.real.new_zeros(self.input_shape))
        if (layout := self._layouts.get(y.shape[-1])) is None:
            raise ValueError(
                f"Stack knows of no scene shape for which its results have {y.shape[-1]} values "
                "in all; check the data's last axis, and pass the scene's shape to Stack"
            )
        pieces = y.split([shape.numel() for shape, _ in layout], -1)
        scenes = []
        for part, piece, (shape, is_complex) in zip(self.parts, pieces, layout, strict=True):
            piece = piece.reshape(y.shape[:-1] + shape)
            is_promoted = piece.is_complex() and not is_complex
            scenes.append(by_parts(part.adjoint, piece) if is_promoted else part.adjoint(piece))
        return summed_adjoints(scenes, y)

    def rank(self, x: Tensor) -> int:
        return min(super().rank(x), sum(part.rank(x) for part in self.parts))

    def _any_shape_norm(self) -> float:
        return math.hypot(*(part.norm() for part in self.parts))
