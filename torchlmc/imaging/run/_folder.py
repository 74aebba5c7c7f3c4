"""The checkpoint of `restore`: a folder with its problems, and a file for each tile."""

from pathlib import Path
from typing import Any

from ...inference import Checkpoint

_CHECKPOINT_SECONDS = 30.0  # A killed run loses at most this much work.


class Folder:
    """The checkpoint folder. If its path is None, nothing is saved.

    Args:
        identity: What must be the same for a run to continue from there.
    """

    version = 4

    def __init__(self, path: Path | None, identity: dict[str, Any]) -> None:
        self.path, self.identity = path, identity

    def file(self, name: str, job: int, image: int) -> Checkpoint | None:
        """The checkpoint of a job of an image: its running `chain`, or its finished `part`."""
        settings = self.identity | {"folder_format": self.version, "job": job}
        if self.path is None:
            return None
        return Checkpoint(self.path / f"{name}-{job}.pt", settings, _CHECKPOINT_SECONDS)
