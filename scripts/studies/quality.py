"""How well `restore` does on photographs that nothing was tuned on, beside other methods.

`restore` is given only the blur. The others get the help that they need: Wiener's filter and
Richardson-Lucy take the setting that comes closest to the truth, and BM3D is told the noise. Their
scene repeats past the frame, as their transforms assume, and has the same noise.

`--tuning` takes instead the photographs on which the rule for the prior's scale was fitted.
"""

import importlib.util
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib import cbook, pyplot
from scipy import ndimage
from skimage import color, data, restoration

from scripts import common, phantoms
from torchlmc import imaging

BOX_5, BOX_7 = np.ones((5, 5)) / 25, np.ones((7, 7)) / 49
NARROW, WIDE = phantoms.bell(1.2, 1.2), phantoms.bell(1.6, 1.6)
PROBLEMS = {  # each with a box and a Gaussian, and the noise under each
    "camera": ((BOX_5, 0.75), (WIDE, 2.0)),
    "coins": ((BOX_5, 3.0), (WIDE, 2.0)),
    "moon": ((BOX_5, 1.0), (NARROW, 2.0)),
    "brick": ((BOX_7, 2.0), (NARROW, 0.75)),
    "grass": ((BOX_7, 0.75), (WIDE, 3.0)),
    "page": ((BOX_5, 1.0), (NARROW, 3.0)),
}
HELD_OUT = dict(
    zip(
        ("ascent", "hopper", "china", "flower", "motorcycle", "aero"),
        PROBLEMS.values(),
        strict=True,
    )
)
SIDE, RIM = 176, 32


def held_out(name, side=SIDE):
    """The middle of a photograph that matplotlib, PyWavelets or a scikit ships, in grey."""
    if name in ("ascent", "aero"):
        picture = getattr(importlib.import_module("pywt").data, name)()
    elif name == "hopper":
        picture = pyplot.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    elif name == "motorcycle":
        picture = pyplot.imread(Path(data.data_dir, "motorcycle_left.png")) * 255
    else:
        picture = importlib.import_module("sklearn.datasets").load_sample_image(f"{name}.jpg")
    grey = picture.astype(float) if picture.ndim == 2 else color.rgb2gray(picture.astype(float))
    return phantoms.middle(grey, side)


def psnr(image, truth):
    return 20 * np.log10(255 / phantoms.rms(np.asarray(image) - truth))


def wiener(y, psf, _sigma):
    for balance in np.geomspace(1e-4, 1, 17):
        yield restoration.wiener(y, psf, balance, clip=False)


def richardson_lucy(y, psf, _sigma):
    for steps in (3, 5, 8, 12, 20, 30, 50, 80, 120):
        wide = np.pad(y.clip(1e-3), RIM, "wrap")
        yield restoration.richardson_lucy(wide, psf, steps, clip=False)[RIM:-RIM, RIM:-RIM]


def bm3d(y, psf, sigma):
    vars(np).setdefault("trapz", np.trapezoid)  # bm4d still uses NumPy's old name
    deblur = importlib.import_module("bm3d").bm3d_deblurring
    yield 255 * deblur(y[..., None] / 255, np.array(sigma / 255), psf).reshape(y.shape)


def by_peer(peer, y, psf, sigma, truth):
    start = time.perf_counter()
    tries = list(peer(y, psf, sigma))
    seconds = (time.perf_counter() - start) / len(tries)
    return max(tries, key=lambda image: psnr(image, truth)), {"seconds": seconds}


def by_sampling(prior, y, psf, truth, draws):
    start = time.perf_counter()
    post = imaging.restore(y, psf, prior=prior, draws=draws, progress=False)
    lower, upper, inside = post.lower.numpy(), post.upper.numpy(), phantoms.inside(post, truth)
    slope = np.hypot(*np.gradient(truth))
    return post.mean.numpy(), {
        "seconds": time.perf_counter() - start,
        "score": np.mean(upper - lower + 20 * np.maximum(lower - truth, truth - upper).clip(0)),
        "inside": inside.mean(),
        "inside at edges": inside[slope >= np.quantile(slope, 0.95)].mean(),
        "trusted": post.trusted,
    }


def measure(quick, is_tuning, pictures):
    random, peers = np.random.default_rng(0), {"Wiener": wiener, "Richardson-Lucy": richardson_lucy}
    peers |= {"BM3D": bm3d} if importlib.util.find_spec("bm3d") and not quick else {}
    for name, problems in list((PROBLEMS if is_tuning else HELD_OUT).items())[
        : 1 if quick else None
    ]:
        truth = phantoms.photograph(name, 48 if quick else SIDE) if is_tuning else held_out(name)
        for kind, (psf, sigma) in zip(("box", "Gaussian"), problems, strict=True):
            noise = random.normal(0, sigma, truth.shape)
            y = phantoms.blurred(truth, psf) + noise
            wrapped = ndimage.convolve(truth, psf, mode="wrap") + noise
            found = {"Input": (y, {})}
            found |= {key: by_peer(peer, wrapped, psf, sigma, truth) for key, peer in peers.items()}
            for key, prior in (("TV", "tv"), ("Learned", "learned")):
                found[key] = by_sampling(prior, y, psf, truth, 100 if quick else None)
            pictures[name, kind] = {key: image for key, (image, _) in found.items()}, truth
            for key, (image, numbers) in found.items():
                empty = dict.fromkeys(("seconds", "score", "inside", "inside at edges", "trusted"))
                row = {"image": name, "blur": kind, "method": key, "dB": psnr(image, truth)}
                yield row | empty | numbers


def summary(rows):
    def column(method, key):
        return np.array([row[key] for row in rows if row["method"] == method], float)

    for method in dict.fromkeys(row["method"] for row in rows):
        gain, inside = column("Learned", "dB") - column(method, "dB"), column(method, "inside")
        score = np.exp(np.log(column(method, "score") / column("TV", "score")).mean())
        cells = {
            "Method": method,
            "PSNR, dB": f"{column(method, 'dB').mean():.2f}",
            "Learned's gain": f"{gain.mean():+.2f} ({gain.min():+.2f} to {gain.max():+.2f})",
            "Interval score over TV's": f"{score:.2f}",
            "Inside": f"{inside.mean():.0%} ({inside.min():.1%} to {inside.max():.1%})",
            "Inside, at edges": f"{column(method, 'inside at edges').mean():.0%}",
            "Seconds": f"{column(method, 'seconds').mean():.2g}",
        }
        yield {key: "" if "nan" in cell else cell for key, cell in cells.items()}


def draw(pictures, path):
    shown = [key for key in pictures if key[1] == "box"][:3]
    count = len(pictures[shown[0]][0])
    figure, axes = pyplot.subplots(
        len(shown), count, figsize=(1.9 * count, 2.1 * len(shown)), squeeze=False, layout="tight"
    )
    for line, (images, truth) in zip(axes, map(pictures.get, shown), strict=True):
        for axis, (name, image) in zip(line, images.items(), strict=True):
            axis.imshow(image[:96, :96], "gray", vmin=truth.min(), vmax=truth.max())
            axis.set_title(f"{name}, {psnr(image, truth):.1f} dB", fontsize=9)
            axis.set_axis_off()
    figure.savefig(path, dpi=100)


def main():
    flags = common.parser(__doc__, "quality")
    flags.add_argument("--tuning", action="store_true")
    options, pictures = flags.parse_args(), {}
    warnings.simplefilter("ignore")
    rows = list(measure(options.quick, options.tuning or options.quick, pictures))
    common.write_csv(options.out / "quality.csv", rows)
    common.print_table(list(summary(rows)))
    draw(pictures, options.out / "quality.png")


if __name__ == "__main__":
    main()
