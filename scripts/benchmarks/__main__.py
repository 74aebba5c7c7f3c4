"""Time torchlmc beside its peers, in one run. Needs the `bench` extra.

Where both sides run the same algorithm, the benchmark first checks that their results agree, and
stops if they do not. The other rows compare different methods on the same problem.
"""

import argparse
import importlib
import importlib.metadata
import platform
from pathlib import Path

import torch

GROUPS = (
    "steps",
    "accuracy",
    "restore",
    "peers",
    "scanners",
    "toolkit",
    "large",
    "optimizers",
    "chains",
    "inference",
    "regressions",
    "startup",
)
PACKAGES = ("torch", "numba", "deepinv", "pyproximal", "pylops", "torch-sgld")
PACKAGES += ("blackjax", "numpyro", "nutpie", "jax")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    groups = parser.parse_args().only
    print(f"{processor()}, {torch.get_num_threads()} threads, float32")
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES), "\n")
    print("| Work | Peer | Peer's time | torchlmc | Speed-up | First call: peer, ours | Notes |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for group in groups:
        for row in importlib.import_module(f"scripts.benchmarks.{group}").rows():
            print(row, flush=True)


if __name__ == "__main__":
    main()
