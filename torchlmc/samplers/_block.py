"""The parameters of one group during one step, and the updates that samplers share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _fast
from ..noise import NoiseStream
from . import _sharding

Setting = Any  # a float, or a tensor with one value or one value per chain
Tensors = Sequence[Tensor | None]


def per_chain(value: Setting, x: Tensor) -> Setting:
    """A setting in a form that broadcasts against x, whose first axis holds the chains."""
    if not isinstance(value, Tensor):
        return value
    if value.numel() == 1:
        return value.reshape(()).to(x.dtype)
    if value.shape != x.shape[:1]:
        raise ValueError(
            f"a setting of shape {tuple(value.shape)} needs one value per chain, "
            f"but a parameter has shape {tuple(x.shape)}"
        )
    return value.to(x.device, x.dtype).view(-1, *[1] * (x.ndim - 1))


class Block:
    """The moving parameters of one group. `block[key]` is a setting of the group.

    Attributes:
        xs: The positions, to be changed in place. Each is the parameter itself, its local shard,
            or a float32 copy if the parameter has fewer bits; `commit` writes copies back.
        grads: The gradients in the same form, `None` where there is none. Never changed.
    """

    def __init__(
        self, group: dict[str, Any], params: list[Tensor], state: Any, noise: NoiseStream
    ) -> None:
        self.group, self.params, self._state, self._noise = group, params, state, noise
        self._direct = all(type(p) in _fast.TYPES and p.dtype in _fast.DTYPES for p in params)
        self.shards = _sharding.shards(params)
        self.xs = params if self._direct else [self._position(p) for p in params]
        self.read_gradients()

    def __getitem__(self, key: str) -> Any:
        return self.group[key]

    def read_gradients(self) -> None:
        """Take `grads` from the parameters."""
        grads: list[Any] = [p.grad for p in self.params]
        if any(grad is not None and grad.layout is not torch.strided for grad in grads):
            raise ValueError("sparse gradients are not supported: build layers with sparse=False")
        if not self._direct:
            grads = [
                None if grad is None else _sharding.local(grad, p).to(x.dtype)
                for grad, p, x in zip(grads, self.params, self.xs, strict=True)
            ]
        self.grads = grads

    def buffers(self, key: str) -> list[Tensor]:
        """State like `xs` that is kept between steps, starting at zero."""
        return [self._buffer(p, key) for p in self.params]

    def _buffer(self, p: Tensor, key: str) -> Tensor:
        state = self._state[p]
        if key not in state:
            state[key] = torch.zeros_like(p, dtype=torch.promote_types(p.dtype, torch.float32))
        return _sharding.local(state[key], p)

    def _position(self, p: Tensor) -> Tensor:
        x = _sharding.local(p, p)
        # What half precision rounds away is carried to the next step, or small noise would vanish.
        return x if p.dtype in _fast.DTYPES else x + self._buffer(p, "remainder")

    def commit(self) -> None:
        """Make the parameters hold `xs`."""
        if self._direct:
            return
        for p, x in zip(self.params, self.xs, strict=True):
            if p.dtype not in _fast.DTYPES:
                self._buffer(p, "remainder").copy_(x - _sharding.local(p, p).copy_(x))
        torch.autograd.graph.increment_version(self.params)

    def normal(self, index: int) -> Tensor:
        """Standard normals for `xs[index]`."""
        return self._noise.normal(self.xs[index], self.shards[index])

    def proxes(self, points: Sequence[Tensor], step: Setting) -> list[Tensor]:
        """The group's prox at each point; the point itself if the group has none."""
        prox = self.group["prox"]
        return [x if prox is None else prox(x, per_chain(step, x)) for x in points]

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
        xs = self.xs if onto is None else onto
        absent = [None] * len(xs)
        columns = xs, grads or absent, anchors or absent
        self._update("overdamped", _overdamped, columns, (lr, pull, variance**0.5))

    def kinetic(self, lr: Setting, keep: Setting, variance: Setting) -> None:
        """v -= lr grad; x += lr v / 2; v = keep v + sqrt(variance) noise; x += lr v / 2."""
        columns = self.xs, self.grads, self.buffers("velocity")
        self._update("kinetic", _kinetic, columns, (lr, lr / 2, keep, variance**0.5))

    def _update(
        self, kernel: str, twin: Any, columns: tuple[Any, Any, Any], settings: tuple[Setting, ...]
    ) -> None:
        fast = _fast.enabled() and not any(isinstance(value, Tensor) for value in settings)
        if fast and len(set(self.shards)) == 1 and self._fused(kernel, columns, settings, 0):
            return
        for index, row in enumerate(zip(*columns, strict=True)):
            if not (fast and self._fused(kernel, [[t] for t in row], settings, index)):
                twin(*row, self.normal(index), *(per_chain(value, row[0]) for value in settings))

    def _fused(self, kernel: str, columns: Any, settings: Sequence[float], first: int) -> bool:
        """Update all rows in one kernel call, if the kernel can read every tensor."""
        xs = columns[0]
        dtype, sizes = xs[0].dtype, [x.numel() for x in xs]
        table = np.zeros((len(xs), 4), np.int64)
        table[:, 3] = sizes
        for index, column in enumerate(columns):
            addresses = _fast.addresses(column, dtype, sizes)
            if addresses is None:
                return False
            table[:, index] = addresses
        numbers = np.array(settings, np.float32 if dtype == torch.float32 else np.float64)
        key = self._noise._reserve(len(xs), self.shards[first])
        _fast.run(f"update.{kernel}", sum(sizes), table, numbers, *key)
        torch.autograd.graph.increment_version(xs)  # autograd must see the write
        return True


def _overdamped(
    x: Tensor, grad: Any, anchor: Any, noise: Tensor, lr: Setting, pull: Setting, scale: Setting
) -> None:
    move = scale * noise
    if isinstance(pull, Tensor) or pull != 0:
        move -= pull * (x if anchor is None else x - anchor)
    x.add_(move if grad is None else move - lr * grad)


def _kinetic(
    x: Tensor,
    grad: Tensor,
    velocity: Tensor,
    noise: Tensor,
    lr: Setting,
    half_lr: Setting,
    keep: Setting,
    scale: Setting,
) -> None:
    kicked = velocity - lr * grad
    velocity.copy_(keep * kicked + scale * noise)
    x.add_(half_lr * (kicked + velocity))
