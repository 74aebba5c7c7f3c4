"""The command's flags. One that is not given is left out, so the defaults are the library's."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..imaging._chains import SAMPLERS
from ..imaging._likelihoods import LIKELIHOODS
from ..imaging._priors import NAMES
from ..linops._blur import BOUNDARIES

_SWITCH = argparse.BooleanOptionalAction


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would turn every new flag into a break.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchlmc: error: {message}; see {self.prog} --help\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    parser = _Parser(prog="torchlmc", description="Image deconvolution with error bars.")
    parser.add_argument("--version", action="version", version=f"torchlmc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, function: str, text: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(command=function)
        return command

    deconvolve = add("deconvolve", "deconvolve", "Restore an image, with error bars.")
    _add_input(deconvolve)
    _add_output(deconvolve, required=True)
    _add_model(deconvolve).add_argument("--noise", choices=LIKELIHOODS, help="default: gaussian")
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
    _add_model(demo, boundary=False)
    _add_sampling(demo)
    return parser


def _plane(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="a PNG, TIFF, JPEG, NPY or FITS file")
    add = parser.add_argument_group("input").add_argument
    add("--psf", required=True, help="box:SIDE, gaussian:STD, or an image, NPY or text file")
    add("--plane", type=_plane, help="of a stack: a number from 0, or 'channels' for all")
    add("--mask", type=Path, help="an image that is nonzero on dead or saturated pixels")
    add("--nan-as-missing", action="store_true", help="ignore NaN pixels")


def _add_output(parser: argparse.ArgumentParser, **folder: Any) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="the folder for the results", **folder)
    add("--force", action="store_true", default=False, help="replace earlier results")
    add("--progress", action=_SWITCH, help="show a progress bar (the default)")


def _add_model(parser: argparse.ArgumentParser, boundary: bool = True) -> Any:
    group = parser.add_argument_group("model")
    add = group.add_argument
    add("--sigma", type=float, help="the noise's standard deviation; default: estimated")
    add("--tau", type=float, help="the prior's weight; default: estimated")
    add("--prior", choices=NAMES, help="default: tv")
    add("--gamma", type=float, help="the smoothing of mc-tv and me-tv; default: 4.5 / tau")
    add("--isotropic", action=_SWITCH, help="the kind of TV; default: isotropic")
    if boundary:
        add("--boundary", choices=BOUNDARIES, help="default: valid, a scene past the frame")
    return group


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sampling")
    add = group.add_argument
    add("--sampler", choices=SAMPLERS, help="default: klmc")
    add("--draws", type=int, help="of each chain; default: 2000")
    add("--warmup", type=int, help="steps to discard first; default: chosen")
    add("--chains", type=int, help="in each process; default: 1")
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
