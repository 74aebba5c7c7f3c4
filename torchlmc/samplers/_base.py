"""The base class of all samplers."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .. import _fast
from ..geometry import Preconditioner
from ..noise import NoiseStream
from ..prox import Prox
from . import _closure, _masks, _saving, _settings, _sharding, _terms
from ._aligning import AligningBlock
from ._block import ANCHOR, Block
from ._clipping import ClippingWatch
from ._closure import Closure
from ._multi import Setting, per_chain


class Sampler(Optimizer):
    """A Markov chain on the parameters, whose target is exp(-U / temperature).

    Every sampler takes these arguments, and its own after them. A subclass passes its own settings
    here as keywords, and writes `move_block`. Its attributes are copied and pickled with it;
    `state` and `chain_state` are in its state dict too.

    Args:
        params: Tensors, named tensors or parameter groups, as for any optimizer. A group may have a
            `mask`, a tensor or one for each parameter, and entries where it is false do not move.
        lr: The step size. It and `temperature` may be tensors with one value per chain.
        temperature: 1 samples exp(-U); 0 turns the noise off.
        seed: The seed of the sampler's own noise. `None` takes one from torch's generator.
        settings: A subclass's own, which go into each parameter group.

    Attributes:
        noise: The `NoiseStream`, which is part of the state dict.
        chain_state: Tensors that belong to no one parameter. Replace them; never edit them.
        needs_closure: Whether gradients from before the step are not enough.
        needs_gradient: If not, parameters move whether or not they have a gradient.
        needs_graph: Whether the gradients must be differentiable.
        is_elementwise: Whether it moves each entry alone, so that a shard can move alone.
        can_temper: Whether its target is exp(-(U + `extra_energy`) / T), as `replicas` need.
        has_weights: Whether each draw counts by the `log_weight` in its `step_statistics`.
        optional_settings: The settings that may be `None`.

    Raises:
        ValueError: A setting is out of its range, or `seed` is `None` under a process group.

    Example:
        >>> import torch, torchlmc
        >>> class Euler(torchlmc.Sampler):
        ...     def move_block(self, block):
        ...         block.langevin(block["lr"], block.grads, 2 * block["lr"] * block["temperature"])
        >>> x = torch.ones(1, requires_grad=True)
        >>> _ = Euler([x], 0.25, temperature=0.0, seed=0).step(lambda: x.square().sum())
        >>> x.item()  # with no noise, a step of gradient descent
        0.5
    """

    needs_closure: ClassVar[bool] = False
    needs_gradient: ClassVar[bool] = True
    needs_graph: bool = False
    is_elementwise: ClassVar[bool] = False
    can_temper: ClassVar[bool] = False
    has_weights: ClassVar[bool] = False
    optional_settings: ClassVar[tuple[str, ...]] = ("prox",)
    _may_be_zero: ClassVar[tuple[str, ...]] = ()  # settings that others need to be positive
    _compares_values: ClassVar[bool] = False  # so a gradient without its U is of no use
    _is_one_update: ClassVar[bool] = False  # its move is one update of a `Block`, and no more
    _UNCOPIED: ClassVar[tuple[str, ...]] = ("step", "driven", "_opt_called", "_caller", "_clipping")

    preconditioner: Preconditioner | None = None
    driven = False  # by `sample`: the closure never changes, and `step`'s value goes unused
    _is_under_zero = False
    _caller: _closure.Caller
    _clipping: ClippingWatch

    def __init__(
        self, params: ParamsT, lr: Setting, temperature: Setting, seed: int | None, **settings: Any
    ) -> None:
        self.noise = NoiseStream(seed)
        if (rank := _sharding.zero_rank()) is not None:
            self.noise.shard, self._is_under_zero = rank, True
        self.chain_state: dict[str, Tensor] = {}
        super().__init__(params, {"lr": lr, "temperature": temperature, **settings})
        self._complete()

    def _complete(self) -> None:
        """Add what a new or a loaded sampler lacks."""
        vars(self).setdefault("_caller", _closure.Caller())
        vars(self).setdefault("_clipping", ClippingWatch())
        # A flattened state dict is read back by the keys of the live groups.
        self.param_groups[0][_saving.KEY] = _saving.FORMAT_VERSION
        if "weight_decay" in self.defaults and "prior" not in self.defaults and self._is_built_in:
            for settings in (self.defaults, *self.param_groups):
                settings.setdefault(ANCHOR, False)

    @functools.cached_property
    def _is_built_in(self) -> bool:
        """Whether its algorithm is one of ours, although a user may have subclassed that."""
        return self.algorithm_name() not in ("Sampler", "Metropolis")

    def require_prox(self) -> None:
        """Raise unless some group has a prox."""
        if all(group["prox"] is None for group in self.param_groups):
            raise TypeError(f"{type(self).__name__} needs a prox, such as prox=prox.L1(0.1)")

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group as torch does, and check its parameters and settings."""
        if param_group.get("seed", -1) == self.noise.seed:  # ZeRO puts every keyword in the groups
            param_group = {key: value for key, value in param_group.items() if key != "seed"}
        # torch's wrapper only keeps the compiler out, and takes seconds to import it first.
        inspect.unwrap(Optimizer.add_param_group)(self, param_group)
        try:
            rules = self.optional_settings, self._may_be_zero, self._is_built_in
            _settings.check_group(type(self).__name__, param_group, self.defaults, *rules)
            self.check_group(param_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def check_group(self, group: dict[str, Any]) -> None:
        """Raise `TypeError` or `ValueError` for a new group that cannot be sampled."""
        prox, name = group.get("prox"), type(self).__name__
        separable = self.is_elementwise and (prox is None or prox.elementwise)
        if not separable and any(map(_sharding.is_sharded, group["params"])):
            raise ValueError(
                f"{name} with these settings needs whole parameters, not shards; "
                "use DDP, or a sampler such as SGLD that moves each entry alone"
            )
        _terms.warn_if_frozen(group)
        if masks := _masks.of(group):
            _masks.check(name, group, masks, self.is_elementwise)
        if self._is_under_zero and (self.needs_closure or not self.is_elementwise):
            raise ValueError(
                f"{name} moves all parameters together, and ZeRO gives each rank only some; "
                "use DDP without it, or a sampler such as SGLD that moves each entry alone"
            )

    def step(self, closure: Closure | None = None) -> Any:
        """Move the chain once, and return the closure's value at the state it started from.

        The closure returns U: a scalar, or one value for each chain on the first axis of every
        parameter. It may call `backward()` or leave that to the sampler. Gradients are cleared
        before each call, except those accumulated since a `zero_grad()` between two steps. A
        closure that only reports an earlier loss leaves that loss's gradients to the step.
        """
        # Compiled, the position in the noise stream would force a new compile on every step.
        run = _uncompiled_step if "torch._dynamo" in sys.modules else Sampler._checked_step
        return run(self, closure)

    def _checked_step(self, closure: Closure | None) -> Any:
        name = type(self).__name__
        for group in self.param_groups:
            if not isinstance(group["lr"], Tensor) and not group["lr"] >= 0:
                raise ValueError(f"lr must not be negative or NaN, but a group has {group['lr']}")
        try:
            with torch.no_grad():
                if closure is None and self._is_asked_for_state():
                    return self._create_state()
                is_judged = self._compares_values and closure is not None
                if (self.needs_closure or is_judged) and not self.driven:
                    closure = self._as_whole_loss(closure)
                value = self.take_step(closure)
                if not self.driven:
                    self._clipping.look(name, self.param_groups)
                return value
        finally:
            self._caller.is_accumulating = False

    def _as_whole_loss(self, closure: Closure | None) -> Closure:
        """The closure of a sampler that can use no gradient from before it."""
        name, params = type(self).__name__, self.all_params()
        problem = f"{name} needs a closure that computes and returns U: call step(closure)"
        if closure is None:
            raise TypeError(f"{problem}, or in a framework that cannot, use a sampler such as SGLD")
        earlier = [p.grad for p in params if p.grad is not None]
        if not earlier:
            return closure
        is_lost = self._caller.is_accumulating and any(g.is_meta or g.any() for g in earlier)

        def checked() -> Any:
            value = closure()
            if value is None and all(p.grad is None for p in params):
                raise TypeError(f"{problem}; this one returned None, and made no gradient")
            if is_lost:
                warnings.warn(
                    f"{name} samples its closure's value alone, and drops the gradients that were "
                    "accumulated before it. Turn accumulation off, and let the closure cover all "
                    "of the data; or use a sampler such as SGLD",
                    stacklevel=2,
                )
            return value

        return checked

    def _is_asked_for_state(self) -> bool:
        """Whether this is `torch.distributed.checkpoint`'s empty step to create the state."""
        steps = (group["lr"] for group in self.param_groups)
        is_still = all(
            lr.is_cpu and not lr.any() if isinstance(lr, Tensor) else lr == 0 for lr in steps
        )
        if not is_still or any(self.state.values()):
            return False
        grads = [_sharding.local(p.grad, p) for p in self.all_params() if p.grad is not None]
        return bool(grads) and not any(grad.is_meta or grad.any() for grad in grads)

    def _create_state(self) -> None:
        """Make the buffers of a first step, and leave the chain where it is."""
        if self.needs_closure:
            for block in self.make_blocks():
                block.anchors()
            return
        values = [_sharding.local(p, p) for p in self.live_params()]
        saved = [x.clone() for x in values], dict(self.chain_state), self.noise.position
        self.take_step(None)
        for x, value in zip(values, saved[0], strict=True):
            x.copy_(value)
        self.chain_state, self.noise.position = saved[1:]
        for state in self.state.values():
            for key in state.keys() - {ANCHOR}:
                state[key] = torch.zeros_like(state[key]) if isinstance(state[key], Tensor) else 0

    def advance(self, closure: Closure | None = None) -> Any:
        """`step` without torch's hooks and any checks, for a driver's loop under `no_grad`."""
        return self.take_step(closure)

    def advance_repeatably(self) -> Callable[[], Any]:
        """`advance`, and return a function that repeats it, faster if it was one fused kernel.

        The function is valid until a setting changes, or until a parameter, gradient or state
        tensor moves to other memory.
        """
        before = self.noise.position
        with _fast.recording() as calls:
            self.advance()
        draws, params = self.noise.position - before, self.all_params()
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
        self._caller.is_accumulating = True

    def take_step(self, closure: Any) -> Any:
        """The whole of a step, under `no_grad`. Override it to call the closure more than once."""
        value = None if closure is None else self.call_closure(closure)
        if closure is None:
            _terms.add_gradients(self)
        blocks = self.make_blocks(value)
        if blocks:
            self.move_blocks(blocks, value)
        for block in blocks:
            block.commit()
        if self.needs_graph:
            for p in self.all_params():  # a gradient's graph would keep its parameter alive
                p.grad = None if p.grad is None else p.grad.detach()
        return value

    def move_blocks(self, blocks: list[Block], value: Any) -> None:
        """Move all groups, given the closure's value. Override it to couple them."""
        for block in blocks:
            self.move_block(block)

    def move_block(self, block: Block) -> None:
        """Change one group's `block.xs` in place."""
        raise NotImplementedError(f"{type(self).__name__} must define move_block(block)")

    def step_statistics(self) -> dict[str, Tensor]:
        """What `sample` records of the last step, by ArviZ's names, with a value for each chain."""
        return {}

    def extra_energy(self, group: dict[str, Any], x: Tensor, batch_dims: int = 1) -> Any:
        """What the target adds to the closure's U for x: here, the envelope of any prox."""
        if group.get("prox") is None:
            return 0.0
        return group["prox"].envelope(x, per_chain(group["smoothing"], x), batch_dims)

    def terms(self, group: dict[str, Any]) -> list[Prox]:
        """The parts of U that a group adds to the closure's value, for each of its parameters."""
        return [] if group.get("prox") is None else [group["prox"]]

    def value_of_terms(self, values: Sequence[Tensor], batch_dims: int) -> Any:
        """The unsmoothed terms of U outside the closure, if `all_params` had these values."""
        live = set(self.live_params())
        owners = [(group, p) for group in self.param_groups for p in group["params"]]
        return sum(
            term.value(x, batch_dims)
            for (group, p), x in zip(owners, values, strict=True)
            for term in (self.terms(group) if p in live else ())
        )

    def sampled_in_terms(self) -> list[Tensor]:
        """Its parameters that a prox or an operator holds, such as a weight that is sampled too."""
        return _terms.sampled(self)

    def call_closure(self, closure: Closure) -> Any:
        """Return the closure's value, and leave its gradients on the parameters."""
        if self.needs_graph:
            value = _closure.with_graph(closure, self.all_params(), type(self).__name__)
        else:
            uses_earlier = not (self.needs_closure or self._compares_values or self.driven)
            accumulate = uses_earlier and self._caller.is_accumulating
            value = self._caller.with_gradients(
                closure, self.all_params(), accumulate, uses_earlier
            )
        if not self._compares_values:  # A Metropolis test counts the terms' values by itself.
            _terms.add_gradients(self)
        return value

    def make_blocks(self, value: Any = None, everything: bool = False) -> list[Block]:
        """The parameters that move: as with SGD, those that have a gradient."""
        groups = self.param_groups
        moving = [[p for p in group["params"] if p.grad is not None] for group in groups]
        constant = value is not None and not any(moving)
        if constant and not any(group.get("prox") for group in groups):
            raise RuntimeError(
                "the closure's value has no gradient: compute it from the sampler's parameters, "
                "which need requires_grad=True"
            )
        if constant or everything or not self.needs_gradient:
            live = set(self.live_params())
            moving = [[p for p in group["params"] if p in live] for group in groups]
        kind = Block if self._is_built_in else AligningBlock
        return [
            kind(group, params, self.state, self.noise)
            for group, params in zip(groups, moving, strict=True)
            if params
        ]

    def all_params(self) -> list[Tensor]:
        """The parameters of every group, in order."""
        return [p for group in self.param_groups for p in group["params"]]

    def live_params(self) -> list[Tensor]:
        """The parameters that are not frozen, or all of them if none requires a gradient."""
        params = self.all_params()
        return [p for p in params if p.requires_grad] or ([] if self.needs_gradient else params)

    def shared_setting(self, key: str) -> Any:
        """A setting on which all groups must agree."""
        return _settings.shared(self.param_groups, key)

    def vouch_for_cache(self) -> None:
        """Declare that `chain_state` describes the parameters, although they were written to."""

    def algorithm_name(self) -> str:
        """The name of the built-in class, which a wrapper or a user's subclass shares."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith(__package__))

    def state_dict(self) -> dict[str, Any]:
        """The state that continues the chain bit for bit, without parameters and modules."""
        with self.register_state_dict_post_hook(_saving.pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a saved chain. The sampler keeps its own prox, mirror map and operator."""
        groups, loaded = self.param_groups, {}

        def before(_: Optimizer, saved: dict[str, Any]) -> None:
            _saving.check(self, saved)
            loaded.update(saved)

        def after(_: Optimizer) -> None:
            _saving.unpack(self, loaded, groups)
            self.vouch_for_cache()

        # As hooks, so that a user's own hooks run outside them and see the whole state.
        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(after, prepend=True),
            warnings.catch_warnings(),
        ):
            # Newer torches warn that they cast the state. `unpack` puts it back as it was saved.
            warnings.filterwarnings("ignore", "(?s).*cast", FutureWarning)
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """Everything but what torch's hooks and schedulers have attached."""
        return {
            key: value
            for key, value in vars(self).items()
            if key not in self._UNCOPIED and not key.startswith("_optimizer_")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"chain_state" if k == "_carry" else k: v for k, v in state.items()})
        self._complete()


_uncompiled_step = torch._disable_dynamo(Sampler._checked_step)
