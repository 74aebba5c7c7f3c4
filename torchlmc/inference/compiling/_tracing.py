"""Recording one step of a chain as a list of torch operations.

The step really runs, closure and autograd included, so each algorithm keeps its one definition.
Every tensor that it reads from outside becomes an input, which lets one compiled program serve
any step size and any data of the same shapes.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from ... import _precision
from ...noise import NoiseStream
from ._escapes import EscapeWatch

aten = torch.ops.aten
_TENSOR_SETTINGS = ("lr", "temperature", "smoothing", "friction", "dual_lr")
_TESTS = (aten._local_scalar_dense.default, aten._linalg_check_errors.default)
_SYNONYMS = {
    aten._is_all_true.default: aten.all.default,
    aten._is_any_true.default: aten.any.default,
}
_READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


@dataclass(frozen=True)
class Value:
    """A placeholder for a tensor. Tensors are numbered in the order that the recorder sees them."""

    index: int


class Operation(NamedTuple):
    """`results = function(*args, **kwargs)`, with a `Value` in place of each tensor."""

    function: Any
    args: Any
    kwargs: Any
    results: Any


class Layout(NamedTuple):
    """A tensor's storage and memory layout. Tensors with equal layouts are interchangeable."""

    storage: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    addressing: tuple[Any, ...]

    @classmethod
    def of(cls, tensor: Tensor) -> "Layout":
        if tensor.layout != torch.strided:
            return cls(id(tensor), tensor.shape, tensor.dtype, tensor.device, ())
        addressing = tensor.storage_offset(), tensor.stride(), tensor.is_conj(), tensor.is_neg()
        return cls(
            tensor.untyped_storage()._cdata, tensor.shape, tensor.dtype, tensor.device, addressing
        )


class Trace(NamedTuple):
    """A step as a function of its state, its noise and its constants.

    Attributes:
        inputs: The placeholders of the state, the noise and the constants, in that order.
        state: The values of the state after the step.
        recorded: The values of the chain's `records()` after the step.
        noises, constants: The tensors that the step was recorded on.
        layouts: The layout of each value, by its index.
        is_precise: Whether an operation ran under `_precision.full`.
    """

    operations: list[Operation]
    inputs: list[Value]
    state: list[Value]
    recorded: list[Value]
    noises: list[Tensor]
    constants: list[Tensor]
    layouts: list[Layout]
    is_precise: bool


# This stands for `running.Chain`, which is in a higher layer and so cannot be imported here.
Chain = Any


def read_state(chain: Chain) -> list[Tensor]:
    """Every tensor that one step hands to the next."""
    return [*chain.params, *(holder[key] for holder, key in _slots(chain))]


def write_state(chain: Chain, state: list[Tensor]) -> None:
    """The inverse of `read_state`."""
    for p, value in zip(chain.params, state, strict=False):
        p.detach().copy_(value)
    for (holder, key), value in zip(_slots(chain), state[len(chain.params) :], strict=True):
        holder[key] = value
    chain.sampler.vouch_for_cache()


def _slots(chain: Chain) -> list[tuple[dict[str, Tensor], str]]:
    holders = [chain.sampler.chain_state, *(chain.sampler.state.get(p, {}) for p in chain.params)]
    return [(holder, key) for holder in holders for key in sorted(holder)]


def record_step(chain: Chain) -> Trace:
    """Take a step while recording it. The sampler's own noise stream does not move."""
    # Clone the state, so that no two of its tensors share memory.
    write_state(chain, [t.detach().clone() for t in read_state(chain)])
    before, recorder = read_state(chain), _Recorder()
    inputs = [recorder.define(tensor, varies=True) for tensor in before]
    noise = _RecordedNoise(recorder, chain.sampler.noise)
    with _prepared(chain, noise), EscapeWatch(recorder.varies), recorder:
        chain.step()
        after, recorded = (
            list(map(recorder.find, f)) for f in (read_state(chain), chain.records())
        )
    if len(after) != len(before):
        raise RuntimeError("the sampler's state changes its form from step to step")
    memory = {tensor.untyped_storage().data_ptr() for tensor in before}
    constants = [tensor for _, tensor in recorder.constants]
    if any(tensor.untyped_storage().data_ptr() in memory for tensor in constants):
        raise RuntimeError("the potential reads a view of a parameter that was made beforehand")
    inputs += [value for value, _ in noise.drawn + recorder.constants]
    noises = [tensor for _, tensor in noise.drawn]
    return Trace(recorder.operations, inputs, after, recorded, noises, constants, *recorder.facts())


def record_call(function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor]) -> Trace:
    """Call a function while recording it. It has no state, and its results are `recorded`.

    Tests on tensor values, such as the validation in `torch.distributions`, become guards. An extra
    last result says whether every test had the same outcome as during the recording.
    """
    recorder = _Recorder()
    recorder.guards = [torch.ones((), dtype=torch.bool, device=arguments[0].device)]
    inputs = [recorder.define(tensor, varies=True) for tensor in arguments]
    with EscapeWatch(recorder.varies), recorder:
        results = [*function(*arguments), torch.stack(recorder.guards).all()]
        recorded = list(map(recorder.find, results))
    inputs += [value for value, _ in recorder.constants]
    constants = [tensor for _, tensor in recorder.constants]
    return Trace(recorder.operations, inputs, [], recorded, [], constants, *recorder.facts())


@contextlib.contextmanager
def _prepared(chain: Chain, noise: NoiseStream) -> Iterator[None]:
    """Make the numeric settings tensors, so that they are inputs and not part of the program."""
    sampler, like = chain.sampler, chain.params[0].detach()
    dtype = torch.promote_types(like.dtype, torch.float32)
    distribution = torch.distributions.Distribution
    saved = sampler.noise, [dict(g) for g in sampler.param_groups], distribution._validate_args
    for key in _TENSOR_SETTINGS:
        tensors: dict[float, Tensor] = {}
        for group in sampler.param_groups:
            if isinstance(group.get(key), float):
                fresh = like.new_full((), group[key], dtype=dtype)
                group[key] = tensors.setdefault(group[key], fresh)
    sampler.noise = noise
    distribution.set_default_validate_args(False)  # Validation reads tensor values into Python.
    try:
        yield
    finally:
        sampler.noise = saved[0]
        for group, original in zip(sampler.param_groups, saved[1], strict=True):
            group.update(original)
        distribution.set_default_validate_args(saved[2])


class _Recorder(TorchDispatchMode):
    guards: list[Tensor] | None = None
    _is_precise = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Keep torch from importing Dynamo, which takes longer than a small model's whole run."""
        return False

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.constants: list[tuple[Value, Tensor]] = []
        self.layouts: list[Layout] = []
        self._values: dict[int, Value] = {}
        self._tensors: list[Tensor] = []  # kept alive, so that no id is used twice
        self._varying: set[int] = set()  # the storages that depend on the state or the noise

    def facts(self) -> tuple[list[Layout], bool]:
        return self.layouts, self._is_precise

    def varies(self, tensor: Tensor) -> bool:
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        return Layout.of(tensor).storage in self._varying

    def define(self, tensor: Tensor, varies: bool = False) -> Value:
        self._values[id(tensor)] = Value(len(self._tensors))
        self._tensors.append(tensor)
        self.layouts.append(Layout.of(tensor))
        if varies:
            self._varying.add(self.layouts[-1].storage)
        return self._values[id(tensor)]

    def find(self, tensor: Tensor) -> Value:
        if id(tensor) not in self._values:
            self.constants.append((self.define(tensor), tensor))
        return self._values[id(tensor)]

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function.namespace == "profiler" or function is aten.promote_types.default:
            return function(*args, **kwargs)
        # Copy a tensor literal, because the step may go on to modify it in place.
        if function is aten.lift_fresh.default:
            function = aten.clone.default
        if self.guards is not None and function in _TESTS and not args[0].is_floating_point():
            outcome = function(*args, **kwargs)
            agrees = args[0]
            if outcome is not True or agrees.ndim:
                agrees = self._record(aten.eq.Scalar, (agrees, outcome or 0), {})
                agrees = self._record(aten.all.default, (agrees,), {})
            self.guards.append(agrees)
            return outcome
        function = _SYNONYMS.get(function, function)
        if _reads_values(function, args):
            raise RuntimeError(
                f"the step depends on a tensor's values through {function}, as in `if tensor`, "
                "`.item()` or a boolean index; use torch.where"
            )
        return self._record(function, args, kwargs)

    def _record(self, function: Any, args: Any, kwargs: Any) -> Any:
        found = pytree.tree_map_only(Tensor, self.find, (args, kwargs))
        results = function(*args, **kwargs)
        self._is_precise |= _precision.is_full()
        reads = (leaf for leaf in pytree.tree_leaves(found) if isinstance(leaf, Value))
        varies = any(self.layouts[value.index].storage in self._varying for value in reads)
        defined = pytree.tree_map_only(Tensor, lambda each: self.define(each, varies), results)
        self.operations.append(Operation(function, found[0], found[1], defined))
        return results


def _reads_values(function: Any, args: Any) -> bool:
    if function is aten.index.Tensor:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return not _READS_VALUES.isdisjoint(function.tags)


class _RecordedNoise(NoiseStream):
    """Makes each draw an input of the trace."""

    def __init__(self, recorder: _Recorder, stream: NoiseStream) -> None:
        super().__init__(stream.seed)
        self.position, self.recorder = stream.position, recorder
        self.drawn: list[tuple[Value, Tensor]] = []

    def normal(self, like: Tensor, shard: int = 0) -> Tensor:
        with torch.utils._python_dispatch._disable_current_modes():
            draw = super().normal(like, shard)
        self.drawn.append((self.recorder.define(draw, varies=True), draw))
        return draw

    def normals(self, likes: Sequence[Tensor], shards: Sequence[int]) -> list[Tensor]:
        return list(map(self.normal, likes, shards))
