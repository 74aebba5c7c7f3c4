"""Stochastic gradient Langevin dynamics, plain and nonsmooth."""

from collections.abc import Sequence

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..prox import Prox
from . import _multi
from ._base import Sampler
from ._block import Block
from ._multi import Setting
from ._pgld import apply_prox


def _sgld_step(block: Block, grads: Sequence[Tensor | None]) -> None:
    lr = block["lr"]
    variance = 2 * lr * block["temperature"] / block["num_data"]
    block.langevin(lr, grads, variance, lr * block["weight_decay"], block.anchors())


class SGLD(Sampler):
    """Stochastic gradient Langevin dynamics (section 5 of the paper), on the scale of SGD.

        x' = x - lr (grad loss + weight_decay x) + sqrt(2 lr T / num_data) noise

    The loss is a mean over the batch. The stationary distribution approaches exp(-num_data loss /
    T), times the prior, as lr shrinks. Temperature 0 is SGD, and num_data = 1 is the paper's
    update.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        num_data: The size of the whole training set.
        weight_decay: As in SGD. It is a Gaussian prior of variance 1 / (num_data weight_decay).
        anchor: Centre that prior on the weights before their first step, and not on 0.

    Example:
        >>> import torch, torchlmc
        >>> data, x = torch.linspace(1, 3, 100), torch.zeros(1000, 1, requires_grad=True)
        >>> sampler = torchlmc.SGLD([x], lr=0.05, num_data=100, seed=0)
        >>> for _ in range(300):
        ...     batch = data[torch.randint(100, (1000, 50))]  # one for each of 1,000 chains
        ...     _ = sampler.step(lambda: (x - batch).square().mean(1) / 2)
        >>> print(f"{x.mean():.1f} {x.std():.1f}")  # the data's mean, and 1 / sqrt(100)
        2.0 0.1
    """

    is_elementwise = True

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        num_data: float,
        weight_decay: float = 0.0,
        anchor: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr,
            temperature,
            seed,
            num_data=num_data,
            weight_decay=weight_decay,
            anchor=anchor,
        )

    def move_block(self, block: Block) -> None:
        _sgld_step(block, block._stored_grads)


class SPGLD(Sampler):
    """Stochastic proximal gradient Langevin dynamics (section 5 of the paper).

        x' = prox_(smoothing g)(an SGLD step from x)

    The stationary distribution approaches exp(-num_data (loss + g) / T) as lr shrinks.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        num_data, weight_decay, anchor: As for `SGLD`.
        prox: g, on the scale of the loss: a Laplace prior of rate a is `L1(a / num_data)`.
        smoothing: As for `PGLD`.

    Example:
        >>> import torch, torchlmc
        >>> prior = torchlmc.prox.L1(0.5)
        >>> data, x = torch.linspace(1, 3, 100), torch.zeros(1000, 1, requires_grad=True)
        >>> sampler = torchlmc.SPGLD([x], lr=0.05, num_data=100, prox=prior, seed=0)
        >>> for _ in range(300):
        ...     batch = data[torch.randint(100, (1000, 50))]  # one for each of 1,000 chains
        ...     _ = sampler.step(lambda: (x - batch).square().mean(1) / 2)
        >>> print(f"{x.mean():.1f}")  # the data's mean of 2, less the prior's pull
        1.5
    """

    is_elementwise = True
    optional_settings = ("prox", "smoothing")

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        num_data: float,
        weight_decay: float = 0.0,
        prox: Prox | None = None,
        smoothing: Setting | None = None,
        anchor: bool = False,
    ) -> None:
        settings = {"num_data": num_data, "weight_decay": weight_decay, "smoothing": smoothing}
        super().__init__(params, lr, temperature, seed, prox=prox, anchor=anchor, **settings)
        self.require_prox()

    def move_block(self, block: Block) -> None:
        _sgld_step(block, block._stored_grads)
        apply_prox(block)


class SSGLD(Sampler):
    """Stochastic subgradient Langevin dynamics (section 5 of the paper).

        x' = an SGLD step from x, with a subgradient of g added to the gradient

    It has the same target as `SPGLD`. g must be finite, so it cannot be a constraint.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        num_data, weight_decay, anchor, prox: As for `SPGLD`.

    Example:
        >>> import torch, torchlmc
        >>> prior = torchlmc.prox.L1(0.5)
        >>> data, x = torch.linspace(1, 3, 100), torch.zeros(1000, 1, requires_grad=True)
        >>> sampler = torchlmc.SSGLD([x], lr=0.05, num_data=100, prox=prior, seed=0)
        >>> for _ in range(300):
        ...     batch = data[torch.randint(100, (1000, 50))]  # one for each of 1,000 chains
        ...     _ = sampler.step(lambda: (x - batch).square().mean(1) / 2)
        >>> print(f"{x.mean():.1f}")  # the data's mean of 2, less the prior's pull
        1.5
    """

    is_elementwise = True

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        num_data: float,
        weight_decay: float = 0.0,
        prox: Prox | None = None,
        anchor: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr,
            temperature,
            seed,
            num_data=num_data,
            weight_decay=weight_decay,
            anchor=anchor,
            prox=prox,
        )
        self.require_prox()

    def move_block(self, block: Block) -> None:
        if block["prox"] is None:
            _sgld_step(block, block._stored_grads)
            return
        for piece in block.pieces():
            slopes = piece.map_prox(block["prox"].subgradient, piece.xs)
            slopes = _multi.times(slopes, 1.0)  # a user's subgradient may be memory of its own
            _multi.add(slopes, piece.grads)
            _sgld_step(piece, slopes)
