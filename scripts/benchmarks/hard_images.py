"""Default runs of `restore` that mix slowly: real camera shake, and a field of bright stars.

The folder is as for `scripts.studies.pairs`, and its images named shake-* are timed beside BM3D.
Run the star field under another release to compare the two.
"""

import argparse
import statistics
import warnings
from pathlib import Path

import numpy as np

from scripts import phantoms
from scripts.studies import quality
from torchlmc import imaging

from .timing import seconds


def times_bm3d(psf_path):
    """BM3D is told a noise of one grey level."""
    path = psf_path.with_stem(psf_path.stem.removesuffix("-psf"))
    y, psf = (imaging.open_image(one).values.double().numpy() for one in (path, psf_path))
    ours = seconds(lambda: imaging.restore(path, psf_path, progress=False))
    return ours / seconds(lambda: next(quality.bm3d(y, psf / psf.sum(), 1.0)))


def star_field(seed):
    """The seconds for 36 stars of 1,000 to 300,000 photons, with their fluxes and no PSF told."""
    random, scene = np.random.default_rng(seed), np.full((160, 160), 100.0)
    labels, grid = np.zeros(scene.shape, int), np.moveaxis(np.indices(scene.shape), 0, -1)
    for label, cell in enumerate(np.ndindex(6, 6), 1):
        place = 17 + 25 * np.array(cell) + random.integers(-6, 7, 2)
        scene[*place] += 10 ** random.uniform(3, 5.5)
        labels[np.linalg.norm(grid - place, axis=-1) <= 2.3] = label
    psf = phantoms.binned(lambda r: (1 + (r / 3.4) ** 2) ** -3.0, 12)
    counts = random.poisson(phantoms.blurred(scene, psf)).astype("f4")
    imaging.restore(counts[:48, :48], regions=labels[:48, :48], draws=2, progress=False)
    return seconds(lambda: imaging.restore(counts, regions=labels, progress=False))


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("folder", type=Path, nargs="?")
    folder = flags.parse_args().folder
    warnings.simplefilter("ignore")
    print("36 stars, seconds for three fields:", *(f"{star_field(n):.1f}" for n in range(3)))
    if folder is not None:
        ratios = [times_bm3d(path) for path in sorted(folder.glob("shake-*-psf.*"))]
        typical, most = statistics.median(ratios), max(ratios)
        print(f"Camera shake, times BM3D's: median {typical:.1f}, most {most:.1f}")


if __name__ == "__main__":
    main()
