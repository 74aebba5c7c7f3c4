"""`restore` with no PSF on fields whose PSF varies, beside `restore` that is held to one PSF.

Star fields have 25 Moffat stars on 128 by 128 pixels, and are scored by their net fluxes. The
photographs are the six of the quality study, under a Gaussian with noise of 2. `--tuning` takes
other seeds, and the photographs on which the constants were chosen.
"""

import warnings

import numpy as np

from scripts import common, phantoms
from scripts.studies import blind, quality
from torchlmc import imaging

FIELDS = {  # Each gives the width at a place from -1 to 1, over that in the middle.
    "Uniform": lambda y, x: 1 + 0 * x,
    "Soft corners": lambda y, x: 1 + 0.41 * (y**2 + x**2),
    "Tilted": lambda y, x: 1 + 0.3 * x + 0.1 * y,
}


def star_trial(job, draws=None):
    field, seed = job
    random = np.random.default_rng(seed)
    light, labels, fluxes = phantoms.varying_stars(128, random, lambda *at: 3 * FIELDS[field](*at))
    y, row = random.poisson(light).astype(float), {}
    for name, grid in ("One PSF", (1, 1)), ("Found", None):
        post = imaging.restore(y, regions=labels, psf_grid=grid, draws=draws, progress=False)
        errors = post.regions["net"].numpy() - fluxes
        row[f"{name}: rms error, %"] = 100 * phantoms.rms(errors / fluxes)
        row[f"{name}: inside, %"] = 100 * np.mean(
            abs(errors) < 1.645 * post.regions["net_std"].numpy()
        )
    return row | {
        "Given a grid, %": 100 * ("grid" in post.psfs[0]),
        "Trusted, %": 100 * post.trusted,
    }


def photograph_trial(job):
    field, name = job
    truth = phantoms.photograph(name, 176) if name in blind.TUNING else quality.held_out(name)
    blurred = phantoms.varying_blur(truth, lambda *at: 1.5 * FIELDS[field](*at))
    y = np.random.default_rng(0).normal(blurred, 2)
    one, post = (imaging.restore(y, psf_grid=grid, progress=False) for grid in ((1, 1), None))
    asked = imaging.restore(y, psf_grid=(3, 3), progress=False)
    before = quality.psnr(one.mean, truth)
    return {
        "dB over one PSF": quality.psnr(post.mean, truth) - before,
        "The same, with a grid asked for": quality.psnr(asked.mean, truth) - before,
        "Given a grid, %": 100 * ("grid" in post.psfs[0]),
    }


def table(work, items, jobs):
    for field in FIELDS:
        rows = list(common.shared_out(work, [(field, item) for item in items], jobs))
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        ends = {k: f"{np.mean(c):.1f} ({min(c):.1f} to {max(c):.1f})" for k, c in columns.items()}
        yield {"Field": field} | ends


def main():
    flags = common.parser(__doc__, "varying")
    flags.add_argument("--tuning", action="store_true")
    flags.add_argument("--jobs", type=int, default=1)
    options = flags.parse_args()
    warnings.simplefilter("ignore")
    if options.quick:
        common.print_table([star_trial(("Soft corners", 0), draws=20)])
        return
    seeds, names = (range(2), blind.TUNING) if options.tuning else (range(2, 6), quality.HELD_OUT)
    common.print_table([*table(star_trial, seeds, options.jobs)])
    common.print_table([*table(photograph_trial, names, options.jobs)])


if __name__ == "__main__":
    main()
