"""The list of checks, and one verdict from those of all images and tiles."""

from collections.abc import Sequence

from ._base import Check, CheckInputs, Findings, Judgement
from ._denoiser import DenoiserCheck
from ._extended import ExtendedCheck
from ._faint import FaintRegionCheck
from ._flux import FluxCheck
from ._mixing import MixingCheck, PaperMixingCheck
from ._noise import NoiseCheck
from ._orientation import OrientationCheck
from ._pattern import PatternCheck
from ._psf import PsfCheck
from ._reach import ReachCheck
from ._residual import PaperResidualCheck, ResidualCheck
from ._shake import ShakeCheck
from ._sinogram import AxisCheck, TruncationCheck

CHECKS: list[type[Check]] = [MixingCheck, ResidualCheck, PsfCheck, NoiseCheck, ShakeCheck]
CHECKS += [FluxCheck, FaintRegionCheck, OrientationCheck, ExtendedCheck, ReachCheck, DenoiserCheck]
CHECKS += [PatternCheck, AxisCheck, TruncationCheck]
PAPER_CHECKS: list[type[Check]] = [PaperMixingCheck, PaperResidualCheck]  # of `deconvolve`


def measured(checks: Sequence[type[Check]], inputs: CheckInputs) -> Findings:
    """The record of each of these checks whose needs are met."""
    records = filter(None, (kind.measure(inputs) for kind in checks if kind.needs in inputs.traits))
    return Findings({record.name: record for record in records}, inputs.model.observation.dims)


def headline(checks: Sequence[Judgement]) -> str:
    """The whole verdict in a line."""
    failed = [check.check for check in checks if not check.passed]
    if not failed:
        return "Trusted: every check passed."
    hint = " If you gave a PSF, try a narrower one, or leave it out to have it found."
    line = f"Not trusted. The checks that failed: {', '.join(failed)}."
    return line + hint if PsfCheck.name in failed else line


def verdict(parts: Sequence[tuple[str | None, Sequence[Judgement]]]) -> list[Judgement]:
    """Each check on the first of the named parts that fails it, or else on the first part."""
    found = []
    for check in dict.fromkeys(one.check for _, own in parts for one in own):
        outcomes = [(name, one) for name, own in parts for one in own if one.check == check]
        failed = [(name, outcome) for name, outcome in outcomes if not outcome.passed]
        name, outcome = (failed or outcomes)[0]
        others = f"{len(failed)} of {len(outcomes)} parts fail" if failed else "all pass"
        where = f" (This is {name}; {others}.)" if name and len(outcomes) > 1 else ""
        found.append(outcome._replace(text=outcome.text + where))
    return found
