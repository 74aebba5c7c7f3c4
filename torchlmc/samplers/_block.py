"""The parameters of one group during one step, and the updates that samplers share."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _fast
from ..noise import NoiseStream
from . import _masks, _multi, _sharding
from ._multi import Setting, per_chain

Tensors = Sequence[Tensor | None]
ANCHOR = "anchor"
_CACHED_VALUES = 2**15


class Block:
    """The moving parameters of one group, for `Sampler.move_block`. `block[key]` is a setting.

    If `lr`, `temperature` or `smoothing` has a value for each chain, arithmetic with a parameter's
    tensors takes it along their first axis.

    Args:
        group, params: A parameter group, and those of its parameters that move.
        state, noise: The sampler's, which makes its own blocks.

    Attributes:
        xs: The positions, to be changed in place. Each is the parameter itself, its local shard,
            or a float32 copy if the parameter has fewer bits; `commit` writes copies back.
        grads: The gradients in the same form, `None` where there is none. Never changed.

    Example:
        >>> import torch, torchlmc
        >>> class Shrinking(torchlmc.Sampler):
        ...     def move_block(self, block):
        ...         for x, grad in zip(block.xs, block.grads):
        ...             x.sub_(block["lr"] * grad)
        >>> x = torch.ones(1, requires_grad=True)
        >>> _ = Shrinking([x], 0.5, 1.0, seed=0).step(lambda: x.sum())
        >>> x.item()
        0.5
    """

    def __init__(
        self, group: dict[str, Any], params: list[Tensor], state: Any, noise: NoiseStream
    ) -> None:
        self.group, self.params, self._state, self._noise = group, params, state, noise
        self._direct = all(type(p) in _fast.TYPES and p.dtype in _fast.DTYPES for p in params)
        self.shards, self._stored = _sharding.shards(params), params
        # The rounding error of half precision is carried to the next step. Otherwise small noise
        # would vanish.
        self._remainders: list[Any] = [None] * len(params)
        if self._direct:
            self.xs = params
        else:
            self._stored = [_sharding.local(p, p) for p in params]
            self._remainders = [
                self._buffer(p, "remainder") if p.itemsize < 4 else None for p in params
            ]
        self.read_gradients()
        self._held = []
        if masks := dict(zip(group["params"], _masks.of(group), strict=False)):
            pairs = zip(params, self.xs, strict=True)
            self._held = [(x, masks[p].to(x.device), x.detach().clone()) for p, x in pairs]

    def __getitem__(self, key: str) -> Any:
        return self.group[key]

    def read_gradients(self) -> None:
        """Take `grads` from the parameters."""
        grads: list[Any] = [p.grad for p in self.params]
        if any(grad is not None and grad.layout is not torch.strided for grad in grads):
            raise ValueError("sparse gradients are not supported: build layers with sparse=False")
        if self._direct:
            self.grads = self._stored_grads = grads
        else:
            self._stored_grads = list(map(_sharding.local, grads, self.params))
            vars(self).pop("grads", None)

    # Triton's kernels read half precision as it is stored, so copies are made only on demand.

    @functools.cached_property
    def xs(self) -> list[Tensor]:
        """The positions."""
        copies = _multi.widened(self._stored)
        _multi.add(copies, self._remainders)
        return copies

    @functools.cached_property
    def grads(self) -> list[Any]:
        """The gradients."""
        return _multi.widened(self._stored_grads)

    @property
    def _has_xs(self) -> bool:
        return "xs" in vars(self)

    def pieces(self) -> Iterator["Block"]:
        """Blocks that make up this one: on a CPU, each small enough to stay in the cache."""
        if not self._has_kernels():
            yield self
            return
        start = size = 0
        for end, x in enumerate(self.xs, 1):
            size += x.numel()
            if size >= _CACHED_VALUES or end == len(self.xs):
                yield self.part(range(start, end))
                start, size = end, 0

    def part(self, indices: Sequence[int]) -> "Block":
        """A block of some of the parameters."""
        piece = copy.copy(self)
        for name in ("params", "xs", "grads", "shards", "_stored", "_stored_grads", "_remainders"):
            setattr(piece, name, list(map(getattr(self, name).__getitem__, indices)))
        return piece

    def count_steps(self) -> list[int]:
        """Increment each parameter's step count, and return the counts."""
        for p in self.params:
            self._state[p]["step"] = int(self._state[p].get("step", 0)) + 1
        return [self._state[p]["step"] for p in self.params]

    def _has_kernels(self) -> bool:
        return self._stored[0].is_cpu and _fast.enabled()

    def buffers(self, key: str) -> list[Tensor]:
        """State like `xs` that is kept between steps, starting at zero."""
        return [self._buffer(p, key) for p in self.params]

    def _buffer(self, p: Tensor, key: str) -> Tensor:
        state = self._state[p]
        if key not in state:
            state[key] = torch.zeros_like(p, dtype=torch.promote_types(p.dtype, torch.float32))
        return _sharding.local(state[key], p)

    def anchors(self) -> list[Tensor] | None:
        """With `anchor=True`, the positions before their first move."""
        return self.starts() if self.group.get(ANCHOR) else None

    def starts(self) -> list[Tensor]:
        """The positions before their first move."""
        fresh = [ANCHOR not in self._state[p] for p in self.params]
        anchors = self.buffers(ANCHOR)
        if any(fresh):
            _multi.add(anchors, [x if new else None for x, new in zip(self.xs, fresh, strict=True)])
        return anchors

    def offsets(self) -> list[Tensor]:
        """The positions less their anchors, if they have any. Not to be changed."""
        anchors = self.anchors()
        return self.xs if anchors is None else list(torch._foreach_sub(self.xs, anchors))

    def decayed_grads(self) -> list[Tensor]:
        """The gradients plus the gradient of the `weight_decay` prior. Do not modify them."""
        offsets, decay = self.offsets(), self["weight_decay"]
        return list(torch._foreach_add(self.grads, offsets, alpha=decay)) if decay else self.grads

    def commit(self) -> None:
        """Make the parameters hold `xs`, but for the entries that are masked."""
        for x, mask, before in self._held:
            x.copy_(x.where(mask, before))
        if self._direct:
            return
        narrow = [at for at, remainder in enumerate(self._remainders) if remainder is not None]
        if self._has_xs:
            copies, originals, remainders = (
                [column[at] for at in narrow]
                for column in (self.xs, self._stored, self._remainders)
            )
            _multi.copy(originals, copies)
            _multi.copy(remainders, copies)
            _multi.add(remainders, _multi.widened(originals), -1.0)
        torch.autograd.graph.increment_version(self.params)

    def reflect(self) -> None:
        """Mirror `xs` into the group's `reflect`, if it has one."""
        if (walls := self.group.get("reflect")) is not None:
            _multi.copy(self.xs, [walls.reflect(x)[0] for x in self.xs])

    def normal(self, index: int) -> Tensor:
        """Standard normals for `xs[index]`."""
        return self._noise.normal(self.xs[index], self.shards[index])

    def normals(self) -> list[Tensor]:
        """Standard normals for each of `xs`."""
        return self._noise.normals(self.xs, self.shards)

    def proxes(self, points: Sequence[Tensor], step: Setting) -> list[Tensor]:
        """The group's prox at each point; the point itself if the group has none."""
        prox = self.group["prox"]
        if prox is None:
            return list(points)
        return self.map_prox(lambda x: prox(x, per_chain(step, x)), points, step)

    def map_prox(
        self, function: Callable[[Tensor], Tensor], points: Sequence[Tensor], step: Setting = 0.0
    ) -> list[Tensor]:
        """A function of the group's prox at each point, in one call where that saves launches."""
        prox = self.group["prox"]
        if len(points) > 1 and prox.elementwise and not self._has_kernels():
            settings = (step, *prox.parameters(), *prox.buffers())
            is_uniform = all(not isinstance(s, Tensor) or s.numel() == 1 for s in settings)
            if is_uniform and len({(x.dtype, x.device) for x in points}) == 1:
                return _multi.joined(function, points)
        return list(map(function, points))

    def langevin(
        self,
        lr: Setting,
        grads: Tensors | None,
        variance: Setting,
        pull: Setting = 0.0,
        anchors: Tensors | None = None,
        onto: Sequence[Tensor] | None = None,
    ) -> None:
        """x += -lr grad - pull (x - anchor) + sqrt(variance) noise, on `xs` or on `onto`."""
        absent = [None] * len(self.params if onto is None else onto)
        settings = lr, pull, variance**0.5
        self._update(_OVERDAMPED, onto, grads or absent, anchors or absent, settings)

    def kinetic(self, lr: Setting, keep: Setting, variance: Setting) -> None:
        """v -= lr grad; x += lr v / 2; v = keep v + sqrt(variance) noise; x += lr v / 2."""
        settings = lr, lr / 2, keep, variance**0.5
        self._update(_KINETIC, None, self._stored_grads, self.buffers("velocity"), settings)

    def _update(
        self,
        update: "_Update",
        onto: Sequence[Tensor] | None,
        grads: Tensors,
        state: Tensors,
        settings: tuple[Setting, ...],
    ) -> None:
        are_numbers = not any(isinstance(value, Tensor) for value in settings)
        if are_numbers and self._launch(update.triton, onto, (grads, state), settings):
            return
        xs = self.xs if onto is None else onto
        columns = xs, grads if self._direct else _multi.widened(grads), state
        if not (are_numbers and self._has_kernels()):
            update.plain(*columns, self.normals(), *settings)
        elif not (len(set(self.shards)) == 1 and self._fused(update.numba, columns, settings, 0)):
            for index, row in enumerate(zip(*columns, strict=True)):
                alone = [[tensor] for tensor in row]
                if not self._fused(update.numba, alone, settings, index):
                    update.plain(*alone, [self.normal(index)], *settings)

    def _launch(
        self,
        kernel: _fast.Triton,
        onto: Sequence[Tensor] | None,
        columns: Sequence[Tensors],
        *arguments: Any,
    ) -> bool:
        """Update all tensors by Triton's kernel, if it can take them; gradients are column 0."""
        if not (kernel.runs_beside(self._stored[0]) and len(set(self.shards)) == 1):
            return False
        if onto is None and not self._has_xs:
            xs, remainders = self._stored, self._remainders
        else:
            xs = self.xs if onto is None else list(onto)
            remainders = [None] * len(xs)
        reserve = functools.partial(self._noise.reserve, len(xs), self.shards[0])
        if is_done := kernel((xs, remainders, *columns), reserve, *arguments):
            torch.autograd.graph.increment_version(xs)  # Autograd must see the write.
        return is_done

    def fuse(self, kernel: str, columns: Any, settings: Sequence[float], rows: Any) -> bool:
        """Run a Numba update, with settings for each tensor too, if it can take them all."""
        return len(set(self.shards)) == 1 and self._fused(kernel, columns, settings, 0, rows)

    def _fused(
        self, kernel: str, columns: Any, settings: Sequence[float], first: int, *more: Any
    ) -> bool:
        """Update all rows in one kernel call, if the kernel can read every tensor."""
        xs = columns[0]
        dtype, sizes = xs[0].dtype, [x.numel() for x in xs]
        table = np.zeros((len(xs), len(columns) + 1), np.int64)
        table[:, -1] = sizes
        for index, column in enumerate(columns):
            addresses = _fast.addresses(column, dtype, sizes)
            if addresses is None:
                return False
            table[:, index] = addresses
        numbers = np.array(settings, np.float32 if dtype == torch.float32 else np.float64)
        key = self._noise.reserve(len(xs), self.shards[first])
        _fast.run(
            f"update.{kernel}",
            sum(sizes),
            table,
            numbers,
            *(a.astype(numbers.dtype) for a in more),
            *key,
        )
        torch.autograd.graph.increment_version(xs)  # autograd must see the write
        return True


def _overdamped(
    xs: list[Tensor],
    grads: Tensors,
    anchors: Any,
    noises: list[Tensor],
    lr: Setting,
    pull: Setting,
    scale: Setting,
) -> None:
    # The move is summed first, so that x is rounded once.
    moves = _multi.times(noises, scale)
    if isinstance(pull, Tensor) or pull != 0:
        _multi.add(moves, xs if anchors[0] is None else torch._foreach_sub(xs, anchors), -pull)
    _multi.add(moves, grads, lr, -1.0)
    _multi.add(xs, moves)


def _kinetic(
    xs: list[Tensor],
    grads: Tensors,
    velocities: list[Tensor],
    noises: list[Tensor],
    lr: Setting,
    half_lr: Setting,
    keep: Setting,
    scale: Setting,
) -> None:
    _multi.add(velocities, grads, -lr)
    if len(xs) == 1 and not xs[0].is_cpu and not isinstance(keep + scale + half_lr, Tensor):
        xs[0].add_(velocities[0], alpha=half_lr)  # a launch fewer
        xs[0].add_(velocities[0].mul_(keep).add_(noises[0], alpha=scale), alpha=half_lr)
        return
    refreshed = _multi.times(velocities, keep)
    _multi.add(refreshed, noises, scale)
    _multi.add(velocities, refreshed)
    _multi.add(xs, velocities, half_lr)
    _multi.copy(velocities, refreshed)


def trial_of(move: Callable[[Block], None], **group: Any) -> Callable[[Tensor], list[Tensor]]:
    """The self-test of an update kernel: two moves, in each precision and two layouts."""

    def trial(x: Tensor) -> list[Tensor]:
        params = [x[0], x[1, 0].T, x[1, 1].half(), x[1, 2].bfloat16()]
        state: dict[Tensor, dict[str, Any]] = {p: {} for p in params}
        noise = NoiseStream(2**63 + 5)
        for p in params:
            p.grad = p.abs()
        for _ in range(2):
            move(block := Block({"params": params, **group}, params, state, noise))
            block.commit()
        return [p + state[p].get("remainder", 0.0) for p in params]

    return trial


class _Update(NamedTuple):
    """An update in plain torch, the name of its Numba kernel, and its Triton kernel."""

    plain: Callable[..., None]
    numba: str
    triton: _fast.Triton


def _overdamped_move(block: Block) -> None:
    block.langevin(0.3, block._stored_grads, 0.5, 0.2, block.starts())


_OVERDAMPED = _Update(
    _overdamped, "overdamped", _fast.Triton("update.overdamped", trial_of(_overdamped_move))
)
_KINETIC = _Update(
    _kinetic,
    "kinetic",
    _fast.Triton("update.kinetic", trial_of(lambda block: block.kinetic(0.3, 0.8, 0.5))),
)
