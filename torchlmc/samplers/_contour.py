"""Contour stochastic gradient Langevin dynamics."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _precision
from . import _sharding
from ._base import Sampler
from ._block import Block
from ._closure import count_chains
from ._multi import Setting

_STEEPEST = 1.3  # fall of log m, for each unit of energy


class ContourSGLD(Sampler):
    """Contour SGLD (Deng, Lin and Liang, 2020): `SGLD` on a flattened density, with weights.

    E is num_data (loss + weight_decay |x|^2 / 2) / T, and m(E) estimates the target's mass near the
    level E, with log m linear between the centres of bins. Each step is

        x' = an SGLD step, with the gradient times 1 + zeta d log m / dE
        w = m(E)^zeta;  the mass of E's bin grows by w

    The chain samples the target divided by w, whose barriers are lower, so **every draw must be
    weighted by its w**. `sample` does this for you; give a `WeightCollector` the `log_weight`.
    Chains share m, which is only allowed to fall with E, and starts anew whenever a lower bin is
    found. It needs `step(closure)`, for the loss's value, whose noise times num_data must be small
    compared with the width of a bin.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        num_data, weight_decay, anchor: As for `SGLD`.
        zeta: From 0, which is SGLD, to 1, which flattens the bins wholly.
        bins, bin_width: They should span the barriers, in units of E, from the lowest E so far.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(200, requires_grad=True)
        >>> sampler = torchlmc.ContourSGLD([x], lr=0.03, num_data=1, seed=0)
        >>> run = torchlmc.sample(sampler, lambda x: (x - 2) ** 2, 500, warmup=200, progress=False)
        >>> print(f"{run[x].mean:.0f}", run[x].weights.shape)  # the mean is weighted
        2 torch.Size([200, 500])
    """

    needs_closure = True
    has_weights = True

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        num_data: float,
        weight_decay: float = 0.0,
        zeta: float = 0.75,
        bins: int = 50,
        bin_width: float = 0.5,
        anchor: bool = False,
    ) -> None:
        settings = {"num_data": num_data, "weight_decay": weight_decay, "anchor": anchor}
        super().__init__(
            params, lr, temperature, seed, zeta=zeta, bins=bins, bin_width=bin_width, **settings
        )

    @property
    def log_weight(self) -> Tensor:
        """The log of w, for each chain, where the last step began."""
        if "log_weight" not in self.chain_state:
            raise AttributeError("ContourSGLD has no weight yet; call step()")
        return self.chain_state["log_weight"]

    def step_statistics(self) -> dict[str, Tensor]:
        return {"log_weight": self.log_weight}

    def call_closure(self, closure: Any) -> Any:
        with _sharding.watch_for_ddp() as ddp:
            value = super().call_closure(closure)
        return _sharding.average(value, ddp[0]) if ddp and value is not None else value

    def _loss(self, blocks: list[Block], value: Any) -> Tensor:
        chains = count_chains(value, [p for block in blocks for p in block.params])
        loss = value.detach().reshape(-1).to(blocks[0].xs[0])
        for block in (block for block in blocks if block["weight_decay"]):
            if chains is None:
                norms = torch.stack(torch._foreach_norm(block.offsets()))
                squares: Any = norms @ norms
            else:
                squares = sum(x.reshape(chains, -1).square().sum(1) for x in block.offsets())
            loss = loss.add(squares, alpha=block["weight_decay"] / 2)
        return loss

    @_precision.no_autocast()
    def move_blocks(self, blocks: list[Block], value: Any) -> None:
        keys = "temperature", "num_data", "zeta", "bins", "bin_width"
        temperature, size, zeta, bins, width = map(self.shared_setting, keys)
        state, place = self.chain_state, self._loss(blocks, value)
        is_cold = not isinstance(temperature, Tensor) and temperature == 0
        factor: Any = 1.0
        if is_cold:
            state["log_weight"] = torch.zeros_like(place)
        else:
            place = place * (size / (width * temperature))
            lowest = place.min().floor()
            if "masses" not in state:
                centres = torch.arange(bins, dtype=place.dtype, device=place.device) + 0.5
                guess = (-width * centres).clamp_min(-80).exp()
                state |= {
                    "centres": centres[:-1],
                    "guess": guess,
                    "masses": guess,
                    "lowest": lowest,
                }
                state["one"] = torch.ones_like(lowest)
            masses = state["guess"].where(lowest < state["lowest"], state["masses"])
            state["lowest"] = lowest.minimum(state["lowest"])
            place = place - state["lowest"]
            slopes = masses.log().diff().clamp(-_STEEPEST * width, 0)
            passed = (place[:, None] - state["centres"]).clamp(0, 1)
            state["log_weight"] = place.addmv(passed, slopes, beta=0, alpha=zeta)
            factor = state["one"].addmv(passed.frac().ceil(), slopes, alpha=zeta / width)
            bin_index = place.long().clamp(0, bins - 1)
            state["masses"] = masses.index_add(0, bin_index, state["log_weight"].exp())
        for block in blocks:
            lr, variance = block["lr"] * factor, 2 * block["lr"] * temperature / size
            block.langevin(lr, block.decayed_grads(), variance)
