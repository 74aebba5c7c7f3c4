"""Whole processes, once the kernels are cached."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from .timing import duration, race

IMPORT = """
import time, torch
start = time.perf_counter()
import torchlmc
print(time.perf_counter() - start)
"""


def python(*arguments: str) -> str:
    return subprocess.check_output([sys.executable, *arguments], text=True)


def rows() -> Iterator[str]:
    added = statistics.median(float(python("-c", IMPORT)) for _ in range(5))
    yield f"| `import torchlmc`, after torch | | | {duration(added)} | | | |"
    with tempfile.TemporaryDirectory() as folder:
        demo, bare = race(
            lambda: python("-m", "torchlmc", "demo", "--out", folder, "--force", "--no-progress"),
            lambda: python("-c", "import torch"),
            turns=3,
        )
    note = f"{duration(bare.median)} of it is Python with `import torch`"
    yield f"| `torchlmc demo`, in all | | | {duration(demo.median)} | | | {note} |"
