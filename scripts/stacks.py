"""`restore` on stacks of photon counts under a widefield PSF, beside Richardson-Lucy."""

import time
import warnings

import common
import numpy as np
import phantoms
from skimage import restoration

from torchlmc import imaging

SCENES = {
    "shells": lambda shape, random: phantoms.shells(shape, random, count=3),
    "tubes": phantoms.tubes,
    "spots": lambda shape, random: phantoms.discs(shape, random, 200.0, 3.0, gap=14)[0],
}


def measure(name, quick):
    random, psf = np.random.default_rng(0), phantoms.cone()
    truth = SCENES[name]((14, 20, 20) if quick else (20, 44, 44), random)
    image = phantoms.counts(phantoms.blurred(truth, psf), random)
    start = time.perf_counter()
    post = imaging.restore(
        image, psf, noise=imaging.Camera(), draws=20 if quick else None, progress=False
    )
    middle = time.perf_counter()
    usual = restoration.richardson_lucy(image, psf, clip=False)
    end = time.perf_counter()
    return {
        "Scene": name,
        "Input": phantoms.rms(image - truth),
        "scikit-image, 50 steps": phantoms.rms(usual - truth),
        "Its seconds": end - middle,
        "With a margin, at its best step": phantoms.richardson_lucy_at_best(image, psf, truth),
        "restore": phantoms.rms(post.mean.numpy() - truth),
        "Seconds": middle - start,
        "Inside": f"{phantoms.inside(post, truth).mean():.0%}",
        "Trusted": post.trusted or post.verdict,
    }


def main():
    options = common.parser(__doc__, "stacks").parse_args()
    warnings.simplefilter("ignore")
    rows = [measure(name, options.quick) for name in list(SCENES)[: 1 if options.quick else None]]
    common.write_csv(options.out / "stacks.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
