"""The checkpoint of `restore`: a folder with a file for each tile's chain, and then its result."""

import contextlib
import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ... import _distributed
from ..._errors import CheckpointError
from ...inference import Checkpoint, describe

FOLDER_FORMAT = 2  # the first had no precision, smaller tiles of stacks, and one prior for them
_CHECKPOINT_SECONDS = 30.0


class Folder:
    """Without a path, nothing is saved.

    Attributes:
        identity: What must be the same for a run to continue from there.
    """

    def __init__(self, path: Any) -> None:
        self.path, is_first = None if path is None else Path(path), False
        self.identity: dict[str, Any] = {}
        if self.path is not None and _distributed.rank() == 0:  # before any rank has written
            files = [*self.path.glob("part-*.pt"), *self.path.glob("chain-*.pt")][:1]
            # Of a damaged file, the job that owns it tells every rank.
            with _distributed.alone(), contextlib.suppress(CheckpointError):
                is_first = any(
                    "folder_format" not in Checkpoint(f, {}, 0).saved_settings() for f in files
                )
        self.is_first_format: bool = _distributed.from_all(is_first)[0]

    def file(self, name: str, job: int, digest: str) -> Checkpoint | None:
        """That of a job, whose image's values have this digest."""
        if self.path is None:
            return None
        settings = self.identity | {"job": job, "values": digest}
        settings |= {} if self.is_first_format else {"folder_format": FOLDER_FORMAT}
        return Checkpoint(self.path / f"{name}-{job}.pt", settings, _CHECKPOINT_SECONDS)


def digest(value: Any) -> str:
    """Of all the numbers, text and tensors that a value holds, however deep."""
    return hashlib.sha256(repr(_contents(value, 6)).encode()).hexdigest()[:16]


def _contents(value: Any, depth: int) -> Any:
    if isinstance(value, np.ndarray):
        value = hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, torch.Tensor | torch.nn.Module | int | float | str | np.generic | None):
        return describe(value)
    if depth and isinstance(value, dict):
        return [(str(key), _contents(item, depth - 1)) for key, item in value.items()]
    if depth and isinstance(value, list | tuple):
        return [_contents(item, depth - 1) for item in value]
    held = getattr(value, "__dict__", {}) if depth else {}
    # A private dict is a cache, which a run fills.
    own = {k: v for k, v in sorted(held.items()) if not (k[0] == "_" and isinstance(v, dict))}
    return getattr(value, "__name__", type(value).__name__), own and _contents(own, depth)
