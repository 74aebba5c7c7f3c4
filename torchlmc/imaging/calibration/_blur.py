"""Finding a plane's PSF in its stars or by marginal likelihood, and comparing a given one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from ..estimation import PointSources, Whittle, point_sources
from ..forward import Convolution, UnknownBlur
from ..model import rounded
from ..model.psf import equivalent_width, fwhm, resampled, widened
from ..model.psf.families import FAMILIES, Family, ResizedFamily
from ..problem import Notes, Problem, busiest_piece
from ._marginal import Estimate, MarginalFit
from ._piece import Piece, measured_plane, piece_of
from ._prior import OnSteps

_SIDE, _SMALL_SIDE, _LEAST_SIDE = 176, 96, 24  # of the pieces that find a PSF, and compare one
# What the photographs of studies/blind.py --tuning add to a known PSF: a softness of their own, in
# pixels; an error in the log of the width; and a grain that passes for a shear.
_OWN_SOFTNESS, _MODEL_ERROR, _GRAIN = 0.4, 0.11, 0.12
_WINGS = 0.3  # in 1 / beta; those scenes mimic less, and more is not worth the risk
_CLEARLY_LESS = 0.8  # of the variance that patches show; the fit's own error there is under a tenth
_NARROW = 1.25  # times the given width; right PSFs stay under it in studies/verdicts.py --seed 2
_GAUSSIAN, _MOFFAT = FAMILIES["gaussian"], FAMILIES["moffat"]


Settled = tuple[dict[str, Any], Notes]  # changes to a `Term`


def found_blurs(problem: Problem, seed: int, on_steps: OnSteps) -> list[Settled]:
    """The PSF of a problem that was planned under an `UnknownBlur`, and then narrower ones."""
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
    source, steps = "image", _MODEL_ERROR * np.arange(4)  # in the log of the width
    if stars and _MOFFAT in families and _are_points(stars, found):
        theta = _MOFFAT.narrowed(stars.theta, 12**-0.5)  # by where they lie within their pixels
        found, source, steps = (
            Estimate(_MOFFAT, theta, stars.errors, found.noise),
            "stars",
            steps[:1],
        )
    assert problem.term.curve is not None
    is_detail = problem.term.curve.was_fitted and found.noise < _CLEARLY_LESS
    share, core = (
        rounded(found.noise, 2) if is_detail else 1.0,
        np.eye(len(found.theta))[found.family.core],
    )
    narrowed = (
        found._replace(theta=found.family.clipped(found.theta - step * core)) for step in steps
    )
    blurs = (_as_blur(one, source, forward, zoom) for one in narrowed)
    return [({"forward": blur, "patch_share": share}, notes) for blur, notes in blurs]


def _as_blur(
    found: Estimate, source: str, forward: UnknownBlur, zoom: int
) -> tuple[Convolution, Notes]:
    family, theta, errors, _ = found
    kernels = (
        torch.from_numpy(_zoomed(family.kernel(family.clipped(theta + move)), zoom))
        for move in (0 * theta, *np.diag(errors))
    )
    blur = Convolution(next(kernels), forward.boundary, forward.error, source, tuple(kernels))
    where = {"stars": "the image's stars or beads", "image": "the image, by marginal likelihood"}
    notes = [f"The PSF was found from {where[source]}: {family.describe(theta)}."]
    if errors[family.core] > 2.5 * _MODEL_ERROR and not family.least_evidence:
        notes.append(
            "The image hardly shows its blur, so a narrow PSF was taken, and the error bars allow "
            "for a wider one. Give the PSF if you know it."
        )
    return blur, notes


def _is_crowd(stars: PointSources) -> bool:
    """So many sources of just one width can only be points."""
    return stars.members >= 8 and stars.share > 0.75 and stars.errors[0] < _MODEL_ERROR / 2


def _are_points(stars: PointSources, likeliest: Estimate) -> bool:
    """Galaxies and spots are wider than the likeliest blur. In a crowd that comes out narrow."""
    width = equivalent_width(likeliest.family.kernel(likeliest.theta))
    widest = math.hypot(width, _OWN_SOFTNESS) * (1.5 if _is_crowd(stars) else 1.15)
    return stars.members >= 2 and math.exp(stars.theta[0]) < widest


def _zoomed(kernel: Array, zoom: int) -> Array:
    kernel = kernel if zoom == 1 else resampled(kernel, [zoom] * 2, np.zeros(2))
    return kernel / kernel.sum()


def _likeliest(piece: Piece, families: Sequence[Family], seed: int, on_steps: OnSteps) -> Estimate:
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
    plain = fit.run(_GAUSSIAN, np.array([math.log(width), 0, 0]), 30)
    if _MOFFAT not in families or (fit.is_faint and _GAUSSIAN in families):
        return _with_errors(*plain)
    _, winged, winged_errors, _ = fit.run(
        _MOFFAT, np.append(plain.theta, _WINGS / 2), 15, tilts=True
    )
    if winged[3] < 0.9 * _WINGS and _GAUSSIAN in families:
        plain.theta[0] = min(plain.theta[0], winged[0] + _MODEL_ERROR)  # the rest is a soft scene
        return _with_errors(*plain)
    winged[3] = min(winged[3], _WINGS)
    _, theta, errors, noise = fit.run(_MOFFAT, winged, 12, held=[3])
    errors[3] = math.hypot(winged_errors[3], _WINGS / 4)
    return _with_errors(_MOFFAT, theta, errors, noise)


def _with_errors(family: Family, theta: Array, errors: Array, noise: float) -> Estimate:
    """Too wide costs far more than too narrow, so noise that hides the core narrows it."""
    core, shears = family.core, list(family.shears)
    softness = (_OWN_SOFTNESS / math.exp(theta[core])) ** 2 / 2
    theta, errors = theta.copy(), errors.clip(0, math.log(2))
    theta[core] -= math.hypot(errors[core], _MODEL_ERROR) - _MODEL_ERROR
    errors[core] = min(math.hypot(errors[core], _MODEL_ERROR, softness), math.log(2))
    # Small shears are dropped, since a scene's grain passes for some.
    doubt = np.sum(errors[shears] ** 2 + _GRAIN**2)
    kept = max(1 - (doubt / (np.sum(theta[shears] ** 2) + 1e-9)) ** 2, 0)
    theta[shears], errors[shears] = kept * theta[shears], errors[shears] * kept**0.5
    # Zeros fix the blur's own size, and the core that remains is mostly the scene's.
    theta = family.narrowed(theta, _OWN_SOFTNESS) if family.least_evidence else theta
    return Estimate(family, family.clipped(theta), errors, noise)


def compared_blur(problem: Problem, seed: int, on_steps: OnSteps) -> Settled:
    """A given PSF, with a note and a wider variant if the image suggests that it is too narrow."""
    forward, pixels = problem.term.forward, problem.term.read
    assert isinstance(forward, Convolution)
    if pixels.colour or min(pixels.shape[-2:]) < _LEAST_SIDE:
        return {}, []
    ratio = _width_ratio(problem, forward.kernel.numpy(), seed, on_steps)
    if ratio < _NARROW:
        return {}, []
    wider = torch.from_numpy(widened(forward.kernel.numpy(), ratio))
    note = (
        f"The PSF seems too narrow: the image is as soft as one {ratio:.1f} times as wide would "
        "leave it. The error bars allow for that. Unless the scene itself is soft, leave the PSF "
        "unset to have it found."
    )
    return {"forward": replace(forward, variants=(*forward.variants, wider))}, [note]


def _width_ratio(problem: Problem, kernel: Array, seed: int, on_steps: OnSteps) -> float:
    """The least width that the image suggests, over the kernel's. A stack is summed along z."""
    size = (_SMALL_SIDE,) * kernel.ndim
    light, variance, known = measured_plane(
        problem, busiest_piece(problem.term.read.survey(), size)
    )
    if kernel.ndim == 3:
        light, variance, known, kernel = (
            light.sum(0),
            variance.sum(0),
            np.all(known, axis=0),
            kernel.sum(0),
        )
    if not known.any():
        return 1.0
    if (stars := point_sources(light, variance, known)) and _is_crowd(stars):
        return fwhm(_MOFFAT.kernel(_MOFFAT.narrowed(stars.theta, _OWN_SOFTNESS))) / fwhm(kernel)
    width = equivalent_width(kernel)
    fit = MarginalFit(piece_of(light, variance, known), width, seed, on_steps)
    _, (rise,), (error,), _ = fit.run(ResizedFamily(kernel), np.array([0.2]), 12)
    return math.sqrt(max(math.exp(2 * (rise - error)) - (_OWN_SOFTNESS / width) ** 2, 0))
