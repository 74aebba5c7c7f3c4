"""ULA preconditioned by the inverse Hessian."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from .. import _precision
from ._base import Sampler
from ._block import Block
from ._closure import count_chains, differentiate
from ._curvature import hessians, times
from ._flat import Flat
from ._multi import Setting


class IHPULA(Sampler):
    """Inverse-Hessian preconditioned ULA (sections 3.3 and 6.1 of the paper).

        M(x) = (H(x) + (|smallest eigenvalue of H(x)| + eps) I)^-1,  H the Hessian of U
        x' = x - lr M grad U(x) + sqrt(2 lr T) M^(1/2) noise  [+ lr T div M(x)]

    As published, without the last term, it misses the target however small lr is: in one
    dimension it samples exp(-U / T) / M. It needs `step(closure)` with the graph intact, and
    refuses chains of more than 1,000 values, since it forms the dense Hessian.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        eps: Keeps M finite.
        correction: Add the last term, which takes third derivatives of U. It then samples exp(-U /
            T), up to a bias that shrinks with lr.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.IHPULA([x], lr=0.05, correction=True, seed=0)
        >>> for _ in range(150):
        ...     _ = sampler.step(lambda: x.exp() - 3 * x)
        >>> print(f"{x.exp().mean():.0f}")  # the log of a Gamma(3) variable
        3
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
        hessian = hessians(flat, "IHPULA", keep_graph=correction)
        finite = hessian.isfinite().flatten(1).all(1, keepdim=True)  # eigh raises on NaN
        curvatures, axes = torch.linalg.eigh(hessian.where(finite.unsqueeze(2), 0))
        lowest = curvatures[:, :1]
        spectrum = (1 / (curvatures + lowest.abs() + self.shared_setting("eps"))).where(
            finite, torch.nan
        )
        metric, root = (
            _precision.product(axes * s.unsqueeze(1), axes.mT) for s in (spectrum, spectrum.sqrt())
        )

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
            shift_slope = times(metric, scale * lowest.sign() * lowest_slope)
            force = force + temperature * (trace_slope + shift_slope)
        noise = (2 * temperature) ** 0.5 * times(root, self.noise.normal(x))
        flat.write(x + scale * (noise - times(metric, force)))
