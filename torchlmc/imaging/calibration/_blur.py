"""Finding a plane's PSF in its stars or by marginal likelihood, and comparing a given one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from ..estimation import PointSources, Whittle, point_sources
from ..forward import Convolution, UnknownBlur
from ..model.psf import equivalent_width, resampled
from ..model.psf.families import FAMILIES, Family, ResizedFamily
from ..problem import Notes, Problem, busiest_piece
from ._marginal import MarginalFit
from ._piece import Piece, measured_plane, piece_of
from ._prior import OnSteps

_SIDE, _SMALL_SIDE, _LEAST_SIDE = 176, 96, 24  # of the pieces that find a PSF, and compare one
# What the photographs of studies/blind.py --tuning add to a known PSF: a softness of their own, in
# pixels; an error in the log of the width; and a grain that passes for a shear.
_OWN_SOFTNESS, _MODEL_ERROR, _GRAIN = 0.4, 0.06, 0.12
_WINGS = 0.3  # in 1 / beta; those scenes mimic less, and more is not worth the risk
_NARROW = 1.3  # times the given width; right PSFs stay under it there
_GAUSSIAN, _MOFFAT = FAMILIES["gaussian"], FAMILIES["moffat"]
import os

DEBUG = os.environ.get("DBG")


class Found(NamedTuple):
    """A member of a family, with the standard error of each parameter."""

    family: Family
    theta: Array
    errors: Array
    source: str = "image"


def found_blur(problem: Problem, seed: int, on_steps: OnSteps) -> tuple[Convolution, Notes]:
    """The PSF of a problem that was planned under an `UnknownBlur`."""
    forward, pixels = problem.term.forward, problem.term.read
    assert isinstance(forward, UnknownBlur)
    survey, zoom = pixels.survey(), 2 if pixels.colour else 1
    if min(pixels.shape) < _LEAST_SIDE * zoom:
        raise ValueError(
            f"an image of {pixels.shape} pixels is too small to show its blur; give a PSF, such as "
            "gaussian:1, or none to remove only the noise"
        )
    families = [FAMILIES[name] for name in forward.families]
    piece = piece_of(*measured_plane(problem, busiest_piece(survey, (_SIDE * zoom,) * 2)))
    found = _likeliest(piece, families, seed, on_steps)
    stars = point_sources(*measured_plane(problem, survey.windows[0]))
    if DEBUG:
        print(
            "   ml",
            found.family.name,
            found.theta.round(2),
            found.errors.round(2),
            "stars",
            stars
            and (stars.theta.round(2), stars.errors.round(2), stars.count, round(stars.share, 2)),
        )
    if stars and _MOFFAT in families and _are_points(stars, found):
        found = Found(_MOFFAT, _MOFFAT.narrowed(stars.theta, 12**-0.5), stars.errors, "stars")
    family, theta, errors, source = found
    kernels = (
        torch.from_numpy(_zoomed(family.kernel(family.clipped(theta + move)), zoom))
        for move in (0 * theta, *np.diag(errors))
    )
    blur = Convolution(next(kernels), forward.boundary, forward.error, source, tuple(kernels))
    where = {"stars": "the image's stars or beads", "image": "the image, by marginal likelihood"}
    notes = [f"The PSF was found from {where[source]}: {family.describe(theta)}."]
    if errors[family.core] > 4 * _MODEL_ERROR and not family.least_evidence:
        notes.append(
            "The image hardly shows its blur, so a narrow PSF was taken, and the error bars allow "
            "for a wider one. Give the PSF if you know it."
        )
    return blur, notes


def _are_points(stars: PointSources, likeliest: Found) -> bool:
    """Galaxies and spots are wider than the blur. Many of just one width are stars all the same."""
    width = equivalent_width(likeliest.family.kernel(likeliest.theta))
    is_crowd = stars.count >= 8 and stars.share > 0.75 and stars.errors[0] < _MODEL_ERROR
    widest = math.hypot(width, _OWN_SOFTNESS) * (1.5 if is_crowd else 1.15)
    return stars.count >= 2 and math.exp(stars.theta[0]) < widest


def _zoomed(kernel: Array, zoom: int) -> Array:
    kernel = kernel if zoom == 1 else resampled(kernel, [zoom] * 2, np.zeros(2))
    return kernel / kernel.sum()


def _likeliest(piece: Piece, families: Sequence[Family], seed: int, on_steps: OnSteps) -> Found:
    """Zeros in the spectrum name their family. Else a Moffat profile shows if there are wings."""
    spectrum = Whittle(piece.values, float(np.mean(1 / piece.weights[piece.weights > 0])))
    guesses = [spectrum.best(family) for family in families if family.least_evidence]
    shown = [g for g in guesses if g.score > g.family.least_evidence or len(families) == 1]
    if shown:
        family, theta, _ = max(shown, key=lambda guess: guess.score)
        fit = MarginalFit(piece, equivalent_width(family.kernel(theta)), seed, on_steps)
        return _with_errors(*fit.run(family, theta, 18))
    width = max(spectrum.width, 0.5)
    fit = MarginalFit(piece, width, seed, on_steps)
    _, plain, errors = fit.run(_GAUSSIAN, np.array([math.log(width), 0, 0]), 24)
    if DEBUG:
        print(
            "   ga",
            np.exp(plain[0]).round(2),
            plain[1:].round(2),
            errors.round(2),
            fit._values[:5].round(2),
        )
    if _MOFFAT not in families or (fit.is_faint and _GAUSSIAN in families):
        return _with_errors(_GAUSSIAN, plain, errors)
    _, winged, winged_errors = fit.run(_MOFFAT, np.append(plain, _WINGS / 2), 15, tilts=True)
    if DEBUG:
        print("   mo", np.exp(winged[0]).round(2), winged[1:].round(2), fit._values[:5].round(2))
    if winged[3] < 0.9 * _WINGS and _GAUSSIAN in families:
        plain[0] = min(plain[0], (plain[0] + winged[0]) / 2)  # a soft scene widens it less there
        return _with_errors(_GAUSSIAN, plain, errors)
    winged[3] = min(winged[3], _WINGS)
    _, theta, errors = fit.run(_MOFFAT, winged, 12, held=[3])
    errors[3] = math.hypot(winged_errors[3], _WINGS / 4)
    return _with_errors(_MOFFAT, theta, errors)


def _with_errors(family: Family, theta: Array, errors: Array) -> Found:
    """Too wide costs far more than too narrow, so the core is narrowed by its error."""
    core, shears = family.core, list(family.shears)
    softness = (_OWN_SOFTNESS / math.exp(theta[core])) ** 2 / 2
    theta, errors = theta.copy(), errors.clip(0, math.log(2))
    theta[core] -= errors[core]
    errors[core] = min(math.hypot(errors[core], _MODEL_ERROR, softness), math.log(2))
    # James and Stein's shrinkage, since a scene's grain passes for some of them.
    doubt = np.sum(errors[shears] ** 2 + _GRAIN**2)
    kept = max(1 - doubt / (np.sum(theta[shears] ** 2) + 1e-9), 0)
    theta[shears], errors[shears] = kept * theta[shears], errors[shears] * kept**0.5
    # Zeros fix the blur's own size, and the core that remains is mostly the scene's.
    theta = family.narrowed(theta, _OWN_SOFTNESS) if family.least_evidence else theta
    return Found(family, family.clipped(theta), errors)


def compared_blur(problem: Problem, seed: int, on_steps: OnSteps) -> tuple[Convolution, Notes]:
    """A given PSF, with a note and a wider variant if the image suggests that it is too narrow."""
    forward, pixels = problem.term.forward, problem.term.read
    assert isinstance(forward, Convolution)
    if forward.dims > 2 or pixels.colour or min(pixels.shape) < 2 * _LEAST_SIDE:
        return forward, []
    kernel = forward.kernel.numpy()
    family, width = ResizedFamily(kernel), equivalent_width(kernel)
    plane = measured_plane(problem, busiest_piece(pixels.survey(), (_SMALL_SIDE,) * 2))
    fit = MarginalFit(piece_of(*plane), width, seed, on_steps)
    _, (rise,), (error,) = fit.run(family, np.array([0.2]), 12)
    ratio = math.sqrt(max(math.exp(2 * (rise - error)) - (_OWN_SOFTNESS / width) ** 2, 0))
    if DEBUG:
        print("   cmp", round(math.exp(rise), 2), round(error, 2), round(ratio, 2))
    if ratio < _NARROW:
        return forward, []
    wider = torch.from_numpy(family.kernel(np.array([math.log(ratio)])))
    note = (
        f"The PSF seems too narrow: the image is as soft as one {ratio:.1f} times as wide would "
        "leave it. The error bars allow for that. Unless the scene itself is soft, leave the PSF "
        "unset to have it found."
    )
    return replace(forward, variants=(*forward.variants, wider)), [note]
