"""Helpers for the subcommands: printing, error messages, input files and the process group."""

import contextlib
import datetime
import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from .. import _distributed
from .._errors import DivergenceError
from ..imaging.io import KNOWN, is_folder_of_files, is_image

EXPECTED = (ValueError, TypeError, OSError, MemoryError, ImportError, DivergenceError)
# The timeout is long because a rank may wait while another restores all of its files.
_PATIENCE = datetime.timedelta(days=7)


def say(text: str, file: Any = None) -> None:
    """Print on rank 0 only, escaping any character that the console cannot encode."""
    if _distributed.rank() == 0:
        encoding = getattr(file or sys.stdout, "encoding", None) or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True)


def one_line(error: BaseException) -> str:
    """An exception's message, on one line."""
    return " ".join((str(error) or repr(error)).split())


@contextlib.contextmanager
def process_group() -> Iterator[None]:
    """Join the other ranks, if `torchrun` started this process."""
    launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ
    if not launched or torch.distributed.is_initialized():
        yield
        return
    # Optimizers import this module, which keeps a reference to any group that already exists. The
    # group's threads could then abort the process at exit, so import the module first.
    importlib.import_module("torch.distributed.nn")
    torch.distributed.init_process_group("gloo", timeout=_PATIENCE)  # only results are exchanged
    try:
        yield
    finally:
        torch.distributed.destroy_process_group()


def local_device(options: dict[str, Any]) -> dict[str, Any]:
    """The options, with `cuda` meaning this rank's own GPU."""
    if options.get("device") == "cuda" and "LOCAL_RANK" in os.environ:
        options["device"] = f"cuda:{os.environ['LOCAL_RANK']}"
    return options


def listed(inputs: Sequence[Path]) -> list[Path]:
    """Expand folders into their image files. Damaged images are kept, so that they are reported."""
    suffixes: tuple[str, ...] = (
        ".tif",
        ".tiff",
        ".png",
        ".jpg",
        ".jpeg",
        ".npy",
        ".fits",
        ".fit",
        ".fts",
        ".nd2",
    )
    suffixes += (".czi", ".lif", ".dv", ".mrc")
    files = []
    for path in inputs:
        if not is_folder_of_files(path):
            files.append(path)
            continue
        inside = [
            p
            for p in sorted(path.iterdir())
            if p.exists() and not is_folder_of_files(p) and not p.name.startswith(".")
        ]
        if not (images := [p for p in inside if p.suffix.lower() in suffixes or is_image(p)]):
            raise ValueError(f"the folder {path} holds no {KNOWN} file")
        files += images
    return list(dict.fromkeys(files))


def files_read(options: dict[str, Any]) -> list[Path]:
    """The existing input files that a command's options name."""
    keys = ("input", "image", "psf", "mask", "regions", "prior", "sigma", "init")
    named = (options.get(key, ()) for key in keys)
    words = (
        word for value in named for word in (value if isinstance(value, list | tuple) else [value])
    )
    return [Path(word) for word in words if isinstance(word, str | Path) and Path(word).exists()]
