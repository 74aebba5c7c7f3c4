"""`restore` on stacks of photon counts under a widefield PSF, beside Richardson-Lucy."""

import time
import warnings

import numpy as np
from matplotlib import pyplot
from skimage import restoration

from scripts import common, phantoms
from torchlmc import imaging

SCENES = {
    "shells": lambda shape, random: phantoms.shells(shape, random, count=3),
    "tubes": phantoms.tubes,
    "spots": lambda shape, random: phantoms.discs(shape, random, 200.0, 3.0, gap=14)[0],
    "lines": phantoms.lines,
    # The prior was designed before these two were drawn.
    "neuron": phantoms.neuron,
    "tissue": phantoms.tissue,
}


def measure(name, quick, pictures):
    random, psf = np.random.default_rng(0), phantoms.cone()
    truth = SCENES[name]((14, 20, 20) if quick else (20, 44, 44), random)
    image = phantoms.counts(phantoms.blurred(truth, psf), random)
    start = time.perf_counter()
    post = imaging.restore(
        image, psf, noise=imaging.Camera(), draws=20 if quick else None, progress=False
    )
    seconds, inside = time.perf_counter() - start, phantoms.inside(post, truth)
    usual = restoration.richardson_lucy(image, psf, clip=False)
    best = phantoms.richardson_lucy_at_best(image, psf, truth, 20 if quick else 600)
    error = phantoms.rms(post.mean.numpy() - truth)
    pictures[name] = {"Truth": truth, "Input": image, "Richardson-Lucy": usual}
    pictures[name] |= {"restore": post.mean.numpy(), "Its error bar": post.std.numpy()}
    return {
        "Scene": name,
        "Input": phantoms.rms(image - truth),
        "scikit-image, 50 steps": phantoms.rms(usual - truth),
        "With a margin, at its best step": best,
        "restore": error,
        "Ratio": error / best,
        "Inside": f"{inside.mean():.0%}",
        "On the structures": f"{inside[truth > truth.max() / 10].mean():.0%}",
        "Seconds": seconds,
        "Trusted": post.trusted or post.verdict,
    }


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
    options, pictures = common.parser(__doc__, "stacks").parse_args(), {}
    warnings.simplefilter("ignore")
    names = list(SCENES)[: 1 if options.quick else None]
    rows = [measure(name, options.quick, pictures) for name in names]
    common.write_csv(options.out / "stacks.csv", rows)
    common.print_table(rows)
    print(
        f"Geometric mean of the ratios: {np.exp(np.mean([np.log(r['Ratio']) for r in rows])):.2f}"
    )
    draw(pictures, options.out / "stacks.png")


if __name__ == "__main__":
    main()
