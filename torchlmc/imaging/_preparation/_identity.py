"""Digests of a run's inputs, for its checkpoint. No private name is in it."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...inference import describe
from ...linops import LinearOperator
from ...noise import NoiseStream
from ..io import Image

_DEPTH = 6  # of nested objects; it also ends a walk that goes round in a circle


def digest(value: Any) -> str:
    """A hash of all the numbers, text and tensors that a value holds in public, however deep."""
    return hashlib.sha256(repr(_contents(value, _DEPTH)).encode()).hexdigest()[:16]


def _contents(value: Any, depth: int) -> Any:
    if isinstance(value, Image):
        value = value.values
    if isinstance(value, np.ndarray):
        value = hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, torch.nn.Module):  # with the tensors that it has not registered
        parts = (vars(module).items() for module in value.modules())
        loose = [v for part in parts for k, v in part if k[0] != "_" and isinstance(v, Tensor)]
        return describe(value), [*map(describe, loose)]
    if isinstance(value, Tensor | int | float | str | np.generic | None):
        return describe(value)
    if not depth:
        return None
    if isinstance(value, dict):
        return [(str(key), _contents(item, depth - 1)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_contents(item, depth - 1) for item in value]
    is_ours = type(value).__module__.startswith("torchlmc.")
    held = sorted(getattr(value, "__dict__", {}).items())
    # Of a user's object everything counts but a private dict, which is a cache that a run fills.
    own = {k: v for k, v in held if not (k[0] == "_" and (is_ours or isinstance(v, dict)))}
    name = "" if is_ours else getattr(value, "__name__", type(value).__name__)
    return name, _contents(own, depth)


@torch.no_grad()
def response(operator: LinearOperator, data: Tensor) -> Tensor:
    """What an operator does to seeded noise of the data's shape, in a few random projections.

    It shows a change that no attribute does, as of a tensor in a closure.
    """
    noise = NoiseStream(0)
    scene = operator.adjoint(noise.normal(data[None]))
    images = [image.flatten() for image in (scene, operator(scene)) for _ in range(4)]
    return torch.stack([(noise.normal(image) * image).sum() for image in images]).cpu().double()


def responds_alike(then: Tensor, now: Tensor) -> bool:
    """Whether two of those differ by no more than another machine's rounding."""
    return then.shape == now.shape and bool((then - now).norm() <= 1e-4 * now.norm())
