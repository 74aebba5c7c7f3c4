"""The unadjusted Langevin primal-dual algorithm."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _complex
from ..prox import Composed, Prox
from ._base import Sampler
from ._block import Block
from ._multi import Setting, per_chain


class ULPDA(Sampler):
    """The unadjusted Langevin primal-dual algorithm (section 4.7 of the paper), for f(x) + g(Dx).

        x' = prox_(lr f)(x - lr D'w) + sqrt(2 lr T) noise
        u' = prox_(dual_lr g*)(u + dual_lr D(2 x' - x))
        w' = u + relaxation (u' - u)

    It samples exp(-(f + g D) / T) up to a bias that shrinks as lr falls and dual_lr grows. It
    needs no gradient; a `.grad`, if present, is that of a further smooth term, and
    `-lr * grad` joins the argument of the first prox.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        data_prox: The data term f, as a `prox.Prox`.
        prox: The nonsmooth term g, as a `prox.Prox`.
        operator: D, as a `linops.LinearOperator` or deepinv's physics.
        dual_lr: `None` is the largest stable value, 1 / (lr |D|^2). A larger one warns.
        relaxation: Between 0 and 1.

    Example:
        >>> import torch, torchlmc
        >>> y = torch.tensor([0.0, 0, 0, 9, 9, 9])
        >>> terms = {"data_prox": torchlmc.prox.GaussianData(y), "prox": torchlmc.prox.L1(3.0)}
        >>> x, operator = torch.zeros(2000, 6, requires_grad=True), torchlmc.linops.Gradient(dims=1)
        >>> sampler = torchlmc.ULPDA([x], lr=0.02, operator=operator, seed=0, **terms)
        >>> for _ in range(300):
        ...     sampler.step()
        >>> print(f"{x[:, :3].mean():.0f} {x[:, 3:].mean():.0f}")  # total variation lowers the step
        1 8
    """

    needs_gradient = False
    optional_settings = ("dual_lr",)

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        data_prox: Prox,
        prox: Prox,
        operator: Any,
        dual_lr: Setting | None = None,
        relaxation: float = 1.0,
    ) -> None:
        terms = {"data_prox": data_prox, "prox": prox, "operator": operator}
        super().__init__(
            params, lr, temperature, seed, dual_lr=dual_lr, relaxation=relaxation, **terms
        )

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        norm = _note_norm(group)
        if group["dual_lr"] is not None:
            product = group["lr"] * group["dual_lr"] * norm**2
            product = product.max() if isinstance(product, Tensor) else product
            if product > 1 + 1e-6:
                warnings.warn(
                    f"lr * dual_lr * |operator|^2 is {product:.3g}, above the stability bound "
                    "of 1; dual_lr=None chooses a stable value",
                    stacklevel=6,
                )

    def terms(self, group: dict[str, Any]) -> list[Prox]:
        return [group["data_prox"], Composed(group["prox"], group["operator"])]

    def move_block(self, block: Block) -> None:
        lr, operator, dual_lr = block["lr"], block["operator"], block["dual_lr"]
        relaxation = block["relaxation"]
        states, starts = [self.state[p] for p in block.params], [x.clone() for x in block.xs]
        for x, state in zip(block.xs, states, strict=True):
            if "dual" not in state:
                state["dual"] = torch.zeros_like(operator(x))
                state["relaxed_dual"] = torch.zeros_like(state["dual"])
        if not isinstance(lr, Tensor) and lr == 0:
            return
        if dual_lr is None:
            dual_lr = 1 / (lr * _note_norm(block.group) ** 2)
        for x, grad, state in zip(block.xs, block.grads, states, strict=True):
            step = per_chain(lr, x)
            forward = operator.apply_scaled(state["relaxed_dual"], -step, x, adjoint=True)
            forward = _complex.restricted(forward, x)
            x.copy_(block["data_prox"](forward if grad is None else forward - step * grad, step))
        block.langevin(0.0, None, variance=2 * lr * block["temperature"])
        for x, start, state in zip(block.xs, starts, states, strict=True):
            u, step = state["dual"], per_chain(dual_lr, state["dual"])
            ascended = operator.apply_scaled(start.lerp_(x, 2.0), step, u)
            new = state["dual"] = block["prox"].conjugate(ascended, step)
            state["relaxed_dual"] = new if relaxation == 1 else u.lerp(new, relaxation)


def _note_norm(group: dict[str, Any]) -> float:
    """The operator's, as it is now."""
    bounds = (group["operator"].current_norm_bound(p.detach()) for p in group["params"])
    group["operator_norm"] = max(bounds, default=1)
    return group["operator_norm"]
