"""The base class of all samplers."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .. import _fast
from ..geometry import Preconditioner
from ..noise import NoiseStream
from . import _closure, _saving, _settings, _sharding
from ._block import Block, Setting, per_chain
from ._closure import Closure


class Sampler(Optimizer):
    """A Markov chain on the parameters, whose target is exp(-U / temperature).

    Every sampler takes these arguments, and its own after them.

    Args:
        params: Tensors, named tensors or parameter groups, as for any optimizer.
        lr: The step size. It and `temperature` may be tensors with one value per chain.
        temperature: 1 samples exp(-U); 0 turns the noise off.
        seed: The seed of the sampler's own noise. `None` takes one from torch's generator.

    Attributes:
        noise: The `NoiseStream`, which is part of the state dict.
    """

    _needs_closure: ClassVar[bool] = False
    _needs_gradient: ClassVar[bool] = True
    _second_order: ClassVar[bool] = False
    _elementwise: ClassVar[bool] = False  # moves each entry alone, so a shard can move alone
    _temperable: ClassVar[bool] = False  # its law has an energy that replicas can compare
    _is_one_update: ClassVar[bool] = False  # its move is one update of a `Block`, and no more
    _optional: ClassVar[tuple[str, ...]] = ("prox",)  # settings that may be None

    preconditioner: Preconditioner | None = None
    driven = False  # by `sample`: the closure never changes, and `step`'s value goes unused
    _accumulating = False

    def __init__(
        self, params: ParamsT, lr: Setting, temperature: Setting, seed: int | None, **settings: Any
    ) -> None:
        self.noise = NoiseStream(seed)
        self._carry: dict[str, Tensor] = {}  # state of the whole chain; replaced, never edited
        super().__init__(params, {"lr": lr, "temperature": temperature, **settings})

    def _require_prox(self) -> None:
        if all(group["prox"] is None for group in self.param_groups):
            raise TypeError(f"{type(self).__name__} needs a prox, such as prox=prox.L1(0.1)")

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group as torch does, and check its parameters and settings."""
        # torch's wrapper only keeps the compiler out, and takes seconds to import it first.
        inspect.unwrap(Optimizer.add_param_group)(self, param_group)
        try:
            _settings.check_group(type(self).__name__, param_group, self.defaults, self._optional)
            self._check_group(param_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _check_group(self, group: dict[str, Any]) -> None:
        prox = group.get("prox")
        separable = self._elementwise and (prox is None or prox.elementwise)
        if not separable and any(map(_sharding.is_sharded, group["params"])):
            raise ValueError(
                f"{type(self).__name__} with these settings needs whole parameters, not shards; "
                "use DDP, or a sampler such as SGLD that moves each entry alone"
            )

    def step(self, closure: Closure | None = None) -> Any:
        """Move the chain once, and return the closure's value at the state it started from.

        The closure returns U: a scalar, or one value for each chain on the first axis of every
        parameter. It may call `backward()` or leave that to the sampler. Gradients are cleared
        before each call, except those accumulated since a `zero_grad()` between two steps.
        """
        # Compiled, the position in the noise stream would force a new compile on every step.
        run = _uncompiled_step if "torch._dynamo" in sys.modules else Sampler._checked_step
        return run(self, closure)

    def _checked_step(self, closure: Closure | None) -> Any:
        if closure is None and self._needs_closure:
            raise TypeError(
                f"{type(self).__name__} needs a closure that returns U: call step(closure)"
            )
        for group in self.param_groups:
            if not isinstance(group["lr"], Tensor) and not group["lr"] >= 0:
                raise ValueError(f"lr must not be negative or NaN, but a group has {group['lr']}")
        try:
            with torch.no_grad():
                return self._step(closure)
        finally:
            self._accumulating = False

    def advance(self, closure: Closure | None = None) -> Any:
        """`step` without torch's hooks and any checks, for a driver's loop under `no_grad`."""
        return self._step(closure)

    def advance_repeatably(self) -> Callable[[], Any]:
        """`advance`, and return what does so again, sooner if one fused kernel did it all.

        That holds until a setting changes, or the memory of a parameter, gradient or state.
        """
        before = self.noise.position
        with _fast.recording() as calls:
            self.advance()
        draws, params = self.noise.position - before, self._params()
        is_plain = all(p.is_contiguous() and p.dtype in _fast.DTYPES for p in params)
        if not (self._is_one_update and is_plain and len(calls) == 1 and draws == len(params)):
            return self.advance
        kernel, arguments = calls[0].func, calls[0].args[:-1]  # the last is the noise's position

        def again() -> None:
            kernel(*arguments, self.noise.position)
            self.noise.position += draws

        return again

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, as torch does."""
        super().zero_grad(set_to_none)
        self._accumulating = True

    def _step(self, closure: Any) -> Any:
        value = None if closure is None else self._evaluate(closure)
        blocks = self._blocks(value)
        if blocks:
            self._move_all(blocks, value)
        for block in blocks:
            block.commit()
        if self._second_order:
            for p in self._params():  # a gradient's graph would keep its parameter alive
                p.grad = None if p.grad is None else p.grad.detach()
        return value

    def _move_all(self, blocks: list[Block], value: Any) -> None:
        for block in blocks:
            self._move(block)

    def _move(self, block: Block) -> None:
        raise NotImplementedError

    def _extra_energy(self, group: dict[str, Any], x: Tensor, batch_dims: int = 1) -> Any:
        """What the target adds to the closure's U for x: here, the envelope of any prox."""
        if group.get("prox") is None:
            return 0.0
        return group["prox"].envelope(x, per_chain(group["smoothing"], x), batch_dims)

    def _evaluate(self, closure: Closure) -> Any:
        if self._second_order:
            return _closure.with_graph(closure, self._params(), type(self).__name__)
        accumulate = self._accumulating and not self._needs_closure
        return _closure.with_gradients(closure, self._params(), accumulate)

    def _blocks(self, value: Any = None, everything: bool = False) -> list[Block]:
        """The parameters that move: as with SGD, those that have a gradient."""
        groups = self.param_groups
        moving = [[p for p in group["params"] if p.grad is not None] for group in groups]
        constant = value is not None and not any(moving)
        if constant and not any(group.get("prox") for group in groups):
            raise RuntimeError(
                "the closure's value has no gradient: compute it from the sampler's parameters, "
                "which need requires_grad=True"
            )
        if constant or everything or not self._needs_gradient:
            live = set(self._live_params())
            moving = [[p for p in group["params"] if p in live] for group in groups]
        return [
            Block(group, params, self.state, self.noise)
            for group, params in zip(groups, moving, strict=True)
            if params
        ]

    def _params(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _live_params(self) -> list[Tensor]:
        """Those not frozen. If none needs a gradient, that is not meant as freezing."""
        params = self._params()
        return [p for p in params if p.requires_grad] or ([] if self._needs_gradient else params)

    def _shared(self, key: str) -> Any:
        return _settings.shared(self.param_groups, key)

    def _vouch_for_cache(self) -> None:
        """Declare that `_carry` describes the parameters, although they were written to."""

    def _algorithm(self) -> str:
        """The name of the built-in class, which a wrapper or a user's subclass shares."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith(__package__))

    def state_dict(self) -> dict[str, Any]:
        """All that continues the chain bit for bit, except the parameters and any modules."""
        with self.register_state_dict_post_hook(_saving.pack, prepend=True):  # type: ignore[arg-type]
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a saved chain. The sampler keeps its own prox, mirror map and operator."""
        groups, loaded = self.param_groups, {}

        def before(_: Optimizer, saved: dict[str, Any]) -> None:
            _saving.check(self, saved)
            loaded.update(saved)

        def after(_: Optimizer) -> None:
            _saving.unpack(self, loaded, groups)
            self._vouch_for_cache()

        # As hooks, so that a user's own hooks run outside them and see the whole state.
        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(after, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = ("noise", "_carry", "preconditioner", "metric")
        return {**super().__getstate__(), **{k: v for k, v in vars(self).items() if k in own}}


_uncompiled_step = torch._disable_dynamo(Sampler._checked_step)
