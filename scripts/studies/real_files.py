"""`restore` on every file of a folder, told only the PSF that its `psfs.csv` gives.

That table has the columns `file` and `psf`, which is a name or a file in the folder.
"""

import csv
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from scripts import common
from torchlmc import imaging


def listed(folder):
    with (folder / "psfs.csv").open(newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            psf = folder / row["psf"]
            yield folder / row["file"], psf if psf.is_file() else row["psf"]


def draw(posts, path):
    """Each file's first plane: the input, the result on the same scale, and the residual."""
    rows = -(-len(posts) // 3)
    figure, axes = pyplot.subplots(rows, 9, figsize=(18, 2.15 * rows), layout="tight")
    for axis in axes.flat:
        axis.set_axis_off()
    for line, (name, post) in zip(axes.reshape(-1, 3), posts.items(), strict=False):
        index = tuple(slice(None) if axis in "YX" else 0 for axis in post.settings["axes"])
        seen, mean, residual = (
            a.numpy()[index] for a in (post.observation, post.mean, post.residual)
        )
        low, middle, high = np.quantile(seen, (0.005, 0.5, 1))
        scale = {"norm": "asinh", "vmin": -1, "vmax": (high - middle) / (middle - low or 1)}
        for axis, image in zip(line, (seen, mean), strict=False):
            axis.imshow((image - middle) / (middle - low or 1), "gray", **scale)
        line[2].imshow(residual, "RdBu_r", vmin=-4, vmax=4)
        line[1].set_title(name, color="green" if post.trusted else "firebrick", fontsize=10)
    figure.savefig(path, dpi=100)


def main():
    flags = common.parser(__doc__, "real_files")
    flags.add_argument("folder", type=Path)
    flags.add_argument("--only", nargs="+", help="the stems of some of its files")
    options, rows, posts = flags.parse_args(), [], {}
    warnings.simplefilter("ignore")
    for path, psf in listed(options.folder):
        if options.only and path.stem not in options.only:
            continue
        start = time.perf_counter()
        try:
            post = imaging.restore(path, psf, draws=20 if options.quick else None, progress=False)
        except (ValueError, OSError) as error:
            failed, text = "refused", str(error)
        else:
            failed = ", ".join(check.check for check in post.checks if not check.passed)
            posts[path.name], text = post, "\n".join([*post.notes, post.verdict])
        print(f"{path.name}\n{text}\n", flush=True)
        seconds = round(time.perf_counter() - start, 1)
        rows.append({"File": path.name, "Verdict": failed or "trusted", "Seconds": seconds})
    common.write_csv(options.out / "verdicts.csv", rows)
    common.print_table(rows)
    print(f"{sum(row['Verdict'] == 'trusted' for row in rows)} of {len(rows)} are trusted.")
    if posts:
        draw(posts, options.out / "real_files.png")


if __name__ == "__main__":
    main()
