"""All moving parameters as one matrix with a row per chain, for samplers that couple them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..geometry import Preconditioner, on_last_axes
from ._block import Block
from ._multi import Setting, per_chain


class Flat:
    """Converts between the parameters and a (chains, size) matrix.

    A row holds one chain's values of every parameter, in the order the sampler was given them.
    `chains=None` is one chain whose parameters have no chain axis.

    Args:
        blocks: From `Sampler.make_blocks`.
        chains: Their number, or `None`.

    Example:
        >>> import torch, torchlmc
        >>> a, b = torch.zeros(4, 2, requires_grad=True), torch.ones(4, requires_grad=True)
        >>> blocks = torchlmc.MALA([a, b], lr=0.1).make_blocks(everything=True)
        >>> torchlmc.samplers.Flat(blocks, chains=4).position()[0].tolist()
        [0.0, 0.0, 1.0]
    """

    def __init__(self, blocks: list[Block], chains: int | None) -> None:
        self.blocks, self.chains = blocks, chains
        self.rows = chains or 1
        self.params = [p for block in blocks for p in block.params]
        self.xs = [x for block in blocks for x in block.xs]
        self.groups = [block.group for block in blocks for _ in block.xs]
        self.sizes = [x.numel() // self.rows for x in self.xs]
        self.size = sum(self.sizes)

    @classmethod
    def fitting(cls, blocks: list[Block], size: int) -> "Flat":
        """Infer the number of chains from a matrix's size, when no closure declares it."""
        xs = [x for block in blocks for x in block.xs]
        chains, rest = divmod(sum(x.numel() for x in xs), size)
        declared = not rest and all(x.shape[:1] == (chains,) for x in xs)
        return cls(blocks, chains if declared else None)

    def gather(self, tensors: Sequence[Tensor]) -> Tensor:
        """Tensors shaped like the parameters, as a matrix; it may be a view of a single one."""
        columns = [t.reshape(self.rows, -1) for t in tensors]
        return columns[0] if len(columns) == 1 else torch.cat(columns, 1)

    def scatter(self, matrix: Tensor) -> list[Tensor]:
        """A matrix as tensors shaped like the parameters."""
        parts = [matrix] if len(self.xs) == 1 else matrix.split(self.sizes, 1)
        return [part.reshape(x.shape) for part, x in zip(parts, self.xs, strict=True)]

    def position(self) -> Tensor:
        """A copy of the current position."""
        return self.gather(self.xs).clone()

    def gradient(self) -> Tensor:
        """The gradient now in `.grad`, zero where there is none."""
        for block in self.blocks:
            block.read_gradients()
        pairs = zip((g for block in self.blocks for g in block.grads), self.xs, strict=True)
        return self.gather(
            [torch.zeros_like(x) if grad is None else grad for grad, x in pairs]
        ).detach()

    def write(self, matrix: Tensor) -> None:
        """Set the position."""
        for x, part in zip(self.xs, self.scatter(matrix), strict=True):
            x.copy_(part)

    def map(self, function: Callable[[dict[str, Any], Tensor], Tensor], matrix: Tensor) -> Tensor:
        """Apply `function(group, part)` to each parameter's part of a matrix."""
        return self.gather(list(map(function, self.groups, self.scatter(matrix))))

    def setting(self, key: str) -> Setting:
        """A setting that may differ between groups and chains, to broadcast against a matrix."""
        first, *others = values = [group[key] for group in self.groups]
        if not any(isinstance(value, Tensor) for value in values):
            if all(value == first for value in others):
                return first
        elif all(value is first for value in others) and first.numel() in (1, self.rows):
            return first.to(self.xs[0]).reshape(-1, 1)
        pairs = zip(values, self.xs, strict=True)
        return self.gather([torch.zeros_like(x) + per_chain(value, x) for value, x in pairs])

    def times(self, matrix: Preconditioner | None, v: Tensor, root: bool = False) -> Tensor:
        """M v, or its square root times v. A small M acts on each parameter's last axes."""
        if matrix is None:
            return v
        action = matrix.sqrt if root else matrix
        if matrix.size == self.size:
            return action(v)
        try:
            for x in self.xs:
                on_last_axes(x if self.chains is None else x[0], matrix.size)
        except ValueError:
            raise ValueError(
                f"the preconditioner or metric has size {matrix.size}, but a chain has {self.size} "
                f"values, in parameters of shapes {[tuple(x.shape) for x in self.xs]}"
            ) from None
        return action(v.reshape(-1, matrix.size)).reshape(v.shape)

    def langevin(self, matrix: Preconditioner | None, grad: Tensor, noise: Tensor) -> Tensor:
        """-lr M grad + sqrt(2 lr temperature) M^(1/2) noise."""
        # A root of lr on each side keeps the product symmetric when groups differ in lr.
        scale, heat = self.setting("lr") ** 0.5, (2 * self.setting("temperature")) ** 0.5
        drift = self.times(matrix, scale * grad)
        return scale * (heat * self.times(matrix, noise, root=True) - drift)
