"""A short run of the command on a large stack and on one a tenth of its size, each in a process."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy import signal

from scripts import phantoms
from scripts.studies import stacks
from torchlmc import imaging

from .timing import Timing, row

DEPTH, SIDES, CELL = 64, (324, 1024), 128
PEAK = "\nprint(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
OURS = """
from torchlmc.cli import main
flags = "--psf psf.npy --out out --force --draws 5 --gain 1 --offset 0 --read-noise 0"
assert main(["restore", "in.tif", *flags.split(), "--no-progress"]) == 0
"""


def run(code: str, folder: Path, truth: np.ndarray) -> tuple[Timing, str]:
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code + PEAK], cwd=folder, text=True)
    seconds = time.perf_counter() - start
    error = phantoms.rms(tifffile.imread(folder / "out" / "mean.tif") - truth)
    peak = int(printed.split()[-1]) * 1024 / 1e9
    note = f"{peak:.2f} GB, {1e6 * seconds / truth.size:.3g} µs a voxel, error {error:.1f}"
    return Timing(0, seconds), note


def rows() -> Iterator[str]:
    random, lens = np.random.default_rng(0), {"voxel": stacks.VOXEL, **stacks.LENS}
    cell = phantoms.tubes((DEPTH, CELL, CELL), random, 3000, count=20)
    psf = np.asarray(imaging.microscope_psf(shape=(2 * DEPTH - 1, 255, 255), **lens))
    wide = np.pad(cell, [(0, 0), (127, 127), (127, 127)], "symmetric").astype("f4")
    blurred = signal.fftconvolve(wide, psf, "same")[:, 127:-127, 127:-127].clip(0)
    runs, notes = [], []
    for side in SIDES:
        # Mirrored copies of a cell blur as the cell does.
        more = [(0, 0), (0, side - CELL), (0, side - CELL)]
        truth, light = (np.pad(a, more, "symmetric") for a in (cell, blurred))
        with tempfile.TemporaryDirectory() as name:
            folder, image = Path(name), random.poisson(light).astype(np.uint16)
            tifffile.imwrite(folder / "in.tif", image, imagej=True, metadata={"axes": "ZYX"})
            np.save(folder / "psf.npy", psf)
            runs.append(run(OURS, folder, truth))
        notes.append(f"{side}: {runs[-1][1]}, and the input's {phantoms.rms(image - truth):.1f}")
    work, peer = (f"{DEPTH}x{side}x{side}" for side in SIDES[::-1])
    yield row(f"5 draws on {work}, widefield", peer, runs[0][0], runs[1][0], "; ".join(notes))
