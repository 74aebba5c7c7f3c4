"""`restore` on widefield stacks, beside Richardson-Lucy with the whole PSF.

Each scene runs past the frame, and is photographed on a finer grid through a whole PSF, once dim
and once bright. Both are told the lens and the camera. Richardson-Lucy stops at the step nearest
the truth.
`--truths` adds real stacks as scenes, smoothed and less their background. `--tuning` takes the
scenes on which the constants for widefield stacks were chosen.
"""

import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from scipy import ndimage

from scripts import common, phantoms
from torchlmc import imaging

LENS, VOXEL = {"aperture": 1.3, "wavelength": 520, "immersion_index": 1.518}, (0.3, 0.13, 0.13)
FRAME, RIMS = (24, 56, 56), (2, 12, 12)
GAIN, OFFSET, READ = 2.0, 100.0, 1.5
PEAKS = {"dim": 100, "bright": 3000}  # the image's, in photons
SCENES = {
    "shells": lambda shape, random: phantoms.shells(shape, random, count=5),
    "tubes": phantoms.tubes,
    "spots": lambda shape, random: phantoms.discs(shape, random, 200.0, 1.0, gap=14)[0],
    "lines": phantoms.lines,
    "neuron": phantoms.neuron,
    "tissue": phantoms.tissue,
}
TUNING = {"nucleus": phantoms.nucleus, "fibres": phantoms.tubes, "cells": phantoms.tissue}


def real_scene(path, shape):
    """The middle of its last channel, binned within planes as far as still fills the shape."""
    image = imaging.open_image(path)
    stack = (
        image.values[tuple(-1 if axis in "CT" else slice(None) for axis in image.axes)]
        .double()
        .numpy()
    )
    step = max(min(n // m for n, m in zip(stack.shape[1:], shape[1:], strict=True)), 1)
    stack = ndimage.gaussian_filter(stack, (0.7, step, step))[:, ::step, ::step]
    stack = np.pad(
        stack,
        [((max(m - n, 0) + 1) // 2,) * 2 for n, m in zip(stack.shape, shape, strict=True)],
        "symmetric",
    )
    middle = tuple(
        slice((n - m) // 2, (n + m) // 2) for n, m in zip(stack.shape, shape, strict=True)
    )
    return (stack[middle] - np.quantile(stack, 0.3)).clip(0)


def trial(job):
    name, level, is_quick = job
    frame, random = (14, 20, 20) if is_quick else FRAME, np.random.default_rng(name in TUNING)
    shape = tuple(np.add(frame, np.multiply(RIMS, 2)))
    scene = (
        real_scene(name, shape)
        if isinstance(name, Path)
        else (SCENES | TUNING)[name](shape, random)
    )
    light, truth = phantoms.widefield(scene, RIMS, LENS, VOXEL)
    light, truth = (a * PEAKS[level] / light.max() for a in (light, truth))
    counts = phantoms.counts(light, random, GAIN, OFFSET, READ).astype("f4")
    structures = truth > truth.max() / 10
    label = ndimage.binary_dilation(structures, iterations=2)
    start, psf = time.perf_counter(), imaging.microscope_psf(voxel=VOXEL, **LENS)
    post = imaging.restore(
        counts,
        psf,
        noise=imaging.Camera(GAIN, OFFSET, READ),
        regions=label,
        draws=20 if is_quick else None,
        progress=False,
    )
    seconds, photons = time.perf_counter() - start, (counts - OFFSET) / GAIN
    whole = imaging.microscope_psf(voxel=VOXEL, shape=[2 * n - 1 for n in frame], **LENS)
    best = phantoms.richardson_lucy_at_best(
        photons, np.asarray(whole), truth, 20 if is_quick else 1500
    )
    mean, total = (post.mean.numpy() - OFFSET) / GAIN, GAIN * truth[label].sum()
    flux, std = float(post.regions["flux"]) - OFFSET * label.sum(), float(post.regions["std"])
    inside = phantoms.inside(post, OFFSET + GAIN * truth)
    row = {
        "Scene": f"{Path(name).stem}, {level}",
        "Richardson-Lucy": phantoms.rms(best - truth),
        "restore": phantoms.rms(mean - truth),
        "Ratio": phantoms.rms(mean - truth) / phantoms.rms(best - truth),
        "Flux": f"{flux / total:.3f} \u00b1 {std / total:.3f}",
        "Inside, on the structures": f"{inside[structures].mean():.0%}",
        "Seconds": round(seconds),
        "Verdict": ", ".join(check.check for check in post.checks if not check.passed) or "trusted",
    }
    pictures = {"Truth": truth, "Input": photons, "Richardson-Lucy": best, "restore": mean}
    return row, pictures | {"Its error bar": post.std.numpy() / GAIN}, post


def draw(pictures, path):
    """The plane and the section along z that hold the most light."""
    figure, axes = pyplot.subplots(
        len(pictures), 5, figsize=(9, 2.6 * len(pictures)), squeeze=False, layout="tight"
    )
    for line, stacks in zip(axes, pictures.values(), strict=True):
        truth = stacks["Truth"]
        plane, row = truth.sum((1, 2)).argmax(), truth.sum((0, 2)).argmax()
        for axis, (name, stack) in zip(line, stacks.items(), strict=True):
            gap = np.full((2, truth.shape[2]), np.nan)
            axis.imshow(
                np.vstack((stack[plane], gap, stack[:, row])), "magma", vmin=0, vmax=truth.max()
            )
            axis.set_title(name, fontsize=9)
            axis.set_axis_off()
    figure.savefig(path, dpi=90)


def main():
    flags = common.parser(__doc__, "stacks")
    flags.add_argument("--truths", type=Path, nargs="+", default=[])
    flags.add_argument("--tuning", action="store_true")
    flags.add_argument("--jobs", type=int, default=1)
    options, rows, pictures = flags.parse_args(), [], {}
    warnings.simplefilter("ignore")
    names = [*(TUNING if options.tuning else SCENES), *options.truths]
    jobs = [(name, level, options.quick) for name in names for level in PEAKS]
    for row, shown, _ in common.shared_out(
        trial, jobs[: 1 if options.quick else None], options.jobs
    ):
        rows.append(row)
        pictures[row["Scene"].split(",")[0]] = shown
    common.write_csv(options.out / "stacks.csv", rows)
    common.print_table(rows)
    print(
        f"Geometric mean of the ratios: {np.exp(np.mean([np.log(r['Ratio']) for r in rows])):.2f}"
    )
    draw(pictures, options.out / "stacks.png")


if __name__ == "__main__":
    main()
