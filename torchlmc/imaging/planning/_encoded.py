"""A first problem for data that are no picture. Their noise and scale are left to calibration."""

from dataclasses import replace

from torch import Tensor

from ..model import rounded
from ..model.noise import Gaussian
from ..problem import Notes, Problem, Survey

_GEOMETRY_ERROR = 0.2  # bins; a sharp edge lies anywhere within a pixel, and so is 0.29 off in rms


def encoded_problem(given: Problem, survey: Survey, notes: Notes) -> tuple[Problem, Notes]:
    """A `Gaussian` with no sigma stays so. No other noise may leave anything open."""
    term, noise = given.term, given.term.noise or Gaussian()
    if (sigmas := term.read.sigmas([term.read.whole])) is not None:
        noise = Gaussian(rounded(sigmas[sigmas > 0].min()))
    if noise.has_unknown_parameters and type(noise) is not Gaussian:
        raise ValueError(
            f"these data are no picture, and so do not show the numbers that {noise} leaves open; "
            "give them all, or give sigma, or leave the noise unset"
        )
    if noise.has_unknown_parameters and _is_smooth(survey.sample):
        given = given.with_term(forward=replace(term.forward, error=_GEOMETRY_ERROR))  # type: ignore[type-var]
        notes = [
            *notes,
            f"The operator was allowed an error of {_GEOMETRY_ERROR:g} of a detector's bin.",
        ]
    scene = replace(given.scene, shape=term.forward.scene_shape(term.read.shape))
    clipping = noise.clipping(term.clipping)
    return replace(given, scene=scene).with_term(noise=noise, clipping=clipping), notes


def _is_smooth(data: Tensor) -> bool:
    """Whether neighbours are alike, as in a sinogram, and not in a spectrum or a random code."""
    return bool(data.diff().square().nanmean() < 0.2 * (data - data.nanmean()).square().nanmean())
