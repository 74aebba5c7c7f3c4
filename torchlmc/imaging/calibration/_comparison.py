"""Comparing a given PSF with the blur that the image suggests."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray as Array

from ..estimation import fitted_stars, point_sources, prior_softness
from ..forward import Convolution
from ..model.psf import equivalent_width, fwhm, widened
from ..model.psf.families import FAMILIES, WidenedFamily
from ..problem import Problem, busiest_piece
from ._blur import LEAST_SIDE, Settled
from ._families import STAR_MARGIN, is_crowd
from ._marginal import MarginalFit
from ._piece import measured_plane, patches_of
from ._prior import OnSteps

_SIDE, _PATCHES = 96, 4  # The side of the crop that is examined, and the number of patches in it.
# A PSF is doubted if the image suggests this many times its width. Correct PSFs stay under it in
# studies/verdicts.py --seed 2.
_NARROW = 1.25


def compared_blur(problem: Problem, seed: int, on_steps: OnSteps) -> Settled:
    """A given PSF, with a note and a wider variant if the image suggests that it is too narrow."""
    forward, pixels = problem.term.forward, problem.term.read
    assert isinstance(forward, Convolution)
    if pixels.colour or min(pixels.shape[-2:]) < LEAST_SIDE:
        return {}, []
    ratio = _width_ratio(problem, forward.kernel.numpy(), seed, on_steps)
    if ratio < _NARROW:
        return {}, []
    wider = torch.from_numpy(widened(forward.kernel.numpy(), ratio))
    note = (
        f"The image looks as if its PSF were {ratio:.1f} times as wide, and the error "
        "bars allow for that. Either the scene itself is soft, which does no harm, or the PSF is "
        "too narrow; in that case, leave it unset to have it estimated."
    )
    return {"forward": replace(forward, variants=(*forward.variants, wider))}, [note]


def _width_ratio(problem: Problem, kernel: Array, seed: int, on_steps: OnSteps) -> float:
    """A lower bound on the blur's width, over the kernel's. A stack is summed along z."""
    plane = measured_plane(
        problem, busiest_piece(problem.term.read.survey(), (_SIDE,) * kernel.ndim)
    )
    if kernel.ndim == 3:
        plane, kernel = (plane[0].sum(0), plane[1].sum(0), np.all(plane[2], 0)), kernel.sum(0)
    if (stars := point_sources(fitted_stars(*plane))) and is_crowd(stars):
        moffat = FAMILIES["moffat"]
        return fwhm(moffat.kernel(moffat.narrowed(stars.theta, STAR_MARGIN))) / fwhm(kernel)
    width = equivalent_width(kernel)
    if not (patches := patches_of([plane], width, _PATCHES)):
        return 1.0
    fit = MarginalFit(patches, width, seed, problem.device, on_steps)
    further = fit.run(WidenedFamily(kernel), np.log([0.7 * width]), 12, own=[0])
    excess = math.exp(2 * np.median(further.theta - further.errors)) - prior_softness() ** 2
    return math.sqrt(1 + max(excess, 0) / width**2)
