"""Fitting a parametric PSF to an image's stars, or by marginal likelihood on patches."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..estimation import Guess, PointSources, fitted_stars, point_sources, prior_softness
from ..forward import UnknownBlur
from ..model.noise import Srgb
from ..model.psf import equivalent_width
from ..model.psf.families import FAMILIES, Family
from ..problem import Problem
from ._grid import over_frame
from ._marginal import Estimate, MarginalFit
from ._piece import Piece, Plane, patches_of, spectrum_of
from ._prior import OnSteps

# The second is the number of stars that are fitted in each further crop of a large image.
_PATCHES, _FEW_STARS = 12, 6
# This is in the log of the width. Patches within it of the sharpest are averaged too, which
# steadies the estimate. The minimum of several noisy widths is biased low by about as much. It was
# chosen on both sets of photographs in studies/blind.py.
_SELECTION = 0.04
# The fit's errors on the photographs of studies/blind.py --tuning, blurred by a known PSF: that of
# the log of the width, and the false elongation that texture causes.
MODEL_ERROR, _TEXTURE = 0.15, 0.12
STAR_MARGIN = 0.4  # in pixels; a star's fit is wider than the PSF by less than this
_CROWD = 8  # This many sources of the same width are stars, and not galaxies.
# The largest 1 / beta of a Moffat profile. Soft scenes mimic half as much, and more risks
# oversharpening.
_WINGS = 0.3
# A patch rules a PSF out if its log likelihood is this much lower than under a smooth one. Patches
# of evenly blurred photographs fall short by under 20.
_CONTRARY = 35
# A narrower PSF cannot be told from no blur, and assuming no blur does less harm.
LEAST_LOG_WIDTH = math.log(0.375)
_OUT_OF_FOCUS = 1.6  # times as wide as the sharpest patch; an even blur stays under this
_GAUSSIAN, _MOFFAT = FAMILIES["gaussian"], FAMILIES["moffat"]


class Member(NamedTuple):
    """A PSF that was found.

    Attributes:
        source: "stars" or "image".
        nodes: Its theta at each place of a grid, if it varies.
        is_shallow: Whether the depth of field is shallow, so that most of the image is far softer
            than the part where the PSF was measured.
    """

    estimate: Estimate
    source: str = "image"
    nodes: Array | None = None
    is_shallow: bool = False


def found_member(
    problem: Problem, planes: list[Plane], busiest: Piece, seed: int, on_steps: OnSteps
) -> Member:
    """Fit a PSF, given the planes of the image's survey and their most detailed crop."""
    forward = problem.term.forward
    assert isinstance(forward, UnknownBlur)
    families = [FAMILIES[name] for name in forward.families]
    if families[1:] and not isinstance(problem.term.noise, Srgb):
        # A lens's cut-off frequency can mimic a disk's first zero, so the lens competes with the
        # disk. The cut-off is seldom visible in an sRGB photograph.
        families.append(FAMILIES["airy"])
    is_gridded = math.prod(forward.places or ()) > 1
    # The zeros of the OTF cannot be used if the PSF varies across the image.
    guess, width = _first_guess(busiest, [] if is_gridded and families[1:] else families)
    patches = patches_of(planes, width, _PATCHES)
    whole = MarginalFit([busiest], width, seed, problem.device, on_steps)
    if guess and (len(families) == 1 or all(_may_show(patch, guess) for patch in patches)):
        found = whole.run(guess.family, guess.theta, 18).of_patch(0)
        if not is_gridded:
            return Member(_less_softness(found))
    else:
        found = whole.run(_GAUSSIAN, np.array([math.log(width), 0, 0]), 24).of_patch(0)
        if _MOFFAT in families and (of_stars := _of_stars(problem, planes, found)):
            return of_stars
        found = _with_wings(whole, _less_texture(found), families)
    own = patch_widths(found, MarginalFit(patches, width, seed, problem.device, on_steps))
    return _of_patches(problem, found, own, [patch.place for patch in patches])


def _places(problem: Problem, places: Sequence[Sequence[int]]) -> Array:
    """Convert (survey plane, row, column) to positions in the image."""
    windows, zoom = problem.term.read.survey().windows, 2 if problem.term.read.colour else 1
    corners = np.array([[part.start for part in window] for window in windows])
    return corners[np.array(places)[:, 0]] + zoom * np.array(places)[:, 1:]


def _of_stars(problem: Problem, planes: list[Plane], smooth: Estimate) -> Member | None:
    """The PSF fitted to the image's point sources, or None if it has none."""
    group = point_sources(first := fitted_stars(*planes[0]))
    if not group or group.members < 2:
        return None
    stars = [(0, star) for star in first]
    stars += [(n, s) for n in range(1, len(planes)) for s in fitted_stars(*planes[n], _FEW_STARS)]
    thetas, errors = np.stack([(star.theta, star.errors) for _, star in stars], 1)
    each = Estimate(_MOFFAT, thetas, errors, smooth.noise)
    places = _places(problem, [(number, *star.place) for number, star in stars])
    varying = over_frame(each, places, problem, [0, *_MOFFAT.shears])
    # This many sources whose widths follow one trend must be point sources.
    is_regular = varying and len(stars) >= _CROWD and varying[0].errors[0] < MODEL_ERROR / 3
    if not (is_regular or _are_points(group, math.exp(smooth.theta[0]))):
        return None
    found, nodes = varying or (each._replace(theta=group.theta, errors=group.errors), None)
    spread = 12**-0.5  # Stars lie anywhere within their pixels, which widens their fits.
    nodes = None if nodes is None else _MOFFAT.narrowed(nodes, spread)
    return Member(found._replace(theta=_MOFFAT.narrowed(found.theta, spread)), "stars", nodes)


def _of_patches(
    problem: Problem, whole: Estimate, own: Estimate, places: Sequence[Sequence[int]]
) -> Member:
    """A trend in the patches' widths, or else a width near that of the sharpest."""
    forward = problem.term.forward
    assert isinstance(forward, UnknownBlur)
    if varying := over_frame(own, _places(problem, places), problem, [0], 2 * MODEL_ERROR):
        typical, nodes = varying
        errors = np.append(typical.errors[0], whole.errors[1:])
        nodes[..., 0] -= _SELECTION  # Even a sharp patch has a slightly soft scene.
        nodes = whole.family.narrowed(nodes, prior_softness())
        # A sharp part may be a subject in focus, and the rest is then meant to be soft.
        if forward.places or nodes[..., 0].min() > math.log(prior_softness()):
            return Member(_less_softness(typical._replace(errors=errors)), nodes=nodes)
    found = with_sharpest_core(whole, own)
    is_shallow = whole.theta[0] > found.theta[0] + math.log(_OUT_OF_FOCUS)
    return Member(_less_softness(found), is_shallow=is_shallow)


def _first_guess(piece: Piece, families: Sequence[Family]) -> tuple[Guess | None, float]:
    """The PSF whose OTF's zeros fit the spectrum, if any, and a rough Gaussian sigma."""
    spectrum = spectrum_of(piece)
    guesses = [spectrum.best(family) for family in families if family.least_evidence]
    guess = max(guesses, key=lambda one: one.score * one.family.preference, default=None)
    if guess and (guess.score > guess.family.least_evidence or len(families) == 1):
        return guess, equivalent_width(guess.family.kernel(guess.theta))
    return None, max(spectrum.width, 0.5)


def _may_show(patch: Piece, guess: Guess) -> bool:
    """False if the patch has detail that this PSF would have removed, as a sharp subject has."""
    return spectrum_of(patch).gain(guess.family.kernel(guess.theta)) > -_CONTRARY


def _less_texture(found: Estimate) -> Estimate:
    """Shrink small elongations to zero, since a scene's texture can mimic them."""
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
    # A soft scene mimics weak wings, so that much is subtracted. The wings then grow continuously
    # from zero, whereas with a threshold the random seed could decide between none and all.
    wings = min(theta[3] - (_WINGS / 2 if _GAUSSIAN in families else 0), _WINGS)
    if wings < _MOFFAT.parameters[3].low:
        return plain
    core = fit.run(_MOFFAT, np.append(plain.theta, wings), 12, held=[1, 2, 3]).of_patch(0)
    errors = np.append(plain.errors, math.hypot(errors[3], _WINGS / 4))
    return Estimate(_MOFFAT, core.theta, errors, plain.noise)


def patch_widths(whole: Estimate, patches: MarginalFit) -> Estimate:
    """The same shape, with a width for each patch."""
    return patches.run(whole.family, whole.theta, 24, own=[0], held=range(1, len(whole.theta)))


def with_sharpest_core(whole: Estimate, own: Estimate) -> Estimate:
    """The same shape, with its width moved towards that of the sharpest patches.

    Softness in the scene can only add to the apparent blur, so the sharpest patches are nearer the
    truth. But fine texture can make one patch seem too sharp, so their width is used alone only if
    it is significantly and much smaller.
    """
    # Uncertain widths are penalised, so that a patch with little detail cannot win by chance.
    widths = own.theta[:, 0] + (own.errors[:, 0] - np.median(own.errors[:, 0])).clip(0)
    weights = np.exp((widths.min() - widths) / _SELECTION)
    move = np.average(widths, weights=weights) - whole.theta[0]
    scatter = widths[widths <= np.median(widths)].std()
    if move + 2 * np.average(own.errors[:, 0], weights=weights) > -math.log(_OUT_OF_FOCUS):
        move = max(move, -MODEL_ERROR) / 2 + _SELECTION
    theta, errors = whole.theta.copy(), whole.errors.copy()
    theta[0], errors[0] = theta[0] + move, math.hypot(errors[0], scatter)
    return whole._replace(theta=theta, errors=errors)


def _less_softness(found: Estimate) -> Estimate:
    """Subtract the prior's bias from the width, and add the fit's systematic error."""
    family, core, errors = found.family, found.family.core, found.errors.copy()
    theta = family.narrowed(found.theta, prior_softness())
    # A scene may be sharper than the prior's training images, and then all of the fit is blur.
    errors[core] = math.hypot(errors[core], MODEL_ERROR, found.theta[core] - theta[core])
    return found._replace(theta=theta, errors=errors.clip(0, math.log(2)))


def is_crowd(stars: PointSources) -> bool:
    """Whether so many sources have the same width that they must be point sources."""
    return stars.members >= _CROWD and stars.share > 0.75 and stars.errors[0] < MODEL_ERROR / 3


def _are_points(stars: PointSources, width: float) -> bool:
    """Whether the sources are narrow enough to be points, and not galaxies or spots.

    The limit is looser in crowded fields, where the blind fit underestimates the width.
    """
    widest = math.hypot(width, STAR_MARGIN) * (1.5 if is_crowd(stars) else 1.15)
    return math.exp(stars.theta[0]) < widest
