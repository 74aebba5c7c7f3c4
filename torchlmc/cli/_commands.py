"""What each subcommand does: arguments in, files out."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import _distributed, imaging, linops
from ..imaging._write import claim_folder

_LARGEST_PSF = 4096


def say(text: str, file: Any = None) -> None:
    """Print once, however many ranks there are."""
    if _distributed.rank() == 0:
        print(text, file=file)


@contextlib.contextmanager
def process_group() -> Iterator[None]:
    """Join the other ranks, if `torchrun` started this process."""
    launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ
    if not launched or torch.distributed.is_initialized():
        yield
        return
    torch.distributed.init_process_group("gloo")  # ranks exchange only their results
    try:
        yield
    finally:
        torch.distributed.destroy_process_group()


def deconvolve(out: Path, force: bool, **options: Any) -> None:
    """`torchlmc deconvolve`."""
    given, (y, psf) = dict(options), _read_inputs(options)
    claim_folder(out, imaging.Posterior, force)
    post = imaging.deconvolve(y, psf, **_keywords(options))
    _finish(post, out, force, given["input"].name, given)


def find_map(out: Path, force: bool, **options: Any) -> None:
    """`torchlmc map`."""
    given, (y, psf) = dict(options), _read_inputs(options)
    claim_folder(out, imaging.MapEstimate, force)
    estimate = imaging.map_estimate(y, psf, **_keywords(options))
    _finish(estimate, out, force, given["input"].name, given)


def demo(out: Path, force: bool, **options: Any) -> None:
    """`torchlmc demo`."""
    claim_folder(out, imaging.Posterior, force)
    given, (y, truth) = dict(options), imaging.paper_observation()
    post = imaging.deconvolve(y, linops.paper_blur(1), **_keywords(options))
    before, after = imaging.psnr(y, truth), imaging.psnr(post.mean, truth)
    say(f"PSNR: {before:.2f} dB observed, {after:.2f} dB restored")
    _finish(post, out, force, "camera, blurred by a 5 by 5 box", given)


def _read_inputs(options: dict[str, Any]) -> tuple[Tensor, Tensor]:
    psf = _read_psf(options.pop("psf"))
    return imaging.read_image(options.pop("input"), options.pop("plane", None)), psf


def _read_psf(text: str) -> Tensor:
    kind, _, number = text.partition(":")
    if kind not in ("box", "gaussian") or Path(text).exists():
        return imaging.read_psf(text)
    with contextlib.suppress(ValueError):
        if kind == "box" and int(number) <= _LARGEST_PSF:
            return linops.box_kernel(int(number))
        if kind == "gaussian" and float(number) <= _LARGEST_PSF / 8:
            return linops.gaussian_kernel(float(number))
    raise ValueError(
        f"--psf {text} is no PSF; give box:SIDE with a whole side of 1 to {_LARGEST_PSF}, or "
        f"gaussian:STD with a positive STD of up to {_LARGEST_PSF // 8}"
    )


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """The options as the library takes them."""
    if "mask" in options:
        options["mask"] = imaging.read_image(options["mask"])
    if "init" in options:
        try:
            options["init"] = float(options["init"])
        except ValueError:
            options["init"] = imaging.read_image(options["init"])
    if options.get("device") == "cuda" and "LOCAL_RANK" in os.environ:
        options["device"] = f"cuda:{os.environ['LOCAL_RANK']}"
    return options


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
