"""Finding a plane's PSF in its stars or by marginal likelihood, and comparing a given one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from ..estimation import PointSources, Whittle, point_sources, prior_softness
from ..forward import Convolution, UnknownBlur
from ..model import rounded, unit_impulse
from ..model.psf import equivalent_width, fwhm, resampled, widened
from ..model.psf.families import FAMILIES, Family, ResizedFamily
from ..problem import Notes, Problem, busiest_piece, sharpest_piece
from ._marginal import Estimate, MarginalFit
from ._piece import Piece, measured_plane, piece_of
from ._prior import OnSteps

# The sides, in pixels, of the piece that a PSF is fitted on, the piece that checks a given PSF,
# the sharpest patch, which bounds the width, and the smallest image that can show its blur.
_SIDE, _SMALL_SIDE, _PATCH_SIDE, _LEAST_SIDE = 176, 96, 32, 24
# What the photographs of studies/blind.py --tuning add to a known PSF: an error in the log of the
# width, and a texture that passes for an elongation.
_MODEL_ERROR, _GRAIN = 0.11, 0.12
_STAR_MARGIN = 0.4  # in pixels; a star's fit is wider than the PSF by less than this
_WINGS = 0.3  # in 1 / beta; those scenes mimic half as much, and more is not worth the risk
_CLEARLY_LESS = 0.8  # of the variance that patches show; the fit's own error there is under a tenth
_NARROW = 1.25  # times the given width; right PSFs stay under it in studies/verdicts.py --seed 2
_SHARP = (
    "The image is sharp, or too noisy to show its blur, so only noise was removed. To sharpen it, "
    "give the PSF."
)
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
    elif _GAUSSIAN in families:
        patch = measured_plane(problem, sharpest_piece(survey, (_PATCH_SIDE * zoom,) * 2))
        if (bound := _bound(found, patch, seed, on_steps)) is not None:
            found, source = bound._replace(noise=found.noise), "patch"
    if source != "stars" and _is_sharp(found):
        none = Convolution(unit_impulse(2), forward.boundary, source="image")
        return [({"forward": none}, [*_on_patch(source), _SHARP])]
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


def _bound(
    found: Estimate, patch: tuple[Array, Array, Array], seed: int, on_steps: OnSteps
) -> Estimate | None:
    """The sharpest patch's PSF, if that is clearly narrower.

    A wider one would make the patch ring, as it does a subject in front of a defocused background.
    """
    if _is_sharp(found) or not patch[2].any():
        return None
    width = equivalent_width(found.family.kernel(found.theta))
    start = np.array([math.log(width / 2), 0, 0])
    own = MarginalFit(piece_of(*patch), width / 2, seed, on_steps).run(_GAUSSIAN, start, 24)
    widest = math.exp(own.theta[0] + 2 * math.hypot(own.errors[0], _MODEL_ERROR))
    return _with_errors(*own) if widest < width else None


def _is_sharp(found: Estimate) -> bool:
    """Whether the fit cannot tell it from no blur at all, which then does less harm."""
    least = found.family.parameters[0].low + 2 * _MODEL_ERROR
    return not found.family.least_evidence and found.theta[0] < least


def _as_blur(
    found: Estimate, source: str, forward: UnknownBlur, zoom: int
) -> tuple[Convolution, Notes]:
    family, theta, errors, _ = found
    kernel, *variants = (
        _zoomed(family.kernel(family.clipped(theta + move)), zoom)
        for move in (0 * theta, *np.diag(errors))
    )
    if forward.is_error_stated:
        variants = [_zoomed(kernel, 1 + forward.error)] if forward.error else []
    origin = "stars" if source == "stars" else "image"
    kernels = torch.from_numpy(kernel), tuple(map(torch.from_numpy, variants))
    blur = Convolution(kernels[0], forward.boundary, forward.error, origin, kernels[1])
    return blur, _notes(found, source, equivalent_width(kernel))


def _notes(found: Estimate, source: str, width: float) -> Notes:
    family, theta, errors, _ = found
    where = (
        "the image's stars or beads" if source == "stars" else "the image, by marginal likelihood"
    )
    notes = [f"The PSF was found from {where}: {family.describe(theta)}."]
    notes += _on_patch(source)
    if source != "stars" and not family.least_evidence:
        notes.append(
            "That PSF is an upper bound: if nothing in the scene is sharp, it includes the scene's "
            "own softness, and the result is too sharp. To sharpen less, give a narrower PSF, such "
            f"as gaussian:{0.7 * width:.1f}, or none to remove only noise."
        )
        if errors[family.core] > 2.5 * _MODEL_ERROR and width > 2 * prior_softness():
            notes.append(
                "The image hardly shows its blur, so a narrow PSF was taken, and the error bars "
                "allow for a wider one. Give the PSF if you know it."
            )
    return notes


def _on_patch(source: str) -> Notes:
    note = (
        "Most of the image is softer than its sharpest part, as under a shallow depth of field, so "
        "the blur was taken from that part. To sharpen another part, crop the image to it."
    )
    return [note] if source == "patch" else []


def _is_crowd(stars: PointSources) -> bool:
    """So many sources of just one width can only be points."""
    return stars.members >= 8 and stars.share > 0.75 and stars.errors[0] < _MODEL_ERROR / 2


def _are_points(stars: PointSources, likeliest: Estimate) -> bool:
    """Galaxies and spots are wider than the likeliest blur. In a crowd that comes out narrow."""
    width = equivalent_width(likeliest.family.kernel(likeliest.theta))
    widest = math.hypot(width, prior_softness(), _STAR_MARGIN) * (1.5 if _is_crowd(stars) else 1.15)
    return stars.members >= 2 and math.exp(stars.theta[0]) < widest


def _zoomed(kernel: Array, zoom: float) -> Array:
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
    if _GAUSSIAN in families:
        # A soft scene mimics weak wings. Subtracting that much makes the wings grow from zero,
        # where a threshold would let the seed choose between none and all of them.
        winged[3] -= _WINGS / 2
    winged[3] = min(winged[3], _WINGS)
    # A core that is wider than this only explains a soft scene.
    widest = winged[0] + _MODEL_ERROR + max(winged[3], 0)
    family, theta, errors, noise = plain
    if winged[3] >= _MOFFAT.parameters[3].low:
        family, theta, errors, noise = fit.run(_MOFFAT, winged, 12, held=[3])
        errors[3] = math.hypot(winged_errors[3], _WINGS / 4)
    theta[0] = min(theta[0], widest)
    return _with_errors(family, theta, errors, noise)


def _with_errors(family: Family, theta: Array, errors: Array, noise: float) -> Estimate:
    """The fit's blur less the prior's own softness, with the errors of the scene and the noise."""
    core, shears = family.core, list(family.shears)
    theta, errors = theta.copy(), errors.clip(0, math.log(2))
    errors[core] = math.hypot(errors[core], _MODEL_ERROR)
    # Too wide costs far more than too narrow, so noise that hides the core narrows it.
    theta[core] -= errors[core] - _MODEL_ERROR
    whole, theta = theta[core], family.narrowed(theta, prior_softness())
    # A scene may be sharper than the prior's training images, and then all of the fit is blur.
    share = math.exp(2 * (whole - theta[core]))
    errors[core] = min(math.hypot(errors[core], math.log(share) / 2), math.log(2))
    # Small elongations are dropped, since a scene's texture passes for some.
    doubt = share * np.sum(errors[shears] ** 2 + _GRAIN**2)
    kept = max(1 - (doubt / (np.sum(theta[shears] ** 2) + 1e-9)) ** 2, 0)
    theta[shears], errors[shears] = kept * theta[shears], errors[shears] * kept**0.5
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
        f"The image is as soft as a PSF {ratio:.1f} times as wide would leave it, and the error "
        "bars allow for that. Either the scene itself is soft, which does no harm, or the PSF is "
        "too narrow; in that case, leave it unset to have it found."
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
        return fwhm(_MOFFAT.kernel(_MOFFAT.narrowed(stars.theta, _STAR_MARGIN))) / fwhm(kernel)
    width = equivalent_width(kernel)
    fit = MarginalFit(piece_of(light, variance, known), width, seed, on_steps)
    _, (rise,), (error,), _ = fit.run(ResizedFamily(kernel), np.array([0.2]), 12)
    return math.sqrt(max(math.exp(2 * (rise - error)) - (prior_softness() / width) ** 2, 0))
