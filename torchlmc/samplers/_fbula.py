"""ULA on the forward-backward envelope."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..prox import Prox
from . import _settings
from ._base import Sampler
from ._block import Block
from ._closure import differentiate
from ._multi import Setting, per_chain


class FBULA(Sampler):
    """The forward-backward unadjusted Langevin algorithm (section 4.5 of the paper).

        r = x - prox_(smoothing g)(x - smoothing grad f(x))
        x' = x - lr (r / smoothing - hess f(x) r) + sqrt(2 lr T) noise

    It samples the distribution whose potential is the forward-backward envelope of f + g, which has
    the same mode, up to a bias of order lr. That distribution exists only if smoothing is below 1
    over the largest curvature of f. It needs `step(closure)` with the graph intact, for one
    Hessian-vector product.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        prox, smoothing: As for `MYULA`.

    Example:
        >>> import torch, torchlmc
        >>> prior = torchlmc.prox.L1(1.0)
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.FBULA([x], lr=0.05, prox=prior, smoothing=0.1, seed=0)
        >>> for _ in range(100):
        ...     _ = sampler.step(lambda: (x - 3).square() / 2)
        >>> print(f"{x.mean():.0f}")  # the Laplace prior pulls it in from 3
        2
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
        prox: Prox | None = None,
        smoothing: Setting,
    ) -> None:
        super().__init__(params, lr, temperature, seed, prox=prox, smoothing=smoothing)
        self.require_prox()

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        _settings.warn_of_overshoot(type(self).__name__, group)

    def move_blocks(self, blocks: list[Block], value: Any) -> None:
        anchors = [_forward_backward(block) for block in blocks]
        params = [p for block in blocks for p in block.params]
        residuals = [
            x - anchor
            for block, points in zip(blocks, anchors, strict=True)
            for x, anchor in zip(block.xs, points, strict=True)
        ]
        products = iter(differentiate([p.grad for p in params], residuals, params))
        for block, points in zip(blocks, anchors, strict=True):
            lr, bends = block["lr"], [next(products).to(x.dtype) for x in block.xs]
            variance = 2 * lr * block["temperature"]
            block.langevin(-lr, bends, variance, lr / block["smoothing"], points)


def _forward_backward(block: Block) -> list[Tensor]:
    smoothing = block["smoothing"]
    pairs = zip(block.xs, block.grads, strict=True)
    forward = [x if grad is None else x - per_chain(smoothing, x) * grad for x, grad in pairs]
    return block.proxes(forward, smoothing)
