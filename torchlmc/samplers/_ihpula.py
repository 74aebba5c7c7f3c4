"""ULA preconditioned by the inverse Hessian."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._base import Sampler
from ._block import Block
from ._closure import count_chains, differentiate
from ._flat import Flat
from ._multi import Setting

MAX_SIZE = 1000


class IHPULA(Sampler):
    """Inverse-Hessian preconditioned ULA (sections 3.3 and 6.1 of the paper).

        M(x) = (H(x) + (|smallest eigenvalue of H(x)| + eps) I)^-1,  H the Hessian of U
        x' = x - lr M grad U(x) + sqrt(2 lr T) M^(1/2) noise  [+ lr T div M(x)]

    As published, without the last term, it misses the target however small lr is: in one
    dimension it samples exp(-U / T) / M. It needs `step(closure)` with the graph intact, and
    refuses chains of more than 1,000 values, since it forms the dense Hessian.

    Args:
        eps: Keeps M finite.
        correction: Add the last term, which takes third derivatives of U. The law is then
            exp(-U / T), up to a bias that shrinks with lr.
    """

    needs_closure = True
    needs_graph = True

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        eps: float = 0.05,
        correction: bool = False,
    ) -> None:
        super().__init__(params, lr, temperature, seed, eps=eps, correction=correction)

    def move_blocks(self, blocks: list[Block], value: Any) -> None:
        self.shared_setting("temperature")
        flat = Flat(blocks, count_chains(value, [p for block in blocks for p in block.params]))
        x, correction = flat.position(), self.shared_setting("correction")
        hessian = _hessian(flat, keep_graph=correction)
        finite = hessian.isfinite().flatten(1).all(1, keepdim=True)  # eigh raises on NaN
        curvatures, axes = torch.linalg.eigh(hessian.where(finite.unsqueeze(2), 0))
        lowest = curvatures[:, :1]
        spectrum = (1 / (curvatures + lowest.abs() + self.shared_setting("eps"))).where(
            finite, torch.nan
        )
        metric, root = ((axes * s.unsqueeze(1)) @ axes.mT for s in (spectrum, spectrum.sqrt()))

        scale, temperature = flat.setting("lr") ** 0.5, flat.setting("temperature")
        force = scale * flat.gradient()
        if correction:
            # div M = -M (grad <H, M> + sign(lowest) M grad lowest), M held fixed in the first.
            weighted = metric * (scale * torch.ones_like(x)).unsqueeze(1)
            softest = axes[:, :, :1] * axes[:, :, :1].mT
            trace_slope, lowest_slope = (
                flat.gather(differentiate([hessian], [weights], flat.params))
                for weights in (weighted, softest)
            )
            shift_slope = _times(metric, scale * lowest.sign() * lowest_slope)
            force = force + temperature * (trace_slope + shift_slope)
        noise = (2 * temperature) ** 0.5 * _times(root, self.noise.normal(x))
        flat.write(x + scale * (noise - _times(metric, force)))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.unsqueeze(1)).sum(2)


@torch.enable_grad()
def _hessian(flat: Flat, keep_graph: bool) -> Tensor:
    """One (size, size) Hessian per chain. Chains are independent, so they share each pass."""
    if flat.size > MAX_SIZE:
        raise ValueError(
            f"IHPULA forms a dense Hessian, for at most {MAX_SIZE} values a chain, not "
            f"{flat.size}; use PULA or MALA with a diagonal preconditioner"
        )
    gradient = flat.gather([torch.zeros_like(p) if p.grad is None else p.grad for p in flat.params])
    units = torch.eye(flat.size, dtype=gradient.dtype, device=gradient.device)
    rows = [
        flat.gather(differentiate([gradient], [unit.expand_as(gradient)], flat.params, keep_graph))
        for unit in units
    ]
    return torch.stack(rows, 1).to(flat.xs[0].dtype)
