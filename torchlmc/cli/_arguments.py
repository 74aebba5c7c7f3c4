"""The command's flags. Omitted flags are not passed on, so the library's defaults apply."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..imaging.chains import METHODS
from ..imaging.io import KNOWN
from ..imaging.planning import CHANNELS, FINDINGS, NOISES, PAPER_PRIORS, PRIORS
from ..linops import BOUNDARIES

_SWITCH = argparse.BooleanOptionalAction


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations are refused, because a new flag could make an existing one ambiguous.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchlmc: error: {message}; see {self.prog} --help\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    parser = _Parser(prog="torchlmc", description="Image restoration with error bars.")
    parser.add_argument("--version", action="version", version=f"torchlmc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, function: str, text: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(command=function)
        return command

    _add_restore(add("restore", "restore", "Restore images or stacks, with error bars."))

    _add_psf(add("psf", "psf", "Compute a microscope's PSF, or average it from beads."))

    fit = add("fit-prior", "fit_prior", "Fit the learned prior to sharp images of your own.")
    fit.add_argument("inputs", type=Path, nargs="+", metavar="INPUT", help="files or folders")
    fit.add_argument("--updates", type=int, help="default: 400")
    fit.add_argument("--seed", type=int, help="default: 0")
    _add_output(fit, required=True, metavar="FILE", help="an NPZ file, for restore's --prior")

    deconvolve = add("deconvolve", "deconvolve", "Sample an image under the paper's model.")
    _add_input(deconvolve)
    _add_output(deconvolve, required=True)
    _add_model(deconvolve).add_argument("--noise", choices=NOISES, help="default: gaussian")
    _add_sampling(deconvolve)

    mode = add("map", "find_map", "Find the most probable image, without error bars.")
    _add_input(mode)
    _add_output(mode, required=True)
    _add_model(mode)
    solver = mode.add_argument_group("solver")
    solver.add_argument("--iterations", type=int, help="default: 1000")
    _add_steps(solver)

    demo = add("demo", "demo", "Blur scikit-image's camera as the paper does, and restore it.")
    _add_output(demo, default=Path("torchlmc-demo"))
    demo.add_argument(
        "--restore", action="store_true", help="use `restore` instead of `deconvolve`"
    )
    _add_model(demo, boundary=False)
    _add_sampling(demo)
    return parser


def _add_restore(parser: argparse.ArgumentParser) -> None:
    kinds = f"{KNOWN} files, or folders of them"
    parser.add_argument("inputs", type=Path, nargs="+", metavar="INPUT", help=kinds)
    add = parser.add_argument_group("input").add_argument
    psf = "a file, box:SIDE, gaussian:STD, gaussian:Z,Y,X, disk:RADIUS, motion:LENGTH,ANGLE or "
    psf += (
        "moffat:FWHM,BETA; such a name alone, airy or shake, to have it fitted; or none. Repeat it "
    )
    add("--psf", action="append", help=f"{psf}for each channel. Default: it is found")
    add("--psf-error", type=float, help="the PSF's relative error, 0 if exact; default: automatic")
    grid = "a spatially varying PSF: give one --psf for each grid point, or omit --psf to "
    grid += "estimate them; default: a grid is used if the estimated PSF varies across the image"
    add("--psf-grid", type=_whole_numbers, metavar="ROWS,COLUMNS", help=grid)
    add("--joint", action="store_true", help="the inputs are frames of one scene, each with a PSF")
    add("--prepare-psf", action=_SWITCH, help="clean and centre a measured PSF (the default)")
    add("--regions", type=Path, metavar="FILE", help="a label image, for a table of fluxes")
    add("--mask", type=Path, metavar="FILE", help="an image that is nonzero on bad pixels")
    add("--axes", help="such as ZCYX, if the file's own are missing or wrong")
    add("--series", type=int, help="which image of a multi-image file to read, from 0")
    add("--transfer", choices=("linear", "srgb"), help="default: from the file")
    add("--ignore", choices=FINDINGS, action="append", help="skip this detection; repeatable")
    _add_output(parser, default=None, help="a folder for the results; default: NAME-restored")
    parser.add_argument("--strict", action="store_true", help="exit with 3 if a run is not trusted")
    add = parser.add_argument_group("noise", "Whatever is not given is measured.").add_argument
    add("--noise", choices=("gaussian", "camera"), help="default: detected from the image")
    add(
        "--sigma",
        type=_number_or_file,
        help="the standard deviation of Gaussian noise: a number, or a per-pixel map file",
    )
    add("--gain", type=float, help="a camera's counts per photon")
    add("--offset", type=float, help="the camera's pixel value with no light (bias)")
    add("--read-noise", type=float, help="the rms read noise, in photons")
    add("--saturation", type=float, help="the pixel value at which the camera saturates")
    add = parser.add_argument_group("model and sampling").add_argument
    add(
        "--prior",
        help=f"{', '.join(PRIORS)}, or a file from fit-prior; default: {next(iter(PRIORS))}",
    )
    add("--channels", choices=CHANNELS, help="default: together for a photograph's colours")
    add(
        "--boundary",
        choices=BOUNDARIES,
        help="default: valid, in which the scene extends beyond the image",
    )
    add(
        "--precision",
        type=float,
        help="the target Monte Carlo error, in posterior standard deviations; default: 0.15",
    )
    add("--draws", type=int, help="run a fixed number of draws instead of using --precision")
    add("--keep", type=int, metavar="N", help="save N draws of the scene in posterior.npz")
    add("--chains", type=int, help="default: 1")
    add("--seed", type=int, help="default: 0")
    add("--device", help="such as cuda; default: cpu")
    add("--memory", type=float, metavar="GB", help="the memory for sampling one tile; default: 1")
    add("--checkpoint", type=Path, metavar="DIR", help="default: a hidden folder in the output")


def _add_psf(parser: argparse.ArgumentParser) -> None:
    def numbers(text: str) -> list[float]:
        return [float(word) for word in text.split(",")]

    add = parser.add_argument
    add("image", nargs="?", help="a file whose metadata supplies any values not given as flags")
    add("--beads", action="store_true", help="the image shows beads: find and average them")
    add("--axes", help="of the beads, such as ZCYX, if the file's own are missing or wrong")
    add("--shape", type=_whole_numbers, metavar="Z,Y,X", help="in pixels; default: chosen")
    add("--out", type=Path, required=True, metavar="FILE", help="a TIFF file, for restore's --psf")
    add("--force", action="store_true", default=False, help="replace that file")
    add = parser.add_argument_group("the microscope").add_argument
    add("--kind", choices=("widefield", "confocal", "two-photon"), help="default: widefield")
    add("--aperture", type=float, metavar="NA", help="the objective's numerical aperture")
    add(
        "--wavelength",
        type=numbers,
        metavar="NM",
        help="the emission wavelength, or one for each channel, such as 520,610",
    )
    add("--immersion-index", type=float, metavar="N", help="oil 1.518, water 1.333, air 1")
    add("--sample-index", type=float, metavar="N", help="default: the immersion's")
    add(
        "--depth",
        type=float,
        metavar="UM",
        help="the sample's depth below the coverslip; default: 0",
    )
    add("--voxel", type=numbers, metavar="Z,Y,X", help="in micrometres; Y,X for one plane")
    add(
        "--excitation",
        type=numbers,
        metavar="NM",
        help="the excitation wavelength; confocal default: 6%% shorter than the emission",
    )
    add("--pinhole", type=float, metavar="AU", help="confocal, in Airy units; default: 1")


def _whole_numbers(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not whole numbers between commas") from None


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _plane(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="a PNG, TIFF, JPEG, NPY or FITS file")
    add = parser.add_argument_group("input").add_argument
    add("--psf", required=True, help="box:SIDE, gaussian:STD, or an image, NPY or text file")
    add("--plane", type=_plane, help="which plane of a stack to use, from 0, or 'channels' for all")
    add("--mask", type=Path, help="an image that is nonzero on dead or saturated pixels")
    add("--nan-as-missing", action="store_true", help="ignore NaN pixels")


def _add_output(parser: argparse.ArgumentParser, **folder: Any) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, **{"metavar": "DIR", "help": "the folder for the results", **folder})
    add("--force", action="store_true", default=False, help="replace earlier results")
    add("--progress", action=_SWITCH, help="show a progress bar (the default)")


def _add_model(parser: argparse.ArgumentParser, boundary: bool = True) -> Any:
    group = parser.add_argument_group("model")
    add = group.add_argument
    add("--sigma", type=float, help="the noise's standard deviation; default: estimated")
    add("--tau", type=float, help="the prior's weight; default: estimated")
    add("--prior", choices=PAPER_PRIORS, help="default: tv")
    add("--gamma", type=float, help="the smoothing of mc-tv and me-tv; default: 4.5 / tau")
    add("--isotropic", action=_SWITCH, help="the kind of TV; default: isotropic")
    if boundary:
        add(
            "--boundary",
            choices=BOUNDARIES,
            help="default: valid, in which the scene extends beyond the image",
        )
    return group


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sampling")
    add = group.add_argument
    add("--sampler", choices=METHODS, help="default: klmc")
    add("--draws", type=int, help="the number of draws per chain; default: 2000")
    add("--warmup", type=int, help="steps to discard first; default: chosen")
    add("--chains", type=int, help="the number of chains per process; default: 1")
    add("--checkpoint", type=Path, metavar="FILE", help="save here, and continue from here")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="default: 30")
    _add_steps(group)


def _add_steps(group: Any) -> None:
    add = group.add_argument
    add("--lr", type=float, help="the step size; default: from sigma and tau")
    add("--dual-lr", type=float, help="the dual step size; default: the largest stable one")
    add("--init", help="a grey level or an image to start from; default: the input")
    add("--seed", type=int, help="default: 0")
    add("--device", help="such as cuda; default: cpu")
