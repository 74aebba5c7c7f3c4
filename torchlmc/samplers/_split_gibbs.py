"""The split Gibbs sampler."""

import math
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..prox import GaussianData, Prox
from . import _settings
from ._base import Sampler
from ._block import Block
from ._multi import Setting, per_chain

_OFFSET = "offset"  # The state is z - x, so that z starts at x.


class SplitGibbs(Sampler):
    """The split Gibbs sampler (Vono, Dobigeon and Chainais, 2019), for a Gaussian data term f.

    It samples x and a copy z of it, under U = f(x) + g(z) + |x - z|^2 / (2 coupling^2):

        z' = z - h (z - x) / coupling^2 - h (z - prox_(smoothing g)(z)) / smoothing
               + sqrt((1 + a) h T) noise,  with a = exp(-lr / coupling^2), h = coupling^2 (1 - a)
        x' = an exact draw given z'

    That is a step of MYULA whose pull towards x is integrated exactly, since an Euler step would
    heat the chain by lr / (2 coupling^2). The parameter holds x, whose distribution approaches
    exp(-(f + g) / T) as coupling, smoothing and lr shrink. The data do not limit lr: keep it below
    smoothing. It needs no gradient; a `.grad`, if present, is that of a further smooth term, and
    enters the step of z.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        data_prox: f, as a `prox.GaussianData`.
        prox, smoothing: As for `MYULA`.
        coupling: The standard deviation of x about z, in the prior.

    Example:
        >>> import torch, torchlmc
        >>> terms = {"data_prox": torchlmc.prox.GaussianData(3.0), "prox": torchlmc.prox.L1(1.0)}
        >>> x = torch.zeros(2000, requires_grad=True)
        >>> sampler = torchlmc.SplitGibbs([x], 0.05, coupling=0.4, smoothing=0.1, seed=0, **terms)
        >>> for _ in range(100):
        ...     sampler.step()
        >>> print(f"{x.mean():.0f}")  # the Laplace prior pulls it in from 3
        2
    """

    needs_gradient = False
    optional_settings = ()

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        data_prox: GaussianData,
        prox: Prox,
        coupling: Setting,
        smoothing: Setting,
    ) -> None:
        terms = {"data_prox": data_prox, "prox": prox}
        super().__init__(
            params, lr, temperature, seed, coupling=coupling, smoothing=smoothing, **terms
        )

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        if not isinstance(group["data_prox"], GaussianData):
            raise TypeError(
                f"SplitGibbs draws exactly only from a prox.GaussianData, not from "
                f"{type(group['data_prox']).__name__}; use ULPDA or MYULA"
            )
        _settings.warn_of_overshoot(type(self).__name__, group)

    def terms(self, group: dict[str, Any]) -> list[Prox]:
        return [group["data_prox"], group["prox"]]

    def move_blocks(self, blocks: list[Block], value: Any) -> None:
        for block in blocks:  # A step of no length still creates the state, for a checkpoint.
            block.buffers(_OFFSET)
        blocks = [block for block in blocks if isinstance(block["lr"], Tensor) or block["lr"]]
        for block, copies in [(block, _moved_copies(block)) for block in blocks]:
            for x, z, offset in zip(block.xs, copies, block.buffers(_OFFSET), strict=True):
                settings = per_chain(block["coupling"], x) ** 2, per_chain(block["temperature"], x)
                x.copy_(block["data_prox"].draw(z, *settings, self.noise.normal))
                offset.copy_(z - x)


def _moved_copies(block: Block) -> list[Tensor]:
    """Each z after its step of MYULA."""
    lr, smoothing, offsets = block["lr"], block["smoothing"], block.buffers(_OFFSET)
    copies = [x + offset for x, offset in zip(block.xs, offsets, strict=True)]
    pulls = (offset / per_chain(block["coupling"], offset) ** 2 for offset in offsets)
    slopes = [p if grad is None else p + grad for p, grad in zip(pulls, block.grads, strict=True)]
    keep = math.e ** (-lr / block["coupling"] ** 2)
    step, anchors = block["coupling"] ** 2 * (1 - keep), block.proxes(copies, smoothing)
    variance = (1 + keep) * step * block["temperature"]
    block.langevin(step, slopes, variance, step / smoothing, anchors, onto=copies)
    return copies
