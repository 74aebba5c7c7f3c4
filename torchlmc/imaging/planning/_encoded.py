"""The initial problem for indirect measurements, such as a sinogram or k-space.

Their noise level and the prior's scale are estimated later, by calibration.
"""

from dataclasses import replace

from torch import Tensor

from ..model import rounded
from ..model.noise import Gaussian
from ..problem import Notes, Problem, Survey

# This is in detector bins. A sharp edge can lie anywhere within a pixel, so its position has an rms
# error of 0.29.
_GEOMETRY_ERROR = 0.2


def encoded_problem(given: Problem, survey: Survey, notes: Notes) -> tuple[Problem, Notes]:
    """Set the scene's shape and the noise. Only a `Gaussian` may have an unknown parameter."""
    term, noise = given.term, given.term.noise or Gaussian()
    if (sigmas := term.read.sigmas([term.read.whole])) is not None:
        noise = Gaussian(rounded(sigmas[sigmas > 0].min()))
    if noise.has_unknown_parameters and type(noise) is not Gaussian:
        raise ValueError(
            f"the unset parameters of {noise} cannot be estimated from indirect measurements, "
            "such as a sinogram or k-space; give them all, or give sigma, or leave the noise unset"
        )
    if noise.has_unknown_parameters and _is_smooth(survey.sample):
        given = given.with_term(forward=replace(term.forward, error=_GEOMETRY_ERROR))  # type: ignore[type-var]
        notes = [
            *notes,
            f"The likelihood allows for an error of {_GEOMETRY_ERROR:g} detector bins in the "
            "operator's geometry.",
        ]
    scene = replace(given.scene, shape=term.forward.scene_shape(term.read.shape))
    clipping = noise.clipping(term.clipping)
    return replace(given, scene=scene).with_term(noise=noise, clipping=clipping), notes


def _is_smooth(data: Tensor) -> bool:
    """Whether neighbours are alike, as in a sinogram, and not in a spectrum or a random code."""
    return bool(data.diff().square().nanmean() < 0.2 * (data - data.nanmean()).square().nanmean())
