"""Finding a plane's PSF in its stars, or by marginal likelihood on patches of it."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from ..estimation import Guess, PointSources, point_sources, prior_softness
from ..forward import SHAKE, SURE_PHASE_GAIN, Convolution, UnknownBlur
from ..model import rounded, unit_impulse
from ..model.noise import Srgb
from ..model.psf import equivalent_width, resampled, widened
from ..model.psf.families import FAMILIES, Family
from ..problem import Notes, Problem, busiest_piece
from ._marginal import Estimate, MarginalFit
from ._piece import Piece, Plane, detailed_pieces, measured_plane, patches_of, spectrum_of
from ._prior import OnSteps
from ._shake import Shake, found_shake

# In pixels: the side of the piece that shows the PSF's shape, and of the smallest usable image.
_SIDE, LEAST_SIDE = 176, 24
_PATCHES = 12
# In the log of the width. Patches within this of the sharpest count too, which steadies the
# estimate; and the least of several noisy widths is too small by about as much. It was chosen on
# both sets of photographs in studies/blind.py.
_SELECTION = 0.04
# What the photographs of studies/blind.py --tuning add to a known PSF: an error in the log of the
# width, and a texture that is taken for an elongation.
_MODEL_ERROR, _TEXTURE = 0.15, 0.12
STAR_MARGIN = 0.4  # in pixels; a star's fit is wider than the PSF by less than this
_WINGS = 0.3  # in 1 / beta; those scenes mimic half as much, and more is not worth the risk
# A patch rules a PSF out if its log likelihood is this much lower than under a smooth one. Patches
# of evenly blurred photographs fall short by under 20.
_CONTRARY = 35
_LEAST_LOG_WIDTH = math.log(0.375)  # the fit cannot tell less from no blur, which does less harm
_CLEARLY_LESS = 0.8  # of the variance that patches show; the fit's own error there is under a tenth
_SHAKE_ERROR = 0.06  # This relative error restores the shakes that were tuned on best.
_OUT_OF_FOCUS = 1.6  # times as wide as the sharpest patch; an even blur stays under this
_SHARP = (
    "The image is sharp, or too noisy to show its blur, so only noise was removed. To sharpen it, "
    "give the PSF."
)
_SHALLOW = (
    "Most of the image is softer than its sharpest part, as under a shallow depth of field, so "
    "the blur was taken from that part. To sharpen another part, crop the image to it."
)
_GAUSSIAN, _MOFFAT = FAMILIES["gaussian"], FAMILIES["moffat"]

Settled = tuple[dict[str, Any], Notes]  # changes to a `Term`


def found_blur(problem: Problem, seed: int, on_steps: OnSteps) -> Settled:
    """The PSF of a problem that was planned under an `UnknownBlur`."""
    forward, pixels = problem.term.forward, problem.term.read
    assert isinstance(forward, UnknownBlur)
    planes = [measured_plane(problem, window) for window in pixels.survey().windows]
    busiest, zoom = detailed_pieces(planes, _SIDE, 1, 1.0), 2 if pixels.colour else 1
    if min(pixels.shape) < LEAST_SIDE * zoom or not busiest:
        raise ValueError(
            f"an image of {pixels.shape} pixels is too small to show its blur; give a PSF, such as "
            "gaussian:1, or none to remove only the noise"
        )
    settled: Settled = {}, []
    rival = None
    if forward.families != (SHAKE,):
        families = [FAMILIES[name] for name in forward.families]
        settled = _of_families(problem, planes, busiest, families, seed, on_steps)
        if len(families) == 1 or pixels.colour or settled[0]["forward"].source == "stars":
            return settled
        rival = settled[0]["forward"].kernel.numpy()
    shake = found_shake(problem, rival, seed, on_steps)
    return settled if shake is None else _from_shake(shake, problem, settled)


def _from_shake(shake: Shake, problem: Problem, otherwise: Settled) -> Settled:
    """The kernel, unless it is so doubtful that a family's does less harm."""
    forward, gain = problem.term.forward, rounded(shake.phase_gain)
    assert isinstance(forward, UnknownBlur)
    if otherwise[0] and gain < SURE_PHASE_GAIN / 3:
        return otherwise[0] | {"forward": replace(otherwise[0]["forward"], phase_gain=gain)}, []
    error, zoom = forward.error if forward.is_error_stated else _SHAKE_ERROR, 2 if problem.term.read.colour else 1
    kernels = [shake.kernel, *shake.variants, widened(shake.kernel, 1 + error)][: None if error else 1]
    kernel, *variants = (torch.from_numpy(_zoomed(one, zoom)) for one in kernels)
    blur = Convolution(kernel, forward.boundary, error, "image", tuple(variants), phase_gain=gain)
    height, width = np.ptp(np.argwhere(shake.kernel > shake.kernel.max() / 10), axis=0) * zoom + 1
    note = (
        f"The PSF was found from the image, as a camera shake of {height} by {width} pixels. An "
        "image does not show where a shake began, so the result may be shifted by a few pixels."
    )
    return {"forward": blur}, [note]


def _of_families(
    problem: Problem,
    planes: list[Plane],
    busiest: list[Piece],
    families: list[Family],
    seed: int,
    on_steps: OnSteps,
) -> Settled:
    if families[1:] and not isinstance(problem.term.noise, Srgb):
        # A lens's cut-off can mimic a disk, but seldom shows in a photograph.
        families.append(FAMILIES["airy"])
    guess, width = _first_guess(busiest[0], families)
    patches = patches_of(planes, width, _PATCHES)
    whole = MarginalFit(busiest, width, seed, problem.device, on_steps)
    if guess and (len(families) == 1 or all(_may_show(patch, guess) for patch in patches)):
        return _from_image(whole.run(guess.family, guess.theta, 18).of_patch(0), problem, [])
    smooth = whole.run(_GAUSSIAN, np.array([math.log(width), 0, 0]), 24).of_patch(0)
    stars = point_sources(*planes[0]) if _MOFFAT in families else None
    if stars and _are_points(stars, math.exp(smooth.theta[0])):
        return _from_stars(stars, smooth.noise, problem)
    smooth = _with_wings(whole, _less_texture(smooth), families)
    found = with_sharpest_core(smooth, MarginalFit(patches, width, seed, problem.device, on_steps))
    is_shallow = smooth.theta[0] > found.theta[0] + math.log(_OUT_OF_FOCUS)
    return _from_image(found, problem, [_SHALLOW] if is_shallow else [])


def is_as_blurred(problem: Problem, other: Problem) -> bool:
    """Whether two colours' spectra fall alike, as they do unless the lens tells them apart."""
    window, widths = busiest_piece(other.term.read.survey(), (_SIDE, _SIDE)), []
    for one in problem, other:
        pieces = detailed_pieces([measured_plane(one, window)], _SIDE, 1, 1.0)
        if not pieces or min(one.term.read.shape) < LEAST_SIDE:
            return False
        widths.append(math.hypot(spectrum_of(pieces[0]).width, prior_softness()))
    return abs(math.log(widths[0] / widths[1])) < 2 * _MODEL_ERROR


def _first_guess(piece: Piece, families: Sequence[Family]) -> tuple[Guess | None, float]:
    """Any PSF whose zeros the spectrum shows; and a rough width, as a Gaussian's sigma."""
    spectrum = spectrum_of(piece)
    guesses = [spectrum.best(family) for family in families if family.least_evidence]
    guess = max(guesses, key=lambda one: one.score * one.family.preference, default=None)
    if guess and (guess.score > guess.family.least_evidence or len(families) == 1):
        return guess, equivalent_width(guess.family.kernel(guess.theta))
    return None, max(spectrum.width, 0.5)


def _may_show(patch: Piece, guess: Guess) -> bool:
    """False if the patch has detail where that PSF passes none, as a sharp subject has."""
    return spectrum_of(patch).gain(guess.family.kernel(guess.theta)) > -_CONTRARY


def _from_stars(stars: PointSources, noise: float, problem: Problem) -> Settled:
    theta = _MOFFAT.narrowed(stars.theta, 12**-0.5)  # by where they lie within their pixels
    note = f"The PSF was found from the image's stars or beads: {_MOFFAT.describe(theta)}."
    return _settled(Estimate(_MOFFAT, theta, stars.errors, noise), problem, "stars"), [note]


def _less_texture(found: Estimate) -> Estimate:
    """Small elongations are dropped, since a scene's texture is taken for some."""
    shears, (_, theta, errors, _) = list(found.family.shears), copy.deepcopy(found)
    doubt = np.sum(errors[shears] ** 2 + _TEXTURE**2)
    kept = max(1 - (doubt / (np.sum(theta[shears] ** 2) + 1e-9)) ** 2, 0)
    theta[shears], errors[shears] = kept * theta[shears], errors[shears] * kept**0.5
    return found._replace(theta=theta, errors=errors)


def _with_wings(fit: MarginalFit, plain: Estimate, families: Sequence[Family]) -> Estimate:
    """A Gaussian, with the wings of a Moffat profile if the image shows any."""
    if _MOFFAT not in families or (fit.is_faint and _GAUSSIAN in families):
        return plain
    start = np.append(plain.theta, _WINGS / 2)
    _, theta, errors, _ = fit.run(_MOFFAT, start, 20, has_slope=True).of_patch(0)
    # A soft scene mimics weak wings. Subtracting that much makes the wings grow from zero, where a
    # threshold would let the seed choose between none and all of them.
    wings = min(theta[3] - (_WINGS / 2 if _GAUSSIAN in families else 0), _WINGS)
    if wings < _MOFFAT.parameters[3].low:
        return plain
    core = fit.run(_MOFFAT, np.append(plain.theta, wings), 12, held=[1, 2, 3]).of_patch(0)
    errors = np.append(plain.errors, math.hypot(errors[3], _WINGS / 4))
    return Estimate(_MOFFAT, core.theta, errors, plain.noise)


def with_sharpest_core(whole: Estimate, patches: MarginalFit) -> Estimate:
    """The same shape, with its width moved towards that of the sharpest patches.

    A soft scene only adds to the blur, so they are nearer the truth. But one patch of fine texture
    can seem sharper than it is, so they decide alone only if they are surely far sharper.
    """
    own = patches.run(whole.family, whole.theta, 24, own=[0], held=range(1, len(whole.theta)))
    # A patch with little detail must not win by chance.
    widths = own.theta[:, 0] + (own.errors[:, 0] - np.median(own.errors[:, 0])).clip(0)
    weights = np.exp((widths.min() - widths) / _SELECTION)
    move = np.average(widths, weights=weights) - whole.theta[0]
    scatter = widths[widths <= np.median(widths)].std()
    if move + 2 * np.average(own.errors[:, 0], weights=weights) > -math.log(_OUT_OF_FOCUS):
        move = max(move, -_MODEL_ERROR) / 2 + _SELECTION
    theta, errors = whole.theta.copy(), whole.errors.copy()
    theta[0], errors[0] = theta[0] + move, math.hypot(errors[0], scatter)
    return whole._replace(theta=theta, errors=errors)


def _less_softness(found: Estimate) -> Estimate:
    """Less the prior's own softness, and with the error that the scene's kind adds to the core."""
    family, core, errors = found.family, found.family.core, found.errors.copy()
    theta = family.narrowed(found.theta, prior_softness())
    # A scene may be sharper than the prior's training images, and then all of the fit is blur.
    errors[core] = math.hypot(errors[core], _MODEL_ERROR, found.theta[core] - theta[core])
    return found._replace(theta=theta, errors=errors.clip(0, math.log(2)))


def _from_image(found: Estimate, problem: Problem, on_focus: Notes) -> Settled:
    family, theta, errors, _ = found = _less_softness(found)
    has_core, forward = theta[family.core] > _LEAST_LOG_WIDTH, problem.term.forward
    assert isinstance(forward, UnknownBlur)
    if not (has_core or family.least_evidence):
        none = Convolution(unit_impulse(2), forward.boundary, source="image")
        return {"forward": none}, [*on_focus, _SHARP]
    changes = _settled(found, problem, "image")
    width = equivalent_width(changes["forward"].kernel.numpy())
    notes = [f"The PSF was found from the image, by marginal likelihood: {family.describe(theta)}."]
    notes += on_focus
    if has_core:
        notes.append(
            "That PSF is an upper bound: if nothing in the scene is sharp, it includes the scene's "
            "own softness, and the result is too sharp. To sharpen less, give a narrower PSF, such "
            f"as gaussian:{0.7 * width:.1f}, or none to remove only noise."
        )
        if errors[family.core] > 2 * _MODEL_ERROR and width > 2 * prior_softness():
            notes.append(
                "The image hardly shows its blur, so the error bars allow for a PSF of another "
                "width. Give the PSF if you know it."
            )
    return changes, notes


def _settled(found: Estimate, problem: Problem, source: str) -> dict[str, Any]:
    """The term's new forward model, and the share of its first noise estimate that is noise."""
    (family, theta, errors, noise), term = found, problem.term
    forward = term.forward
    assert isinstance(forward, UnknownBlur)
    kernel, *variants = (
        _zoomed(family.kernel(family.clipped(theta + move)), 2 if term.read.colour else 1)
        for move in (0 * theta, *np.diag(errors))
    )
    if forward.is_error_stated:
        variants = [_zoomed(kernel, 1 + forward.error)] if forward.error else []
    kernels = torch.from_numpy(kernel), tuple(map(torch.from_numpy, variants))
    is_detail = term.curve and term.curve.was_fitted and noise < _CLEARLY_LESS
    return {
        "forward": Convolution(kernels[0], forward.boundary, forward.error, source, kernels[1]),
        "patch_share": rounded(noise, 2) if is_detail else 1.0,
    }


def is_crowd(stars: PointSources) -> bool:
    """So many sources of just one width can only be points."""
    return stars.members >= 8 and stars.share > 0.75 and stars.errors[0] < _MODEL_ERROR / 3


def _are_points(stars: PointSources, width: float) -> bool:
    """Galaxies and spots are wider than the blur, whose width the fit underestimates in a crowd."""
    widest = math.hypot(width, STAR_MARGIN) * (1.5 if is_crowd(stars) else 1.15)
    return stars.members >= 2 and math.exp(stars.theta[0]) < widest


def _zoomed(kernel: Array, zoom: float) -> Array:
    kernel = kernel if zoom == 1 else resampled(kernel, [zoom] * 2, np.zeros(2))
    return kernel / kernel.sum()
