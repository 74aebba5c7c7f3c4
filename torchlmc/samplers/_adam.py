"""AdamW as a sampler."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _fast
from . import _multi, _sharding
from ._base import Sampler
from ._block import Block, trial_of
from ._closure import count_chains
from ._multi import Setting

_FREEDOM = 4  # of a tensor's Student-t, for each entry
_VECTOR_FAN_IN = 100
# The default temperature is below both 1 / _COLDNESS and num_data / (number of weights).
_COLDNESS = 100


class AdamSGHMC(Sampler):
    """SGHMC (Chen, Fox and Guestrin, 2014) with AdamW's preconditioner, arguments and rate.

    For a tensor w of n entries, with start w0 and fan-in f, and with N = num_data:

        g = grad loss + (T / N) 5 n (w - w0) / (|w - w0|^2 + 4 n prior^2 / f)
        m = b1 m + (1 - b1) g;  v = b2 v + (1 - b2) g^2;  u = b1 u + (1 - b1) noise
        D = 1 / (sqrt(v^) + eps + T sqrt(f) / N)
        w' = (1 - lr weight_decay) w - lr D m^ - sqrt(2 lr T D / N) u^

    The hats are Adam's bias corrections. With D frozen, small steps and no weight decay, the
    stationary distribution is exp(-N loss / T) times a Student-t about w0 for each tensor, shard or
    chain. Unlike in the other samplers, T does not temper that prior, so temperature 0 is AdamW.

    Args:
        params, lr: As for `torch.optim.AdamW`.
        seed: As for `Sampler`.
        betas, eps, weight_decay: As for `torch.optim.AdamW`.
        num_data: The number of examples that the loss is a mean over.
        temperature: `None` is N / (100 N + d), for d trainable weights. This gives a cold
            posterior, not the Bayesian posterior. If a closure declares chains, d is that of one
            chain.
        prior: The prior scale of a weight's distance from its initial value, times the square root
            of its fan-in. The fan-in of a vector is taken to be 100. `None` turns the prior off.
        adapt_steps: Freeze D after so many steps. `None` never does.
        foreach, fused: AdamW's choice among equal implementations. The quickest is always taken.
        amsgrad, maximize, capturable, differentiable: Only AdamW's default, `False`.

    Example:
        >>> import torch, torchlmc
        >>> inputs, model = torch.linspace(-1, 1, 200)[:, None], torch.nn.Linear(1, 1)
        >>> sampler = torchlmc.AdamSGHMC(model.parameters(), lr=0.03, num_data=200, seed=0)
        >>> for _ in range(400):
        ...     sampler.zero_grad()
        ...     ((model(inputs) - 2 * inputs).square().mean() / 2).backward()
        ...     sampler.step()
        >>> print(f"{model.weight.item():.0f}")
        2
    """

    is_elementwise, _has_chains = True, False
    _counted_weights: float | None = None  # those for which a default temperature was chosen
    optional_settings = ("temperature", "prior", "adapt_steps")
    _may_be_zero = ("lr",)  # where a warm-up starts

    def __init__(
        self,
        params: ParamsT,
        lr: Setting = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.01,
        *,
        num_data: float,
        temperature: Setting = None,
        prior: float | None = 0.5,
        adapt_steps: int | None = None,
        seed: int | None = None,
        foreach: bool | None = None,
        fused: bool | None = None,
        amsgrad: bool = False,
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
    ) -> None:
        others = {"amsgrad": amsgrad, "maximize": maximize, "capturable": capturable}
        for name, is_set in (others | {"differentiable": differentiable}).items():
            if is_set:
                raise ValueError(f"AdamSGHMC does not support {name}=True; drop it")
        settings = {"betas": betas, "eps": eps, "weight_decay": weight_decay, "num_data": num_data}
        settings |= {"prior": prior, "adapt_steps": adapt_steps}
        super().__init__(params, lr, temperature, seed, **settings)
        weights = _sharding.weights_in_all(self.all_params())
        for group in (self.defaults, *self.param_groups):
            if group["temperature"] is None:
                group["temperature"] = _default_temperature(group, weights)
                self._counted_weights = weights

    def check_group(self, group: dict[str, Any]) -> None:
        if group["temperature"] is None:  # as it is for all, until the weights are counted
            group["temperature"] = self.defaults["temperature"]
        super().check_group(group)

    def move_blocks(self, blocks: list[Block], value: Any) -> None:
        is_batch = isinstance(value, Tensor) and value.ndim == 1 and len(value) > 1
        self._has_chains = (
            is_batch and count_chains(value, [p for b in blocks for p in b.params]) is not None
        )
        if self._has_chains and self._counted_weights:
            self._count_one_chain(self._counted_weights, len(value))
        super().move_blocks(blocks, value)

    def _count_one_chain(self, weights: float, chains: int) -> None:
        """Correct each default temperature, which was chosen before the chains were declared."""
        for group in (self.defaults, *self.param_groups):
            # A scheduler derives the temperature from its initial value.
            start = group.get("initial_temperature", group["temperature"])
            if not isinstance(start, Tensor) and start == _default_temperature(group, weights):
                corrected = _default_temperature(group, weights / chains)
                for key in group.keys() & {"temperature", "initial_temperature"}:
                    group[key] = group[key] / start * corrected

    def move_block(self, block: Block) -> None:
        # Parameters that have had no gradient in some steps have corrections of their own.
        counts = block.count_steps()
        for count in dict.fromkeys(counts):
            members = [at for at, own in enumerate(counts) if own == count]
            part = block if len(members) == len(counts) else block.part(members)
            if count == 1 and "mask" not in block.group and not _fast.tracing():
                _warn_of_padding(part)
            _move(part, count, self._has_chains)


def _default_temperature(group: dict[str, Any], weights: float) -> float:
    return group["num_data"] / (_COLDNESS * group["num_data"] + weights)


def _warn_of_padding(block: Block) -> None:
    """An embedding's padding row is the one row of zeros in its table, and has no gradient."""
    for x, grad in zip(block.xs, block.grads, strict=True):
        if x.ndim == 2 and x.shape[1] > 3 and len(x) > 2 and not x.is_meta:
            is_empty = ~x.any(1)
            if (
                is_empty.sum() == 1
                and not grad[is_empty].any()
                and torch.as_tensor(block["temperature"]).any()
            ):
                warnings.warn(
                    f"row {int(is_empty.nonzero())} of a parameter of shape {tuple(x.shape)} "
                    "looks like an embedding's padding, which the sampler's noise will move; "
                    "give it a group of its own with mask=weight.any(1, keepdim=True)",
                    stacklevel=2,
                )


def _move(block: Block, count: int, has_chains: bool) -> None:
    (first, second), lr, heat = (
        block["betas"],
        block["lr"],
        block["temperature"] / block["num_data"],
    )
    adapted = min(count, block["adapt_steps"] or count)
    rates = 1 - first, (1 - second) * (count == adapted)
    corrections = 1 / (1 - first**count), (1 - second**adapted) ** -0.5
    buffers = [block.buffers(key) for key in ("exp_avg", "exp_avg_sq", "thermal_velocity")]
    shapes = [p.shape[has_chains:] for p in block.params]
    fans = [math.prod(shape[1:]) if len(shape) > 1 else _VECTOR_FAN_IN for shape in shapes]
    starts: list[Any] = [None] * len(fans) if block["prior"] is None else block.starts()
    if not isinstance(lr + heat, Tensor) and not (has_chains and block["prior"] is not None):
        decay, scale = 1 - lr * block["weight_decay"], math.sqrt(2 * lr * heat)
        settings = *rates, *corrections, lr, decay, scale
        if _moved_by_kernel(block, [starts, *buffers], settings, heat, fans):
            return
    means, squares, thermals = buffers
    grads = block.grads
    if block["prior"] is not None:
        forces = list(torch._foreach_sub(block.xs, starts))
        if has_chains:
            forces = [
                move * _chains_pull(move, block["prior"], fan)
                for move, fan in zip(forces, fans, strict=True)
            ]
        else:
            forces = _multi.times_each(forces, _pulls(block, starts, fans))
        _multi.add(grads := _multi.times(forces, heat), block.grads)
    torch._foreach_lerp_(means, grads, rates[0])
    torch._foreach_lerp_(thermals, block.normals(), rates[0])
    torch._foreach_mul_(squares, 1 - rates[1])
    torch._foreach_addcmul_(squares, grads, grads, value=rates[1])
    steps = _multi.times(torch._foreach_sqrt(squares), corrections[1])
    floors = [
        block["eps"] + _multi.per_chain(heat, x) * f**0.5 for x, f in zip(steps, fans, strict=True)
    ]
    torch._foreach_add_(steps, floors)
    torch._foreach_reciprocal_(steps)
    steps = _multi.times(steps, lr)
    spreads = _multi.times(steps, 2 * heat)
    torch._foreach_sqrt_(spreads)
    _multi.add(block.xs, block.xs, lr * block["weight_decay"], -1.0)
    torch._foreach_addcmul_(block.xs, steps, means, value=-corrections[0])
    torch._foreach_addcmul_(block.xs, spreads, thermals, value=-corrections[0])


def _moved_by_kernel(
    block: Block, state: list[list[Any]], settings: tuple[float, ...], heat: float, fans: list[int]
) -> bool:
    """Make the move by Triton's kernel or by Numba's, if either can take the block."""
    eps, size = block["eps"], block["prior"]
    prior = None if size is None else ((_FREEDOM + 1) * heat, _FREEDOM * size**2)
    columns = block._stored_grads, *state
    if block._launch(_ADAM, None, columns, (*settings, eps, heat), fans, prior):
        return True
    if not _fast.usable(block.xs[0], differentiable=True):
        return False
    pulls = heat * _pulls(block, state[0], fans).numpy()
    rows = np.stack((pulls, eps + heat * np.sqrt(fans)), 1)
    return block.fuse("adam", (block.xs, block.grads, *state), settings, rows)


def _pulls(block: Block, starts: list[Tensor], fans: list[Any]) -> Tensor:
    """For each tensor, the prior's gradient over the distance from the start."""
    if block["prior"] is None:
        return block.xs[0].new_zeros(len(fans))
    sizes = [max(x.numel(), 1) for x in block.xs]
    squares = list(torch._foreach_pow(_multi.distances(block.xs, starts), 2))
    torch._foreach_div_(squares, sizes)
    torch._foreach_add_(squares, [_FREEDOM * block["prior"] ** 2 / fan for fan in fans])
    return (_FREEDOM + 1) / torch.stack([square.to(squares[0].device) for square in squares])


def _chains_pull(move: Tensor, prior: float, fan: int) -> Tensor:
    """The same for each chain of one tensor."""
    squares = move.reshape(len(move), -1).square().mean(1)
    return _multi.per_chain((_FREEDOM + 1) / (squares + _FREEDOM * prior**2 / fan), move)


_ADAM = _fast.Triton(
    "update.adam",
    trial_of(
        lambda block: _move(block, block.count_steps()[0], has_chains=False),
        lr=0.3,
        betas=(0.7, 0.8),
        eps=0.1,
        weight_decay=0.2,
        temperature=1.0,
        num_data=20,
        prior=2.0,
        adapt_steps=None,
    ),
)
