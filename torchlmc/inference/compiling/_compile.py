"""`compile=True`: compiles recorded sampler steps, or a recorded function, into one program."""

import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils import _pytree as pytree

from ... import _precision
from ._cost import Cost
from ._inductor import build as _build
from ._python_state import python_state
from ._simplify import simplified
from ._tracing import Chain, Trace, Value, aten, read_state, record_call, record_step, write_state

# Unrolling more steps into one call saves less and less time, and takes longer to compile.
_UNROLLED_OPERATIONS = 500
_MAX_STEPS = 8
# With this many values in the state, the overhead of a call is small compared with a step.
_WORTH_A_CALL = 2**10
_programs: dict[str, Callable[..., Any]] = {}
Function = Callable[[Tensor], Sequence[Tensor]]


class CompiledChain:
    """Advances a chain `steps` steps at a time. It draws the noise that eager steps would."""

    def __init__(self, chain: Chain, trace: Trace) -> None:
        self.chain, self.noises = chain, trace.noises
        self.constants = [tensor.detach() for tensor in trace.constants]
        self.steps = max(min(_UNROLLED_OPERATIONS // len(trace.operations), _MAX_STEPS), 1)
        if sum(p.numel() for p in chain.params) >= _WORTH_A_CALL:
            self.steps = 1
        noises = [like.new_zeros(self.steps, *like.shape) for like in trace.noises]
        inputs = [*self._state(), *noises, *self.constants]
        self.program = _as_recorded(
            _program(trace, inputs, lambda: _unroll(trace, self.steps)), trace
        )

    def _state(self) -> list[Tensor]:
        return [tensor.detach().contiguous() for tensor in read_state(self.chain)]

    def advance(self, calls: int) -> list[Tensor]:
        """The states after each of `calls * steps` steps, as (step, chains, *event)."""
        state, history = self._state(), []
        size = len(state)
        stacks = self.chain.sampler.noise.stacked_normals(self.noises, calls * self.steps)
        for noises in zip(*(stack.split(self.steps) for stack in stacks), strict=True):
            outputs = self.program(*state, *noises, *self.constants)
            state = outputs[:size]
            history.append(outputs[size:])
        write_state(self.chain, state)
        return [torch.cat(blocks) for blocks in zip(*history, strict=True)]


def _program(
    trace: Trace, inputs: list[Tensor], graph: Callable[[], fx.GraphModule]
) -> Callable[..., Any]:
    layouts = [(t.dtype, t.device, t.shape, t.stride()) for t in inputs]
    key = repr((trace[:4], layouts, torch.get_num_threads()))
    if key not in _programs:
        _programs[key] = _as_recorded(_build, trace)(graph(), inputs)
    return _programs[key]


def _as_recorded(function: Callable[..., Any], trace: Trace) -> Callable[..., Any]:
    """Disable TF32 around a function if it was disabled while recording, which a trace omits."""
    is_lacking = trace.is_precise and not _precision.is_full()
    return _precision.full()(function) if is_lacking else function


def compile_chain(chain: Chain, has_hooks: bool) -> CompiledChain | str:
    """Compile a chain that has taken a step, or warn and return why not. Its state is kept."""
    sampler = chain.sampler
    try:
        if has_hooks or sampler._optimizer_step_pre_hooks or sampler._optimizer_step_post_hooks:
            raise RuntimeError("a scheduler, a callback or a step hook has to run after each step")
        if not all(isinstance(held, Tensor) for held in read_state(chain)):
            raise RuntimeError(f"{type(sampler).__name__} counts its steps outside torch")
        state = [tensor.detach().clone() for tensor in read_state(chain)]
        try:
            trace = _steady(lambda: record_step(chain), chain.closure)
        finally:
            write_state(chain, state)
        return CompiledChain(chain, trace)
    except Exception as error:
        explain(error)
        return reason_of(error)


class Recording:
    """A function of one tensor, recorded as a fixed list of operations.

    The constructor raises if that is impossible, as when the operations differ between calls.

    Args:
        source: The user's own function, which `function` calls. Its Python state must not change.
    """

    def __init__(self, function: Function, x: Tensor, source: Any) -> None:
        # Record at two points, so that anything computed outside torch shows up as a difference.
        places = iter((0.999 * x + 1e-4, x))
        self._trace = _steady(lambda: record_call(function, [next(places)]), source)
        self._function, self._x, self._simplest = function, x, self._simplified(False)
        self.cost = Cost.of(self._simplest)

    def _simplified(self, keeps_fills: bool) -> Trace:
        return _as_recorded(simplified, self._trace)(self._trace, keeps_fills=keeps_fills)

    def replayed(self) -> Function:
        """The same operations, with none of the Python, vmap or autograd that issued them."""
        return self._guarded(_as_graph(self._simplest).forward, self._simplest)

    def compiled(self) -> Function:
        """The operations fused into one program."""
        trace = self._simplified(True)
        if self._x.is_cpu:
            from .fusing import Program  # LLVM is slow to load

            fused = Program(trace)
            return self._guarded(lambda x, *_constants: fused(x), trace)
        program = _program(trace, [self._x, *trace.constants], lambda: _as_graph(trace))
        return self._guarded(program, trace)

    def _guarded(self, program: Callable[..., Any], trace: Trace) -> Function:
        function, constants, program = self._function, trace.constants, _as_recorded(program, trace)

        def guarded(x: Tensor) -> Sequence[Tensor]:
            try:
                *results, is_as_recorded = program(x, *constants)
            # The recording does not stop at a failed test as the function would, so it may raise.
            except (RuntimeError, IndexError):
                return function(x)
            return results if is_as_recorded else function(x)

        return guarded


def _steady(record: Callable[[], Trace], source: Any) -> Trace:
    first, before = record(), python_state(source)
    if not _agree(first, second := record()):
        raise RuntimeError("the potential changes from step to step, or computes outside torch")
    if python_state(source) != before:
        raise RuntimeError("the potential changes its own Python state, which would be frozen")
    return second


def reason_of(error: Exception) -> str:
    """Why a function could not be compiled, in words that can follow "because"."""
    text = " ".join(str(error).split())[:300]
    is_worded = text and isinstance(error, RuntimeError)
    return text if is_worded else f"compiling it raised {type(error).__name__}: {text}"


def explain(error: Exception) -> None:
    """Warn why `compile=True` has no effect."""
    warnings.warn(f"compile=True runs eagerly, because {reason_of(error)}", stacklevel=8)


def _agree(first: Trace, second: Trace) -> bool:
    """Whether two recordings match. Anything computed outside torch shows as a difference."""
    written = {
        op.args[0]
        for op in second.operations
        if op.function._schema.is_mutable and isinstance(op.args[0], Value)
    }
    constants = second.inputs[len(second.inputs) - len(second.constants) :]
    return (
        repr(first[:4]) == repr(second[:4])
        and written.isdisjoint(constants)
        and all(
            a is b or torch.equal(a, b)
            for a, b in zip(first.constants, second.constants, strict=True)
        )
    )


def _replay(trace: Trace, graph: fx.Graph, nodes: dict[Value, fx.Node]) -> None:
    """Append a trace's operations to a graph, and add the node of each result to `nodes`."""
    call = graph.call_function
    for function, args, kwargs, results in trace.operations:
        node = call(function, *pytree.tree_map_only(Value, nodes.get, (args, kwargs)))
        if isinstance(results, Value):
            nodes[results] = node
        elif results is not None:
            nodes |= {v: call(operator.getitem, (node, i)) for i, v in enumerate(results)}


def _as_graph(trace: Trace) -> fx.GraphModule:
    graph = fx.Graph()
    nodes = {value: graph.placeholder(f"input{n}") for n, value in enumerate(trace.inputs)}
    _replay(trace, graph, nodes)
    graph.output(tuple(nodes[value] for value in trace.recorded))
    return fx.GraphModule(torch.nn.Module(), graph)


def _unroll(trace: Trace, steps: int) -> fx.GraphModule:
    """A function from (state, noise of each step, constants) to (state, every step's record)."""
    graph = fx.Graph()
    call = graph.call_function
    inputs = [graph.placeholder(f"input{index}") for index in range(len(trace.inputs))]
    size, count = len(trace.state), len(trace.noises)
    state, noises, constants = inputs[:size], inputs[size : size + count], inputs[size + count :]
    history = []

    def copies(nodes: Any) -> list[fx.Node]:
        layout: dict[str, Any] = {"memory_format": torch.contiguous_format}
        return [call(aten.clone.default, (node,), layout) for node in nodes]

    for step in range(steps):
        draws = [call(aten.select.int, (noise, 0, step)) for noise in noises]
        nodes = dict(zip(trace.inputs, [*copies(state), *draws, *constants], strict=True))
        _replay(trace, graph, nodes)
        state = [nodes[value] for value in trace.state]
        history.append(copies(nodes[value] for value in trace.recorded))
    records = [call(aten.stack.default, (list(rows),)) for rows in zip(*history, strict=True)]
    graph.output((*copies(state), *records))
    return fx.GraphModule(torch.nn.Module(), graph)
