"""A dense Hessian for each chain."""

import torch
from torch import Tensor

from ._closure import differentiate
from ._flat import Flat

MAX_SIZE = 1000


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each chain's matrix times its vector."""
    return (matrices * vectors.unsqueeze(1)).sum(2)


@torch.enable_grad()
def hessians(flat: Flat, sampler: str, keep_graph: bool = False) -> Tensor:
    """One (size, size) Hessian per chain. Chains are independent, so they share each pass."""
    if flat.size > MAX_SIZE:
        raise ValueError(
            f"{sampler} forms a dense Hessian, for at most {MAX_SIZE} values a chain, not "
            f"{flat.size}; use PULA or MALA with a diagonal preconditioner"
        )
    gradient = flat.gather([torch.zeros_like(p) if p.grad is None else p.grad for p in flat.params])
    units = torch.eye(flat.size, dtype=gradient.dtype, device=gradient.device)
    rows = [
        flat.gather(differentiate([gradient], [unit.expand_as(gradient)], flat.params, keep_graph))
        for unit in units
    ]
    return torch.stack(rows, 1).to(flat.xs[0].dtype)
