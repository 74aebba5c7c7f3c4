"""`restore` on every file that a folder's `psfs.csv` lists, told nothing.

That table has the columns `file` and `psf`, which is a name or a file in the folder. Its PSFs are
only shown beside those that are found, unless `--told` gives them to `restore`.
"""

import csv
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from scripts import common, scores
from torchlmc import imaging


def listed(folder):
    with (folder / "psfs.csv").open(newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            psf = folder / row["psf"]
            yield folder / row["file"], psf if psf.is_file() else row["psf"]


def first_planes(post, *names):
    index = tuple(slice(None) if axis in "YX" else 0 for axis in post.settings["axes"])
    return [getattr(post, name).numpy()[index] for name in names]


def draw(posts, path):
    """Each file's first plane: the input, the result on the same scale, and the residual."""
    rows = -(-len(posts) // 3)
    figure, axes = pyplot.subplots(rows, 9, figsize=(18, 2.15 * rows), layout="tight")
    for axis in axes.flat:
        axis.set_axis_off()
    for line, (name, post) in zip(axes.reshape(-1, 3), posts.items(), strict=False):
        seen, mean, residual = first_planes(post, "observation", "mean", "residual")
        low, middle, high = np.quantile(seen, (0.005, 0.5, 1))
        scale = {"norm": "asinh", "vmin": -1, "vmax": (high - middle) / (middle - low or 1)}
        for axis, image in zip(line, (seen, mean), strict=False):
            axis.imshow((image - middle) / (middle - low or 1), "gray", **scale)
        line[2].imshow(residual, "RdBu_r", vmin=-4, vmax=4)
        line[1].set_title(name, color="green" if post.trusted else "firebrick", fontsize=10)
    figure.savefig(path, dpi=100)


def trial(job):
    path, listed_psf, is_told, draws = job
    start, row = time.perf_counter(), {"File": path.name, "Listed PSF": Path(listed_psf).name}
    try:
        post = imaging.restore(path, listed_psf if is_told else None, draws=draws, progress=False)
    except (ValueError, OSError) as error:
        empty = dict.fromkeys(("PSF from", "FWHM", "Sharpening", "Seconds"), "")
        return row | {"Verdict": "refused"} | empty, None, str(error)
    failed = ", ".join(check.check for check in post.checks if not check.passed)
    row |= {"Verdict": failed or "trusted", "PSF from": post.psfs[0]["source"]}
    row["FWHM"] = " ".join(f"{psf['fwhm']:.2f}" for psf in post.psfs)
    row["Sharpening"] = scores.sharpening(*first_planes(post, "mean", "observation"))
    row["Seconds"] = round(time.perf_counter() - start, 1)
    return row, post, "\n".join([*post.notes, post.verdict])


def main():
    flags = common.parser(__doc__, "real_files")
    flags.add_argument("folder", type=Path)
    flags.add_argument("--only", nargs="+", help="the stems of some of its files")
    flags.add_argument("--told", action="store_true")
    flags.add_argument("--jobs", type=int, default=1)
    options, rows, posts = flags.parse_args(), [], {}
    warnings.simplefilter("ignore")
    jobs = [
        (path, psf, options.told, 20 if options.quick else None)
        for path, psf in listed(options.folder)
        if path.stem in (options.only or [path.stem])
    ]
    for row, post, text in common.shared_out(trial, jobs, options.jobs):
        print(f"{row['File']}\n{text}\n", flush=True)
        rows.append(row)
        posts |= {} if post is None else {row["File"]: post}
    common.write_csv(options.out / "verdicts.csv", rows)
    common.print_table(rows)
    print(f"{sum(row['Verdict'] == 'trusted' for row in rows)} of {len(rows)} are trusted.")
    if posts:
        draw(posts, options.out / "real_files.png")


if __name__ == "__main__":
    main()
