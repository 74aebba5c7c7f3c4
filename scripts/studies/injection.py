"""Whether a good verdict is earned: stars and discs of known flux, added to real frames.

It takes the folder of `real_files`, and those of its grey frames that are trusted. Each source
brings photon noise by the frame's own model. Its flux is the sum in an aperture, less that which
the frame alone has there, and its interval is the former's.
"""

import re
import warnings
from pathlib import Path

import numpy as np

from scripts import common, phantoms
from torchlmc import imaging

from .real_files import listed

KINDS = {"stars": 0, "discs": 3}  # and their radii


def sources(shape, radius, random):
    """Each of unit flux, in the middle of a cell, and the labels of their apertures."""
    scene, labels, places = np.zeros(shape), np.zeros(shape, int), np.indices(shape)
    for label, cell in enumerate(np.ndindex(*(size // 28 for size in shape)), 1):
        centre = 28 * np.array(cell) + 14 + random.integers(-2, 3, 2)
        distance = np.hypot(*(places - centre[:, None, None]))
        scene += (distance <= radius) / np.sum(distance <= radius)
        labels[distance <= radius + 4] = label
    return scene, labels


def measure(path, psf, random, draws):
    frame = imaging.open_image(path).values.numpy()
    for kind, radius in KINDS.items() if frame.ndim == 2 else ():
        scene, labels = sources(frame.shape, radius, random)
        alone = imaging.restore(frame, psf, regions=labels, draws=draws, progress=False)
        if not (alone.trusted or draws):
            return
        gain = re.search(r"gain=([^,]+)", alone.settings["noise"])
        # At least 10,000 photons, so that their own scatter is 1%.
        flux = max(200 * float(alone.regions["std"].median()), 1e4 * float(gain[1]) if gain else 0)
        light = flux * phantoms.blurred(scene, alone.psfs[0]["after"].numpy())
        light = float(gain[1]) * random.poisson(light / float(gain[1])) if gain else light
        post = imaging.restore(frame + light, psf, regions=labels, draws=draws, progress=False)
        found, lower, upper = (
            post.regions[k] - alone.regions["flux"] for k in ("flux", "lower", "upper")
        )
        yield {
            "File": path.name,
            "Kind": kind,
            "Sources": len(found),
            "Median error": float((found / flux - 1).abs().median()),
            "Inside": int(((lower <= flux) & (flux <= upper)).sum()),
            "Trusted": post.trusted,
        }


def main():
    flags = common.parser(__doc__, "injection")
    flags.add_argument("folder", type=Path)
    options, random = flags.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore")
    draws = 20 if options.quick else None
    rows = [row for pair in listed(options.folder) for row in measure(*pair, random, draws)]
    common.write_csv(options.out / "injection.csv", rows)
    common.print_table(rows)
    for name, own in (("All", rows), ("Trusted", [row for row in rows if row["Trusted"]])):
        if own:
            inside = sum(row["Inside"] for row in own) / sum(row["Sources"] for row in own)
            errors = [row["Median error"] for row in own]
            print(
                f"{name}: {np.median(errors):.1%} off, at worst {max(errors):.1%}; {inside:.0%} in"
            )


if __name__ == "__main__":
    main()
