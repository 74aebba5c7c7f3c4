"""`restore` on a folder of real images, each against a reference that was measured too.

`NAME.tif` goes with `NAME-reference.tif`, and with `NAME-psf.tif` if its PSF is known; any format
will do. A reference may be sharper than the image or only less noisy, so the result is scored both
as it is and as the instrument would see it. The PSNR means something only where the units agree.
"""

import time
import warnings
from pathlib import Path

from scripts import common, scores
from torchlmc import imaging


def trial(reference):
    name = reference.stem.removesuffix("-reference")
    path, psf = (next(reference.parent.glob(f"{name}{end}.*"), None) for end in ("", "-psf"))
    start = time.perf_counter()
    post = imaging.restore(path, psf, progress=False)
    seconds, sharp = time.perf_counter() - start, imaging.open_image(reference).values.numpy()
    images = {"input": post.observation, "mean": post.mean, "blurred": post.blurred}
    row = {"Image": name, "PSF": post.psfs[0]["source"], "FWHM": post.psfs[0]["fwhm"]}
    row |= {f"Unexplained, {key}": scores.unexplained(one, sharp) for key, one in images.items()}
    row |= {f"dB, {key}": scores.aligned(one, sharp)[0] for key, one in images.items()}
    failed = ", ".join(check.check for check in post.checks if not check.passed)
    return row | {"Verdict": failed or "trusted", "Seconds": round(seconds, 1)}


def main():
    flags = common.parser(__doc__, "pairs")
    flags.add_argument("folder", type=Path)
    flags.add_argument("--jobs", type=int, default=1)
    options = flags.parse_args()
    warnings.simplefilter("ignore")
    if not (references := sorted(options.folder.glob("*-reference.*"))):
        flags.error(f"{options.folder} has no file named NAME-reference")
    rows = list(common.shared_out(trial, references[: 1 if options.quick else None], options.jobs))
    common.write_csv(options.out / "pairs.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
