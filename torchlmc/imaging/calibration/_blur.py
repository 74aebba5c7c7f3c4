"""Estimating the PSF of a 2-D image for which none was given, and the notes that report it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..estimation import prior_softness
from ..forward import SHAKE, SURE_PHASE_GAIN, Convolution, GriddedBlur, UnknownBlur
from ..model import rounded, unit_impulse
from ..model.psf import equivalent_width, fwhm, resampled, widened
from ..problem import Notes, Problem, Term, busiest_piece
from ._families import LEAST_LOG_WIDTH, MODEL_ERROR, Member, found_member
from ._piece import detailed_pieces, measured_plane, spectrum_of
from ._prior import OnSteps
from ._shake import Shake, found_shake

# In pixels: the side of the piece that shows the PSF's shape, and of the smallest usable image.
_SIDE, LEAST_SIDE = 176, 24
# The patch-based noise variance is replaced if the fit finds less than this fraction of it. The
# fit's own error is under 10%.
_CLEARLY_LESS = 0.8
# This relative PSF error gave the best restorations of the shakes used for tuning.
_SHAKE_ERROR = 0.06
_SHARP = (
    "The image is sharp, or too noisy to show its blur, so only noise was removed. To sharpen it, "
    "give the PSF."
)
_SHALLOW = (
    "Most of the image is softer than its sharpest part, as under a shallow depth of field, so "
    "the blur was taken from that part. To sharpen another part, crop the image to it."
)

Settled = tuple[dict[str, Any], Notes]  # changes to a `Term`


def found_blur(problem: Problem, seed: int, on_steps: OnSteps) -> Settled:
    """The PSF of a problem that was planned under an `UnknownBlur`."""
    term, forward, pixels = problem.term, problem.term.forward, problem.term.read
    assert isinstance(forward, UnknownBlur)
    planes = [measured_plane(problem, window) for window in pixels.survey().windows]
    busiest = detailed_pieces(planes, _SIDE, 1, 1.0)
    if min(pixels.shape) < LEAST_SIDE * (2 if pixels.colour else 1) or not busiest:
        raise ValueError(
            f"an image of {pixels.shape} pixels is too small to show its blur; give a PSF, such as "
            "gaussian:1, or none to remove only the noise"
        )
    changes: dict[str, Any] = {}
    notes: Notes = []
    if forward.families != (SHAKE,):
        member = found_member(problem, planes, busiest[0], seed, on_steps)
        changes, notes = _of_member(member, term, forward)
        is_plain = member.source == "image" and member.nodes is None and not pixels.colour
        if not (is_plain and forward.families[1:]):
            return changes, notes
    rival = changes.get("forward")
    if (shake := found_shake(problem, rival and rival.kernel.numpy(), seed, on_steps)) is None:
        return changes, notes
    if rival and shake.phase_gain < SURE_PHASE_GAIN / 10:  # So doubtful a kernel may do harm.
        return changes | {"forward": replace(rival, phase_gain=shake.phase_gain)}, []
    return _of_shake(shake, term, forward)


def is_as_blurred(problem: Problem, other: Problem) -> bool:
    """Whether two colour channels have about the same blur, judging by their power spectra."""
    window, widths = busiest_piece(other.term.read.survey(), (_SIDE, _SIDE)), []
    for one in problem, other:
        pieces = detailed_pieces([measured_plane(one, window)], _SIDE, 1, 1.0)
        if not pieces or min(one.term.read.shape) < LEAST_SIDE:
            return False
        widths.append(math.hypot(spectrum_of(pieces[0]).width, prior_softness()))
    return abs(math.log(widths[0] / widths[1])) < 2 * MODEL_ERROR


def _of_shake(shake: Shake, term: Term, forward: UnknownBlur) -> Settled:
    error = forward.error if forward.is_error_stated else _SHAKE_ERROR
    kernel = _on_pixels(shake.kernel, term)
    others = [*shake.variants, widened(shake.kernel, 1 + error)] if error else []
    variants = tuple(_on_pixels(other, term) for other in others)
    blur = Convolution(
        kernel, forward.boundary, error, "image", variants, phase_gain=shake.phase_gain
    )
    height, width = np.ptp((kernel > kernel.max() / 10).nonzero().numpy(), axis=0) + 1
    note = f"The PSF was found from the image, as a camera shake of {height} by {width} pixels."
    return {"forward": blur}, [note]


def _of_member(member: Member, term: Term, forward: UnknownBlur) -> Settled:
    """The fitted forward model, and the fraction of the first noise estimate that is noise."""
    (family, theta, errors, noise), source, nodes, is_shallow = member
    has_core, on_focus = theta[family.core] > LEAST_LOG_WIDTH, [_SHALLOW] if is_shallow else []
    if source == "image" and nodes is None and not (has_core or family.least_evidence):
        none = Convolution(unit_impulse(2), forward.boundary, source=source)
        return {"forward": none}, [*on_focus, _SHARP]

    def blur_at(theta: Array) -> Convolution:
        moves = 0 * theta, *np.diag(errors)
        kernel, *others = (family.kernel(family.clipped(theta + move)) for move in moves)
        if forward.is_error_stated:
            others = [_zoomed(kernel, 1 + forward.error)] if forward.error else []
        variants = tuple(_on_pixels(other, term) for other in others)
        return Convolution(
            _on_pixels(kernel, term), forward.boundary, forward.error, source, variants
        )

    way = "the image's stars or beads" if source == "stars" else "the image, by marginal likelihood"
    blur, notes = blur_at(theta), [f"The PSF was found from {way}: {family.describe(theta)}."]
    notes += on_focus
    if source == "image" and has_core:
        notes += _on_upper_bound(equivalent_width(blur.kernel.numpy()), errors[family.core])
    if nodes is not None:
        blurs = [*map(blur_at, nodes.reshape(-1, len(theta)))]
        blur = GriddedBlur.of(blurs, nodes.shape[:2], term.read.shape)
        widths = [fwhm(one.kernel.numpy()) for one in blurs]
        notes.append(
            f"The PSF varies across the image, from a FWHM of {min(widths):.2f} to "
            f"{max(widths):.2f} pixels, and was interpolated between {len(nodes)} by "
            f"{nodes.shape[1]} places. For one PSF, set --psf-grid 1,1."
        )
    is_detail = term.curve and term.curve.was_fitted and noise < _CLEARLY_LESS
    return {"forward": blur, "patch_share": rounded(noise, 2) if is_detail else 1.0}, notes


def _on_upper_bound(width: float, error: float) -> Notes:
    notes = [
        "That PSF may be too wide, so take it as a rough upper bound: if nothing in the scene is "
        "sharp, it includes the scene's own softness, and the result is too sharp. To sharpen "
        f"less, give a narrower PSF, such as gaussian:{0.7 * width:.1f}, or none to remove only "
        "noise."
    ]
    if error > 2 * MODEL_ERROR and width > 2 * prior_softness():
        notes.append(
            "The blur is only weakly determined, so the error bars allow for a PSF of another "
            "width. Give the PSF if you know it."
        )
    return notes


def _on_pixels(kernel: Array, term: Term) -> Tensor:
    """The kernel on the image's pixels. A Bayer colour's is fitted at twice the pixel spacing."""
    return torch.from_numpy(_zoomed(kernel, 2 if term.read.colour else 1))


def _zoomed(kernel: Array, zoom: float) -> Array:
    kernel = kernel if zoom == 1 else resampled(kernel, [zoom] * 2, np.zeros(2))
    return kernel / kernel.sum()
