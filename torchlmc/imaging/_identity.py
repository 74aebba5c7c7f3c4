"""Digests of a run's inputs, for its checkpoint. No private name is in it."""

import hashlib
from typing import Any

import numpy as np
import torch

from ..inference import describe
from .io import Image

_DEPTH = 6  # of nested objects; it also ends a walk that goes round in a circle


def digest(value: Any) -> str:
    """A hash of all the numbers, text and tensors that a value holds in public, however deep."""
    return hashlib.sha256(repr(_contents(value, _DEPTH)).encode()).hexdigest()[:16]


def _contents(value: Any, depth: int) -> Any:
    if isinstance(value, Image):
        value = value.values
    if isinstance(value, np.ndarray):
        value = hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, torch.Tensor | torch.nn.Module | int | float | str | np.generic | None):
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
