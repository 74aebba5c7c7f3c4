"""Building each image's initial problem with a sequence of estimators. No chain is run."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from ... import _precision
from ..forward import Convolution, whole_window
from ..model import Model, Trait, rounded
from ..problem import Notes, Pixels, Problem, Scene, pooled, spread_over
from ._defects import without_border, without_outliers, without_tail, without_zero_filling
from ._encoded import encoded_problem
from ._noise_fit import NoiseFit
from ._options import Given, Options, channels


class Draft:
    """One image's problem while it is estimated. The noise is fitted when it is first needed.

    Args:
        shared: The noise of all the frames of its channel together.
    """

    def __init__(self, given: Problem, options: Options, shared: NoiseFit | None) -> None:
        self._shared = shared
        self.given, self.options, self.pixels = given, options, given.term.read
        self.survey = self.pixels.survey()
        self.notes: Notes = []

    @property
    def traits(self) -> Trait:
        """The traits of the data and the model, which decide the estimators that apply."""
        is_processed = self.options.white is not None or self.pixels.is_compressed
        data = Trait.MOSAIC if self.pixels.colour else Trait.NONE if is_processed else Trait.RAW
        return data | self.given.term.forward.traits | self.given.prior.traits

    @functools.cached_property
    def fit(self) -> NoiseFit:
        """The noise of the pixels that are not masked."""
        arguments = self.pixels, self.survey, self.given.term, self.options
        if self._shared is not None and (fit := NoiseFit(*arguments, self._shared)).agrees():
            return fit
        return NoiseFit(*arguments)

    def mask(self, pixels: Pixels, notes: Notes) -> None:
        """Switch to pixels with more of them masked, and discard the noise fit."""
        if pixels is not self.pixels:
            self.pixels, self.survey, self.notes = pixels, pixels.survey(), self.notes + notes
            vars(self).pop("fit", None)

    @functools.cached_property
    def problem(self) -> Problem:
        """The problem with the current noise model, and the prior's scale if a formula gives it."""
        fit, forward, pixels = self.fit, self.given.term.forward, self.pixels
        scene = Scene(forward.scene_shape(pixels.shape), self.given.scene.spacing, fit.background)
        problem = replace(self.given, scene=scene).with_term(
            read=replace(pixels, map_factor=fit.map_factor),
            noise=fit.noise,
            clipping=fit.clipping,
            spectrum=fit.spectrum,
            curve=fit.curve(),
        )
        model = problem.model(*forward.pieces(self.survey.windows, pixels.whole))
        share = 1 if fit.spectrum is None else fit.spectrum.autocovariance()[0, 0] ** 0.5
        return replace(
            problem.with_term(sigma=float(model.likelihood.sigma * share)),
            scale=None if model.tunes_scale else rounded(model.scale),
            has_forms=bool(model.prior.forms()),
        )


class Estimator(NamedTuple):
    """One estimation step. It is skipped if a trait in `needs` is absent, or `finding` ignored."""

    apply: Callable[[Draft], None]
    needs: Trait = Trait.NONE
    finding: str | None = None


def _scale_on_lattice(draft: Draft) -> None:
    """Estimate the prior's scale of a Bayer colour from its own pixels alone.

    At twice the pixel spacing a typical scene's detail has twice the power, which is corrected for.
    """
    problem, fit = draft.problem, draft.fit
    if problem.scale and not problem.has_forms:
        y = torch.from_numpy(fit.planes).to(draft.survey.sample).squeeze(0)
        y = _precision.moved(y, problem.device)
        windows = [whole_window(y.shape[-2:])]
        coarse = Convolution(fit.kernel).observe(y, windows, keep=~y.isnan())
        model = Model(coarse, fit.noise.likelihood(coarse, fit.clipping), problem.prior)
        draft.problem = replace(problem, scale=rounded(model.scale * 2**0.5))


# A picture that was drawn or processed may well have flat borders and sharp pixels.
_RAW_BLUR = Trait.RAW | Trait.PSF
ESTIMATORS = {
    "border": Estimator(lambda d: d.mask(*without_border(d.pixels)), _RAW_BLUR, "defects"),
    "outliers": Estimator(
        lambda d: d.mask(*without_outliers(d.pixels, d.fit)), _RAW_BLUR, "defects"
    ),
    "tail": Estimator(lambda d: d.mask(*without_tail(d.pixels, d.fit)), _RAW_BLUR, "defects"),
    "offset": Estimator(lambda d: d.fit.lower_offset()),
    "shadows": Estimator(lambda d: d.fit.floor_in_shadows()),
    "haze": Estimator(lambda d: d.fit.floor_under_haze(), Trait.HAZE | Trait.RAW),
    "header": Estimator(lambda d: d.fit.take_header()),
    "sky": Estimator(lambda d: d.fit.add_floor(), Trait.PSF | Trait.EXTENDED, "sky"),
    "lattice": Estimator(_scale_on_lattice, Trait.PSF | Trait.MOSAIC),
}


def plan(
    given: Given,
    options: Options,
    estimators: Mapping[str, Estimator] = ESTIMATORS,
    shares_noise: bool = True,
) -> list[tuple[Problem, Notes]]:
    """A problem for each image, with what was found in it. Bad input is refused here."""
    found = {}
    for frames in channels(given.problems):
        problems = [given.problems[at] for at in frames]
        shared = _shared_noise(problems, options) if shares_noise else None
        for at, problem in zip(frames, problems, strict=True):
            draft = Draft(problem, options, shared)
            with named_errors(draft.pixels):
                found[at] = _estimated(draft, estimators)
    planned = [found[at] for at in sorted(found)]
    if all(problem.is_blank for problem, _ in planned):
        raise ValueError(
            f"the image is constant (every pixel is {planned[0][0].scene.background:g}) or masked, "
            "so there is nothing to restore; check the file, and that a mask is nonzero only on "
            "bad pixels"
        )
    return planned


def _shared_noise(frames: Sequence[Problem], options: Options) -> NoiseFit | None:
    """Fit one noise model to all the frames of a channel, since they share a camera."""
    term, is_known = frames[0].term, options.noise and not options.noise.has_unknown_parameters
    if (
        len(frames) < 2
        or is_known
        or Trait.ENCODED in term.forward.traits
        or term.read.source.noise_map is not None
    ):
        return None
    surveys = [frame.term.read.survey() for frame in spread_over(frames)]
    if not (surveys := [survey for survey in surveys if not survey.is_constant]):
        return None
    try:
        return NoiseFit(term.read, pooled(surveys), term, options)
    except ValueError:  # Each frame's own fit will then report the error.
        return None


@contextlib.contextmanager
def named_errors(pixels: Pixels) -> Iterator[None]:
    """Say in which of several images an input was bad."""
    try:
        yield
    except ValueError as error:
        if not pixels.name:
            raise
        raise ValueError(f"in {pixels.name}, {error}") from error


def _estimated(draft: Draft, estimators: Mapping[str, Estimator]) -> tuple[Problem, Notes]:
    survey, given = draft.survey, draft.given
    if survey.is_constant:
        level, note = survey.low, "It is constant, and was passed on as it is."
        if survey.missing == math.prod(draft.pixels.shape):
            level, note = math.nan, "It is wholly masked or NaN, and so are its results."
        blank = replace(given, scene=replace(given.scene, background=level))
        return blank.with_term(noise=None), [note]
    if draft.pixels.colour is not None:
        draft.notes.append("It was restored from its own pixels of the Bayer mosaic.")
    elif survey.missing:
        share = f"{survey.missing:,} pixels ({survey.missing / math.prod(draft.pixels.shape):.2%})"
        unseen = ", or always 0 under the operator" if Trait.ENCODED in draft.traits else ""
        draft.notes.append(f"{share} are masked or NaN{unseen}, and were ignored.")
    if Trait.ENCODED in draft.traits:
        if Trait.FOURIER in draft.traits and "defects" not in draft.options.ignored:
            draft.mask(*without_zero_filling(draft.pixels))
        return encoded_problem(given.with_term(read=draft.pixels), draft.survey, draft.notes)
    for apply, needs, finding in estimators.values():
        if needs in draft.traits and finding not in draft.options.ignored:
            apply(draft)
    return draft.problem, draft.notes + draft.fit.notes
