"""A default `restore`, told only the PSF, to a good verdict, beside what users run today."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

from scripts import phantoms
from scripts.studies import quality, stacks
from torchlmc import imaging

from .timing import Timing, row, seconds

SHAPES = (32, 80, 80), (64, 256, 256)


def stack(shape):
    """(counts, whole PSF, truth) of bright nuclei, one in each 80 pixels."""
    random, cell = np.random.default_rng(0), (shape[0], *SHAPES[0][1:])
    truth = np.pad(
        phantoms.nucleus(cell, random),
        [(0, n - m) for n, m in zip(shape, cell, strict=True)],
        "symmetric",
    )
    reach = [2 * shape[0] - 1, *(2 * min(side, 128) - 1 for side in shape[1:])]
    psf = np.asarray(imaging.microscope_psf(voxel=stacks.VOXEL, shape=reach, **stacks.LENS))
    light = signal.fftconvolve(truth.astype("f4"), psf, "same").clip(0)
    light, truth = (image * 2000 / light.max() for image in (light, truth))
    return random.poisson(light).astype(np.float32), psf, truth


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
    lens = imaging.microscope_psf(voxel=stacks.VOXEL, **stacks.LENS)
    for shape in SHAPES:
        image, psf, truth = stack(shape)

        def peer(image=image, psf=psf):
            return richardson_lucy(image, psf, 50, clip=False)

        work = f"Default `restore`, {'x'.join(map(str, shape))}, widefield"
        yield compared(
            work, "scikit-image's Richardson-Lucy, 50 steps", peer, image, lens, truth, 1
        )
