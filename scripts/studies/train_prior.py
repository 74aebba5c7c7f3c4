"""Train the prior that ships with torchlmc. With `--install` it replaces the package's own.

That also measures the prior's softness, and `--softness` measures only that, for the shipped prior.
`--colour` trains the experts on colour instead, starting from the shipped ones for grey.
"""

import numpy as np
import torch
from scipy import ndimage
from skimage import color, data, transform

from scripts import common, phantoms
from torchlmc.imaging import LearnedPrior
from torchlmc.imaging._fit_prior import in_principal_axes
from torchlmc.imaging.calibration._families import patch_widths, with_sharpest_core
from torchlmc.imaging.calibration._marginal import Estimate, MarginalFit
from torchlmc.imaging.calibration._piece import patches_of
from torchlmc.imaging.estimation import SHIPPED, SHIPPED_COLOUR, training
from torchlmc.imaging.model.psf.families import FAMILIES

# How often each of scikit-image's pictures is drawn from. All are CC0 or in the public domain.
PHOTOGRAPHS = {
    "astronaut": 3,
    "coffee": 2,
    "rocket": 1.5,
    "gravel": 1.5,
    "chelsea": 1,
    "immunohistochemistry": 1,
    "text": 1,
    "hubble_deep_field": 0.3,
    "retina": 0.3,
}
DRAWN_SHARE, DRAWINGS, OVERSAMPLING = 0.3, 1500, 4
NOISES, CONTRASTS, GRAINS = (0.7, 8.0), (0.8, 1.8), (0.7, 2.5)  # in 8-bit units


def photographs():
    """Each at its own size and at half of it."""
    for name in PHOTOGRAPHS:
        picture = getattr(data, name)()
        grey = 255 * color.rgb2gray(picture) if picture.ndim == 3 else picture.astype(float)
        even = grey[: len(grey) // 2 * 2, : grey.shape[1] // 2 * 2]
        yield from (grey, transform.downscale_local_mean(even, 2))


def drawing(random, size=None):
    """Shaded boxes and ellipses on top of each other, which teach clean edges.

    With a `size` of (3, 1, 1), each has three shades.
    """
    y, x = np.indices([OVERSAMPLING * training.PATCH] * 2, np.float32) / OVERSAMPLING
    image = np.ones_like(x) * random.uniform(0, 255, size)
    for _ in range(random.integers(2, 14)):
        angle = random.uniform(0, np.pi) if random.random() < 0.6 else random.normal(0, 0.05)
        top, left = random.uniform(-10, training.PATCH + 10, 2).tolist()
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        u, v = (x - left) * cos + (y - top) * sin, (y - top) * cos - (x - left) * sin
        a, b = (side / float(np.exp(random.uniform(0, 4))) for side in (u, v))
        inside = np.maximum(abs(a), abs(b)) < 1 if random.random() < 0.6 else a * a + b * b < 1
        shade = random.uniform(0, 255, size) + random.normal(0, 0.7) * u + random.normal(0, 0.7) * v
        image = np.where(inside, shade, image)
    soft = ndimage.gaussian_filter(image, OVERSAMPLING * random.uniform(0.3, 0.9), axes=(-2, -1))
    return random.uniform(0.14, 0.7) * soft[..., 2::OVERSAMPLING, 2::OVERSAMPLING]


def install_softness():
    """The median width that the blind fit finds in the photographs, once binned to be sharp."""
    random, widths = np.random.default_rng(0), []
    for picture in list(photographs())[::2]:
        sharp = transform.downscale_local_mean(picture, 3)[:-1, :-1]
        sharp = phantoms.middle(sharp, min(len(sharp), 96))
        y = (sharp - sharp.mean()) / 2 + random.standard_normal(sharp.shape)
        patches = patches_of([(y, np.ones_like(y), np.isfinite(y))], 0.6, 12)
        fit = MarginalFit(patches, 0.6, 0, torch.device("cpu"), lambda *_: None)
        start = Estimate(FAMILIES["gaussian"], np.log([0.6, 1, 1]), np.zeros(3), 1.0)
        widths.append(np.exp(with_sharpest_core(start, patch_widths(start, fit)).theta[0]))
    print("The widths:", np.round(widths, 2))
    with np.load(SHIPPED) as file:
        arrays = dict(file) | {"softness": np.median(widths).round(2)}
    np.savez(SHIPPED, **arrays)


def colour_photographs():
    """Along their principal axes, with the luminance in 8-bit units. Binning sharpens chroma."""
    for name in list(PHOTOGRAPHS)[:6]:
        for factor in (1, 2) if (picture := getattr(data, name)()).ndim == 3 else ():
            binned = transform.downscale_local_mean(picture, (factor, factor, 1))[:-1, :-1]
            yield PHOTOGRAPHS[name], in_principal_axes(np.moveaxis(binned, -1, 0)) / 3**0.5


def main():
    flags = common.parser(__doc__, "train_prior")
    flags.add_argument("--install", action="store_true")
    flags.add_argument("--updates", type=int, default=3000)
    flags.add_argument("--softness", action="store_true")
    flags.add_argument("--colour", action="store_true")
    options = flags.parse_args()
    if options.softness:
        install_softness()
        return
    torch.set_num_threads(1)  # the patches are small, and sums then come in one order
    random = np.random.default_rng(0)
    options.out.mkdir(parents=True, exist_ok=True)
    images, shares = list(photographs()), np.repeat(list(PHOTOGRAPHS.values()), 2)
    if options.colour:
        shares, images = map(list, zip(*colour_photographs(), strict=True))
    size = (3, 1, 1) if options.colour else None
    drawings = [drawing(random, size) for _ in range(10 if options.quick else DRAWINGS)]

    def patch(random):
        if random.random() < DRAWN_SHARE:
            piece = drawings[random.integers(len(drawings))]
        else:
            image = images[random.choice(len(images), p=shares / np.sum(shares))]
            piece = training.cut_from(image, random)
        grain = random.uniform(*GRAINS) * random.standard_normal(piece.shape)
        return training.turned(piece, random) * random.uniform(*CONTRASTS) + grain

    updates = 3 if options.quick else options.updates
    if options.colour:
        start = training.coloured(LearnedPrior.load().experts)
        experts = training.train(start, patch, NOISES, updates, random, progress=True)
        arrays = {f"colour_{name}": part.numpy() for name, part in experts._asdict().items()}
        np.savez(SHIPPED_COLOUR if options.install else options.out / "colour.npz", **arrays)
        return
    start = training.untrained(random)
    prior = LearnedPrior(training.train(start, patch, NOISES, updates, random, progress=True))
    prior.save(SHIPPED if options.install else options.out / "learned.npz")
    if options.install:
        install_softness()


if __name__ == "__main__":
    main()
