"""`restore` with no PSF, beside `restore` that is told the true one.

The photographs are those of the quality study, which nothing was tuned on. Each is blurred by a
Gaussian, a Moffat profile and a disk, integrated over the pixels, with noise of 0.75 to 3.
`--tuning` takes instead the ten on which the calibration's constants were chosen. `--sharp` takes
the six unblurred instead, and again as a sharp subject on a defocused background. `--seeds` blurs
them by a Gaussian and a Moffat profile, and restores each with five seeds and transposed.
"""

import time
import warnings

import numpy as np

from scripts import common, phantoms
from scripts.studies import quality
from torchlmc import imaging

TUNING = (*quality.PROBLEMS, "astronaut", "chelsea", "coffee", "rocket")
BLURS = {  # each is a function of the radius and of a size near 1
    "Gaussian": lambda r, size: np.exp(-0.5 * (r / (1.4 * size)) ** 2),
    "Moffat": lambda r, size: (1 + (r / (2.5 * size)) ** 2) ** -3.0,
    "disk": lambda r, size: 1.0 * (r < 3 * size),
}


def trial(job):
    name, number, blur, side = job
    truth = phantoms.photograph(name, side) if name in TUNING else quality.held_out(name)
    random = np.random.default_rng([number, list(BLURS).index(blur)])
    size, sigma = random.uniform(0.8, 1.25), random.uniform(0.75, 3)
    psf = phantoms.binned(lambda r: BLURS[blur](r, size), 14 if blur == "Moffat" else 7)
    y = random.normal(phantoms.blurred(truth, psf), sigma)
    row, posts = {"image": name, "blur": blur, "input": quality.psnr(y, truth)}, {}
    for key, given in (("told", psf), ("found", None)):
        start = time.perf_counter()
        posts[key] = post = imaging.restore(y, given, progress=False)
        row |= {f"{key} seconds": time.perf_counter() - start, key: quality.psnr(post.mean, truth)}
    row |= {"inside": phantoms.inside(post, truth).mean(), "trusted": post.trusted}
    return row | {
        "width": post.psfs[0]["fwhm"] / posts["told"].psfs[0]["fwhm"],
        "notes": post.notes,
    }


def sharp_trial(job):
    """Means of 3 by 3 pixels leave next to nothing of the lens's own blur."""
    name, number, is_portrait = job
    truth = quality.held_out(name, 3 * 128).reshape(128, 3, 128, 3).mean((1, 3))
    if is_portrait:
        share = (36 - np.hypot(*(np.indices(truth.shape) - 64))).clip(0, 1)
        background = phantoms.blurred(truth[::-1], phantoms.binned(lambda r: 1.0 * (r < 4), 5))
        truth = share * truth + (1 - share) * background
    y = np.random.default_rng(number).normal(truth, 2)
    post = imaging.restore(y, progress=False)
    return {
        "Image": name + (", on a defocused background" if is_portrait else ""),
        "dB over the input": quality.psnr(post.mean, truth) - quality.psnr(y, truth),
        "Inside": phantoms.inside(post, truth).mean(),
        "FWHM": post.psfs[0]["fwhm"],
        "Trusted": post.trusted,
    }


def seeds_trial(job):
    name, number, blur = job
    truth, psf = quality.held_out(name, 96), phantoms.binned(lambda r: BLURS[blur](r, 1), 14)
    y = np.random.default_rng(number).normal(phantoms.blurred(truth, psf), 2)
    means = [imaging.restore(y, seed=seed, progress=False).mean for seed in range(5)]
    means.append(imaging.restore(y.T.copy(), progress=False).mean.T)
    gains = [quality.psnr(mean, truth) - quality.psnr(y, truth) for mean in means]
    return {"Image": name, "Blur": blur, "Least gain, dB": min(gains), "Range": np.ptp(gains)}


def summary(name, rows):
    def column(key):
        return np.array([row[key] for row in rows], float)

    loss, gain = column("told") - column("found"), column("found") - column("input")
    cost, inside = column("found seconds") / column("told seconds"), column("inside")
    return {
        "Blur": name,
        "dB under the true PSF: mean, most": f"{loss.mean():.2f}, {loss.max():.2f}",
        "dB over the input: mean, least": f"{gain.mean():.1f}, {gain.min():.1f}",
        "Inside the 90% interval: mean, least": f"{inside.mean():.0%}, {inside.min():.0%}",
        "Trusted": f"{column('trusted').sum():.0f} of {len(rows)}",
        "Time over that when told: median, most": f"{np.median(cost):.1f}, {cost.max():.1f}",
    }


def main():
    flags = common.parser(__doc__, "blind")
    flags.add_argument("--tuning", action="store_true")
    flags.add_argument("--jobs", type=int, default=1)
    flags.add_argument("--sharp", action="store_true")
    flags.add_argument("--seeds", action="store_true")
    options = flags.parse_args()
    warnings.simplefilter("ignore")
    if options.sharp or options.seeds:
        work, kinds = (sharp_trial, (False, True)) if options.sharp else (seeds_trial, [*BLURS][:2])
        jobs = [(name, n, kind) for kind in kinds for n, name in enumerate(quality.HELD_OUT)]
        common.print_table(list(common.shared_out(work, jobs, options.jobs)))
        return
    names = TUNING if options.tuning else quality.HELD_OUT
    jobs = [(name, n, blur, quality.SIDE) for blur in BLURS for n, name in enumerate(names)]
    jobs = [("coins", 0, "Gaussian", 48)] if options.quick else jobs
    rows = list(common.shared_out(trial, jobs, options.jobs))
    common.write_csv(options.out / "blind.csv", rows)
    groups = {row["blur"]: [r for r in rows if r["blur"] == row["blur"]] for row in rows}
    common.print_table([summary(*group) for group in (groups | {"All": rows}).items()])


if __name__ == "__main__":
    main()
