"""The split Gibbs sampler."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..prox import GaussianData, Prox
from . import _settings
from ._base import Sampler
from ._block import Block
from ._multi import Setting, per_chain


class SplitGibbs(Sampler):
    """The split Gibbs sampler (Vono, Dobigeon and Chainais, 2019), for a Gaussian data term f.

    It samples x and a copy z of it, under U = f(x) + g(z) + |x - z|^2 / (2 coupling^2):

        z' = z - lr (z - x) / coupling^2 - lr (z - prox_(smoothing g)(z)) / smoothing
               + sqrt(2 lr T) noise
        x' = an exact draw given z'

    The parameter holds x, whose law nears exp(-(f + g) / T) as coupling, smoothing and lr shrink.
    The data do not limit lr: keep it below 1 / (1 / coupling^2 + 1 / smoothing). It needs no
    gradient; a `.grad`, if present, is that of a further smooth term, and joins the step of z.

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

    def move_block(self, block: Block) -> None:
        lr, smoothing, variance = block["lr"], block["smoothing"], block["coupling"] ** 2
        offsets = block.buffers("offset")  # z - x, so that z starts at x
        if not isinstance(lr, Tensor) and lr == 0:
            return
        copies = [x + offset for x, offset in zip(block.xs, offsets, strict=True)]
        slopes = [offset / per_chain(variance, offset) for offset in offsets]
        slopes = [s if g is None else s + g for s, g in zip(slopes, block.grads, strict=True)]
        anchors, heat = block.proxes(copies, smoothing), block["temperature"]
        block.langevin(lr, slopes, 2 * lr * heat, lr / smoothing, anchors, onto=copies)
        for x, z, offset in zip(block.xs, copies, offsets, strict=True):
            settings = per_chain(variance, x), per_chain(heat, x)
            x.copy_(block["data_prox"].draw(z, *settings, self.noise.normal))
            offset.copy_(z - x)
