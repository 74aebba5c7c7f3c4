"""`restore` with no PSF on shaken photographs, beside `restore` that is told the true kernel.

Each of the six photographs of the quality study is shaken along two random paths of 7 to 20 pixels,
through a lens, with noise of 0.75 to 3. `--tuning` takes instead the ten on which the constants
were chosen. `--pairs` takes the files `shake-N` of a folder, as studies/pairs.py has them.
"""

import importlib.util
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from scripts import common, phantoms, scores
from scripts.studies import blind, quality
from torchlmc import imaging


def simulated(name, number, side):
    truth = (
        phantoms.photograph(name, side) if name in blind.TUNING else quality.held_out(name, side)
    )
    random = np.random.default_rng([number, 1 if name in blind.TUNING else 3])
    kernel = phantoms.shake(random, random.uniform(7, min(20, side / 8)))
    return random.normal(phantoms.blurred(truth, kernel), random.uniform(0.75, 3)), truth, kernel


def measured(reference):
    name = reference.stem.removesuffix("-reference")
    paths = (reference.with_stem(name + end) for end in ("", "-reference", "-psf"))
    return [imaging.open_image(path).values.double().numpy() for path in paths]


def trial(job):
    name, source, *arguments = job
    y, truth, kernel = source(*arguments)
    start, post = time.perf_counter(), imaging.restore(y, progress=False)
    row = {"Image": name, "Seconds": time.perf_counter() - start}
    told = imaging.restore(y, kernel, progress=False)
    for key, image in {"input": y, "told": told.mean, "found": post.mean}.items():
        row[key], shift = scores.aligned(image, truth, reach=8)
    lower, upper = (scores.moved(end, shift) for end in (post.lower, post.upper))
    row["Inside"] = ((lower <= truth) & (truth <= upper))[15:-15, 15:-15].mean()
    row["Verdict"] = ", ".join(c.check for c in post.checks if not c.passed) or "trusted"
    if source is measured and importlib.util.find_spec("bm3d"):
        start = time.perf_counter()
        next(quality.bm3d(y, kernel / kernel.sum(), 1.0))
        row["Time over BM3D's"] = row["Seconds"] / (time.perf_counter() - start)
    return row, (y, post.mean, post.psfs[0]["after"], kernel)


def main():
    flags = common.parser(__doc__, "shake")
    flags.add_argument("--tuning", action="store_true")
    flags.add_argument("--pairs", type=Path, metavar="FOLDER")
    flags.add_argument("--jobs", type=int, default=1)
    options = flags.parse_args()
    warnings.simplefilter("ignore")
    names = enumerate(2 * [*(blind.TUNING if options.tuning else quality.HELD_OUT)])
    jobs = [(name, simulated, name, n, 64 if options.quick else 224) for n, name in names]
    if options.pairs:
        references = sorted(options.pairs.glob("shake-*-reference.*"))
        jobs = [(path.stem.removesuffix("-reference"), measured, path) for path in references]
    results = common.shared_out(trial, jobs[: 1 if options.quick else None], options.jobs)
    rows, pictures = zip(*results, strict=True)
    common.write_csv(options.out / "shake.csv", rows)
    means = {key: np.mean([row[key] for row in rows]) for key in ("input", "told", "found")}
    common.print_table([*rows, dict.fromkeys(rows[0], "") | {"Image": "The mean"} | means])
    size = 2 * len(rows), 8.4
    figure, axes = pyplot.subplots(4, len(rows), figsize=size, squeeze=False, layout="tight")
    titles = "The input", "The result", "The kernel found", "The true kernel"
    for column, images in zip(axes.T, pictures, strict=True):
        for axis, title, image in zip(column, titles, images, strict=True):
            axis.imshow(image, "gray", vmin=0, vmax=None if "kernel" in title else 255)
            axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.out / "shake.png", dpi=100)


if __name__ == "__main__":
    main()
