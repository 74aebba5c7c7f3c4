"""A default `restore`, told only the PSF, to a good verdict, beside what users run today."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from skimage.restoration import richardson_lucy

from scripts import phantoms
from scripts.studies import quality
from torchlmc import imaging

from .timing import Timing, row, seconds

CELL = (32, 64, 64)


def stack(shape, psf):
    """Mirrored copies of a cell of tubes and shells, which blur as the cell does."""
    random = np.random.default_rng(0)
    cell = phantoms.tubes(CELL, random) + phantoms.shells(CELL, random, floor=0.0)
    more = [(0, size - own) for size, own in zip(shape, CELL, strict=True)]
    truth, light = (np.pad(a, more, "symmetric") for a in (cell, phantoms.blurred(cell, psf)))
    return random.poisson(light).astype(np.float32), truth


def compared(work, name, peer, image, psf, truth, turns):
    found = {}

    def ours():
        found["ours"] = imaging.restore(image, psf, progress=False)

    times = [(seconds(ours), seconds(lambda: found.update(peer=peer()))) for _ in range(turns)]
    own, theirs = (Timing(0, time) for time in np.median(times, 0))
    if not (post := found["ours"]).trusted:
        raise SystemExit(f"{work}: {post.verdict}")
    errors = [phantoms.rms(np.asarray(mean) - truth) for mean in (post.mean, found["peer"])]
    steps = post.settings["warmup"] + post.settings["draws"]
    note = f"{own.median / theirs.median:.2g} times as long; {steps} steps; "
    return row(work, name, theirs, own, note + "error {:.1f}, theirs {:.1f}".format(*errors))


def rows() -> Iterator[str]:
    truth, psf = phantoms.photograph("camera", 256), phantoms.bell(1.6, 1.6)
    noise = np.random.default_rng(0).normal(0, 2, truth.shape)
    y = (phantoms.blurred(truth, psf) + noise).astype(np.float32)
    wrapped = ndimage.convolve(truth, psf, mode="wrap") + noise  # as BM3D's transforms assume
    imaging.restore(y, psf, progress=False)  # load the kernels
    yield compared(
        "Default `restore`, 256x256",
        "BM3D",
        lambda: next(quality.bm3d(wrapped, psf, 2)),
        y,
        psf,
        truth,
        3,
    )
    psf = phantoms.cone(15, 21).astype(np.float32)
    for shape, turns in ((CELL, 3), ((64, 256, 256), 1)):
        image, truth = stack(shape, psf)

        def peer(image=image):
            return richardson_lucy(image, psf, 50, clip=False)

        work = f"Default `restore`, {'x'.join(map(str, shape))}, widefield"
        yield compared(
            work, "scikit-image's Richardson-Lucy, 50 steps", peer, image, psf, truth, turns
        )
