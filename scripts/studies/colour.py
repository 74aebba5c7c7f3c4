"""A photograph's colours restored together, beside restored apart and beside colour BM3D.

The photographs are the four in colour of the quality study, and any files that are named. Those
are binned to about 400 pixels a side first. Each is saved as an sRGB file, once with noise of 15,
and once blurred in linear light by a Gaussian of 1.3 pixels, with noise of 4. `--tuning` leaves out
the four.
"""

import importlib
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib import cbook, pyplot
from PIL import Image
from skimage import data, transform

from scripts import common, phantoms
from scripts.studies.quality import psnr
from torchlmc import imaging

HELD_OUT = ("hopper", "china", "flower", "motorcycle")
TRIALS = {"Noise of 15": (None, 15), "Blur": (phantoms.bell(1.3, 1.3), 4)}


def photograph(name, side):
    """Its middle, as (Y, X, colour)."""
    if name == "hopper":
        picture = pyplot.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    elif name == "motorcycle":
        picture = pyplot.imread(Path(data.data_dir, "motorcycle_left.png")) * 255
    elif name in HELD_OUT:
        picture = importlib.import_module("sklearn.datasets").load_sample_image(f"{name}.jpg")
    else:
        picture = np.asarray(Image.open(name).convert("RGB"))
        factor = max(len(picture) // 400, 1)
        picture = transform.downscale_local_mean(picture, (factor, factor, 1))
    return np.dstack([phantoms.middle(picture[..., c].astype(float), side) for c in range(3)])


def trial(job):
    name, kind, side = job
    truth, (psf, sigma) = photograph(name, side), TRIALS[kind]
    clean = truth if psf is None else phantoms.blurred_in_light(truth, psf)
    y = np.random.default_rng(0).normal(clean, sigma).round().clip(0, 255).astype(np.uint8)
    row, images = {"Image": Path(name).stem, "Trial": kind}, {"The truth": truth, "The input": y}
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(y).save(path := Path(folder, "y.png"))
        for channels in ("apart", "together"):
            start, given = time.perf_counter(), "none" if psf is None else psf
            post = imaging.restore(path, given, channels=channels, progress=False)
            images[channels] = post.mean.numpy()
            row |= {channels: psnr(post.mean, truth), f"{channels}, s": time.perf_counter() - start}
    row |= {"Inside": phantoms.inside(post, truth).mean(), "Trusted": post.trusted, "BM3D": np.nan}
    if psf is None and importlib.util.find_spec("bm3d"):
        vars(np).setdefault("trapz", np.trapezoid)  # bm4d still uses NumPy's old name.
        row["BM3D"] = psnr(
            255 * importlib.import_module("bm3d").bm3d_rgb(y / 255, sigma / 255), truth
        )
    return row, images


def summary(kind, rows):
    def ends(values, worst):
        return f"{np.mean(values):.2f}, {worst(values):.2f}"

    of = {key: np.array([row[key] for row in rows if row["Trial"] == kind]) for key in rows[0]}
    return {
        "Trial": kind,
        "dB over apart: mean, least": ends(of["together"] - of["apart"], min),
        "dB under colour BM3D: mean, most": ends(of["BM3D"] - of["together"], max),
        "Inside the 90% interval: mean, least": ends(of["Inside"], min),
        "Time over apart: mean, most": ends(of["together, s"] / of["apart, s"], max),
        "Trusted": f"{of['Trusted'].sum()} of {len(of['Trusted'])}",
    }


def main():
    flags = common.parser(__doc__, "colour")
    flags.add_argument("files", nargs="*")
    flags.add_argument("--tuning", action="store_true")
    flags.add_argument("--jobs", type=int, default=1)
    options = flags.parse_args()
    warnings.simplefilter("ignore")
    names = [*(() if options.tuning else HELD_OUT), *options.files][: 1 if options.quick else None]
    jobs = [(name, kind, 32 if options.quick else 176) for kind in TRIALS for name in names]
    rows, pictures = zip(*common.shared_out(trial, jobs, options.jobs), strict=True)
    common.write_csv(options.out / "colour.csv", rows)
    common.print_table(rows)
    common.print_table([summary(kind, rows) for kind in TRIALS])
    figure, axes = pyplot.subplots(4, len(rows), figsize=(2 * len(rows), 8.6), layout="tight")
    for column, images in zip(axes.T, pictures, strict=True):
        for axis, (title, image) in zip(column, images.items(), strict=True):
            axis.imshow(image.clip(0, 255) / 255)
            axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.out / "colour.png", dpi=100)


if __name__ == "__main__":
    main()
