"""Digests of a run's inputs, for its checkpoint. They omit torchlmc's private attributes."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...inference import describe
from ...linops import LinearOperator
from ...noise import NoiseStream
from ..io import Image

# Nested objects are followed to this depth, which also stops the walk on reference cycles.
_DEPTH = 6


def digest(value: Any) -> str:
    """A hash of the numbers, text and tensors in a value and in the objects that it holds."""
    return hashlib.sha256(repr(_contents(value, _DEPTH)).encode()).hexdigest()[:16]


def _contents(value: Any, depth: int) -> Any:
    if isinstance(value, Image):
        value = value.values
    if isinstance(value, np.ndarray):
        value = hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, torch.nn.Module):  # Include tensors that it has not registered.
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
    # Hash every attribute of a user's object except private dicts, which are taken to be caches.
    own = {k: v for k, v in held if not (k[0] == "_" and (is_ours or isinstance(v, dict)))}
    name = "" if is_ours else getattr(value, "__name__", type(value).__name__)
    return name, _contents(own, depth)


@torch.no_grad()
def response(operator: LinearOperator, data: Tensor) -> Tensor:
    """Fingerprint an operator by a few random projections of its response to seeded noise.

    This detects changes that its attributes do not show, such as to a tensor in a closure.
    """
    noise = NoiseStream(0)
    scene = operator.adjoint(noise.normal(data[None]))
    images = [image.flatten() for image in (scene, operator(scene)) for _ in range(4)]
    return torch.stack([(noise.normal(image) * image).sum() for image in images]).cpu().double()


def responds_alike(then: Tensor, now: Tensor) -> bool:
    """Whether two results of `response` agree to within rounding differences between machines."""
    return then.shape == now.shape and bool((then - now).norm() <= 1e-4 * now.norm())
