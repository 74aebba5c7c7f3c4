"""What each subcommand does: arguments in, files out."""

from pathlib import Path
from typing import Any

from torch import Tensor

from .. import _distributed, _files, imaging, linops
from ..imaging import claim_folder
from ..imaging.io import write_image
from ..imaging.model.psf import named_kernel
from ._restoring import restore as restore
from ._shared import files_read, listed, local_device, say

# With --restore, the demo accepts only these flags.
_OF_RESTORE = ("draws", "chains", "seed", "device", "progress")
_OF_BEADS = ("image", "shape", "axes")


def _claim_file(out: Path, force: bool, inputs: list[Path]) -> None:
    _files.spare(out, inputs)
    if out.is_dir() or (out.exists() and not force):
        raise FileExistsError(f"{out} exists; choose another file, or pass --force for a file")
    _files.prepare_folder(out.parent)


def psf(out: Path, force: bool, beads: bool = False, **options: Any) -> None:
    """`torchlmc psf`."""
    if beads and "image" not in options:
        raise ValueError("--beads needs the file that shows them")
    if wrong := sorted(options.keys() - _OF_BEADS if beads else options.keys() & {"axes"}):
        flag = f"--{wrong[0].replace('_', '-')}"
        raise ValueError(f"{flag} is for a PSF {'without' if beads else 'with'} --beads; drop it")
    if out.suffix.lower() not in (".tif", ".tiff"):
        raise ValueError(f"{out} will be a TIFF file; end its name with .tif")
    _claim_file(out, force, files_read(options))
    found = (imaging.bead_psf if beads else imaging.microscope_psf)(**options)
    write_image(out, found.values, found.metadata)
    say("\n".join([*(f"{key}: {value}" for key, value in found.header.items()), repr(found)]))
    say(f"The PSF is in {out}; give that to restore as --psf")


def fit_prior(inputs: list[Path], out: Path, force: bool, **options: Any) -> None:
    """`torchlmc fit-prior`."""
    _claim_file(out, force, listed(inputs))
    imaging.fit_prior(listed(inputs), **options).save(out)
    say(f"The prior is in {out}; give that to restore as --prior")


def deconvolve(out: Path, force: bool, **options: Any) -> None:
    """`torchlmc deconvolve`."""
    given, (y, psf) = dict(options), _read_inputs(options)
    claim_folder(out, imaging.Posterior, force, inputs=files_read(given))
    post = imaging.deconvolve(y, psf, **_keywords(options))
    _finish(post, out, force, given["input"].name, given)


def find_map(out: Path, force: bool, **options: Any) -> None:
    """`torchlmc map`."""
    given, (y, psf) = dict(options), _read_inputs(options)
    claim_folder(out, imaging.MapEstimate, force, inputs=files_read(given))
    estimate = imaging.map_estimate(y, psf, **_keywords(options))
    _finish(estimate, out, force, given["input"].name, given)


def demo(out: Path, force: bool, restore: bool = False, **options: Any) -> None:
    """`torchlmc demo`."""
    if restore and (others := sorted(options.keys() - _OF_RESTORE)):
        raise ValueError(f"--{others[0].replace('_', '-')} is for the demo without --restore")
    given, (y, truth) = dict(options), imaging.paper_observation()
    if restore:
        image = imaging.Image(y)
        claim_folder(out, imaging.Posterior, force, image.metadata)
        post = imaging.restore(image, "box:5", boundary="zero", **local_device(options))
    else:
        claim_folder(out, imaging.Posterior, force)
        post = imaging.deconvolve(y, linops.paper_blur(1), **_keywords(options))
    before, after = imaging.psnr(y, truth), imaging.psnr(post.mean, truth)
    say(f"PSNR: {before:.2f} dB observed, {after:.2f} dB restored")
    _finish(post, out, force, "camera, blurred by a 5 by 5 box", given)


def _read_inputs(options: dict[str, Any]) -> tuple[Tensor, Tensor]:
    psf = _read_psf(options.pop("psf"))
    return imaging.read_image(options.pop("input"), options.pop("plane", None)), psf


def _read_psf(text: str) -> Tensor:
    kernel = named_kernel(text)
    return imaging.read_psf(text) if kernel is None else kernel


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Convert the flags to the library's keywords, reading any image files that they name."""
    if "mask" in options:
        options["mask"] = imaging.read_image(options["mask"])
    if "init" in options:
        try:
            options["init"] = float(options["init"])
        except ValueError:
            options["init"] = imaging.read_image(options["init"])
    return local_device(options)


def _finish(result: Any, out: Path, force: bool, title: str, given: dict[str, Any]) -> None:
    origin = {name: "given" if name in given else "estimated" for name in ("sigma", "tau")}
    say(f"sigma {result.sigma:.4g} ({origin['sigma']}), tau {result.tau:.4g} ({origin['tau']})")
    if isinstance(result, imaging.Posterior):
        say(result.verdict)
    if _distributed.rank() == 0:
        given.pop("progress", None)
        imaging.write_results(result, out, title=title, settings=given, force=force)
    first = "report.html" if isinstance(result, imaging.Posterior) else "map.png"
    say(f"Results are in {out}; open {out / first}")
