"""Checkpoint files: written atomically, verified before use, and loaded without running code."""

import contextlib
import hashlib
import os
import signal
import threading
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ... import _checks, _distributed, _files
from ..._errors import CheckpointError

FORMAT_VERSION = 1
_KIND = "torchlmc checkpoint"


class Checkpoint:
    """The file of one run. Under several ranks each has its own, `path` plus `.rank<number>`.

    Args:
        settings: What must be the same for a run to continue, in the form that `describe` gives.
        every: The seconds between writes.
    """

    def __init__(
        self, path: str | os.PathLike[str], settings: dict[str, Any], every: float
    ) -> None:
        ranks = _distributed.world_size()
        self.path = Path(f"{os.fspath(path)}.rank{_distributed.rank()}" if ranks > 1 else path)
        self.settings = {**settings, "ranks": ranks}
        self.extras: dict[str, Any] = {}  # saved beside the state, for the caller's own checks
        self._every = _checks.positive("checkpoint_every", every, or_zero=True)
        self._saved_at = time.monotonic()
        _files.prepare_folder(self.path.parent)

    def is_due(self) -> bool:
        """Whether it is time to write again."""
        return time.monotonic() - self._saved_at >= self._every

    def save(self, state: dict[str, Any]) -> None:
        """Replace the file."""
        head = {"kind": _KIND, "format_version": FORMAT_VERSION, "settings": self.settings}
        with _files.replacing(self.path) as file:
            torch.save({**head, "extras": self.extras, "state": state}, file)
        self._saved_at = time.monotonic()

    def saved_settings(self) -> dict[str, Any]:
        """The settings in the file, which must exist."""
        return self._read()["settings"]

    def _read(self) -> dict[str, Any]:
        try:
            with zipfile.ZipFile(self.path) as archive:  # torch.load skips the checksums
                intact = archive.testzip() is None
            saved = torch.load(self.path, "cpu", weights_only=True) if intact else {}
            version = saved["format_version"] if saved["kind"] == _KIND else None
        except Exception as error:
            raise self.refusal("is damaged, or is not a checkpoint") from error
        if version is None or version > FORMAT_VERSION:
            raise self.refusal(f"has format version {version}, which needs a newer torchlmc")
        return saved

    def load(self) -> dict[str, Any] | None:
        """The saved state, with `extras` restored; None if there is no file yet."""
        if not self.path.exists():
            return None
        saved = self._read()
        for key in {**saved["settings"], **self.settings}:
            then, now = saved["settings"].get(key), self.settings.get(key)
            if then != now:
                raise self.refusal(f"was made with different settings: {key}={then}, now {now}")
        self.extras = saved["extras"]
        return saved["state"]

    def refusal(self, reason: str) -> CheckpointError:
        """The error for a file that cannot be continued."""
        return CheckpointError(
            f"the checkpoint {self.path} {reason}; it is untouched, so move it or give another path"
        )


def describe(value: Any) -> Any:
    """A setting in a short form that can be saved and compared."""
    if isinstance(value, Tensor):
        data = value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
        return f"tensor{list(value.shape)} {hashlib.sha256(data.data).hexdigest()[:12]}"
    if isinstance(value, nn.Module):
        numbers = (
            f"{key}={item!r}"
            for module in value.modules()
            for key, item in sorted(vars(module).items())
            if isinstance(item, int | float | str) and key[0] != "_" and key != "training"
        )
        tensors = (describe(t) for t in value.state_dict().values() if isinstance(t, Tensor))
        digest = hashlib.sha256(" ".join(tensors).encode()).hexdigest()[:12]
        return f"{type(value).__name__}({', '.join(numbers)}) {digest}"
    return value if type(value) in (bool, int, float, str, type(None)) else repr(value)


@contextlib.contextmanager
def deferred_interrupt(checkpoint: Checkpoint | None) -> Iterator[list[int]]:
    """Yield a list that a first Ctrl-C fills, instead of raising in the middle of a step."""
    caught: list[int] = []
    ours = threading.current_thread() is threading.main_thread()
    if not (checkpoint and ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield caught
        return

    def note(number: int, _frame: Any) -> None:
        caught.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield caught
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
