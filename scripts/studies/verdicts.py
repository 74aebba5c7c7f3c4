"""How often `restore` doubts a right model, and how often it names what is wrong with another.

Beside each verdict stands the result's rms error over the input's.
"""

import itertools
import json
import re
import warnings

import numpy as np

from scripts import common, phantoms
from torchlmc import imaging

PHOTOGRAPHS = ("camera", "coins", "moon", "brick", "grass", "page", "cell")
SIDE = 96


def scenes(random):
    """Without end: a name, a scene in photons or grey levels, and its prior."""
    names, priors = itertools.cycle(PHOTOGRAPHS), itertools.cycle(("learned", "learned", "tv"))
    while True:
        for name in (next(names), next(names), next(names)):
            picture = phantoms.photograph(name)
            top, left = random.integers(
                np.array(picture.shape) // 8, np.array(picture.shape) - SIDE
            )
            yield name, picture[top : top + SIDE, left : left + SIDE], next(priors)
        shape = (SIDE, SIDE)
        yield "discs", phantoms.discs(shape, random, random.uniform(50, 500))[0], next(priors)
        yield "tubes", phantoms.tubes(shape, random), next(priors)
        yield "shells", phantoms.shells(shape, random), next(priors)
        yield "stars", phantoms.stars(shape, random)[0], "points"
        yield "tubes in 3-D", phantoms.tubes((16, 32, 32), random, count=3), "learned"


def trials(name, scene, random):
    """The image, its truth, and the PSF, the noise and the check that should fail in each trial."""
    widths = (
        random.uniform(1.0, 2.0) * np.array([1.5, 1, random.uniform(0.85, 1.15)])[-scene.ndim :]
    )
    psf, off = phantoms.bell(*widths), 3.0 ** random.choice([-1, 1])
    light = phantoms.blurred(scene, psf)
    if name in PHOTOGRAPHS and random.random() < 0.75:
        sigma = random.uniform(0.75, 3)
        image = random.normal(light, sigma)
        right, wrong = imaging.Gaussian(sigma), imaging.Gaussian(sigma * off)
    else:
        gain, read = random.uniform(0.5, 4), random.uniform(1, 3)
        photons = 20 if name in PHOTOGRAPHS else 1
        image = phantoms.counts(light * photons, random, gain, 100, read)
        right, wrong = (
            imaging.Camera(gain, 100, read),
            imaging.Camera(gain * off**2, 100, read / off),
        )
    noise = right if random.random() < 0.5 else None
    truth = scene if isinstance(right, imaging.Gaussian) else 100 + gain * photons * scene
    return (
        image,
        truth,
        {
            "The right model": (psf, noise, None),
            "A PSF a tenth too wide": (phantoms.bell(*1.1 * widths), noise, None),
            "No PSF": (None, noise, None),
            "A PSF 1.5 times too wide": (phantoms.bell(*1.5 * widths), noise, "PSF"),
            "A stated noise 3 times off": (psf, wrong, "noise model"),
            "A PSF 1.5 times too narrow": (phantoms.bell(*widths / 1.5), noise, "PSF"),
        },
    )


def judged(job):
    """A row for each trial of one scene."""
    name, prior, (image, truth, cases), is_quick = job
    rows = []
    for trial, (psf, noise, cause) in cases.items():
        # A wrong model's run is short, and so its mixing is not counted against it.
        draws = 300 if cause or is_quick else None
        row = {"trial": trial, "scene": name, "prior": prior, "upper bound": False}
        axes = "ZYX"[-image.ndim :]
        try:
            post = imaging.restore(
                image, psf, noise=noise, prior=prior, draws=draws, axes=axes, progress=False
            )
        except ValueError as error:
            if cause != "noise model" or "read_noise" not in str(error):
                raise
            rows.append(row | {"failed": cause, "named": True, "error": np.nan, "numbers": "{}"})
            continue
        failed = [check.check for check in post.checks[bool(cause) :] if not check.passed]
        is_narrow = any("too narrow" in note for note in post.notes)
        row["upper bound"] = any("upper bound:" in note for note in post.notes)
        named = is_narrow if "narrow" in trial or not cause else cause in failed
        error = phantoms.rms(post.mean.numpy() - truth) / phantoms.rms(image - truth)
        row |= {"failed": ", ".join(failed), "named": named, "error": error}
        rows.append(row | {"numbers": json.dumps(post.parts[0])})
    return rows


def summary(trial, rows):
    def errors(is_trusted):
        own = [row["error"] for row in rows if is_trusted != bool(row["failed"])]
        own = [error for error in own if np.isfinite(error)]
        return f"{np.median(own):.2f}, {max(own):.2f}" if own else ""

    return {
        "Given": trial,
        "Not trusted": f"{sum(bool(row['failed']) for row in rows)} of {len(rows)}",
        "A cause is named": sum(row["named"] for row in rows),
        "Error if trusted: median, most": errors(True),
        "Error if not": errors(False),
        "Trusted, harmed and not told of a bound": sum(
            row["error"] > 1 and not (row["failed"] or row["upper bound"]) for row in rows
        ),
    }


def main():
    flags = common.parser(__doc__, "verdicts")
    flags.add_argument("--scenes", type=int, default=40)
    flags.add_argument("--seed", type=int, default=1)
    flags.add_argument("--jobs", type=int, default=1)
    flags.add_argument("--only", default="", help="the trials whose names match this pattern")
    options, rows = flags.parse_args(), []
    warnings.simplefilter("ignore")
    random = np.random.default_rng(options.seed)
    chosen = itertools.islice(scenes(random), 1 if options.quick else options.scenes)
    jobs = [(name, prior, trials(name, one, random), options.quick) for name, one, prior in chosen]
    for _, _, (_, _, cases), _ in jobs:
        for trial in [trial for trial in cases if not re.search(options.only, trial)]:
            del cases[trial]
    for own in common.shared_out(judged, jobs, options.jobs):
        rows += own
        common.write_csv(options.out / "verdicts.csv", rows)
    kinds = dict.fromkeys(row["trial"] for row in rows)
    common.print_table([summary(k, [row for row in rows if row["trial"] == k]) for k in kinds])


if __name__ == "__main__":
    main()
