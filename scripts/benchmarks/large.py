"""A short run of the command on a large stack and on one a tenth of its size, each in a process."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from scripts import phantoms

from .timing import Timing, row

DEPTH, SIDES, CELL = 64, (324, 1024), 128
PEAK = "\nprint(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
OURS = """
from torchlmc.cli import main
flags = "--psf psf.npy --out out --force --draws 5 --gain 1 --offset 0 --read-noise 0"
assert main(["restore", "in.tif", *flags.split(), "--no-progress"]) == 0
"""
PEER = """
import numpy, tifffile
from skimage.restoration import richardson_lucy
image, psf = tifffile.imread("in.tif").astype("f4"), numpy.load("psf.npy").astype("f4")
tifffile.imwrite("out/mean.tif", richardson_lucy(image, psf, 10, clip=False))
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
    random, psf = np.random.default_rng(0), phantoms.bell(2.0, 1.2, 1.2)
    cell = phantoms.tubes((DEPTH, CELL, CELL), random, count=20)
    for side in SIDES:
        # Mirrored copies of a cell blur as the cell does.
        more = [(0, 0), (0, side - CELL), (0, side - CELL)]
        truth, light = (np.pad(a, more, "symmetric") for a in (cell, phantoms.blurred(cell, psf)))
        with tempfile.TemporaryDirectory() as name:
            folder, image = Path(name), random.poisson(light).astype(np.uint16)
            tifffile.imwrite(folder / "in.tif", image, imagej=True, metadata={"axes": "ZYX"})
            np.save(folder / "psf.npy", psf)
            (ours, own), (peer, theirs) = run(OURS, folder, truth), run(PEER, folder, truth)
        note = f"ours: {own}; theirs: {theirs}; the input's error {phantoms.rms(image - truth):.1f}"
        work = f"5 draws on {DEPTH}x{side}x{side}"
        yield row(work, "scikit-image's Richardson-Lucy, 10 steps", peer, ours, note)
