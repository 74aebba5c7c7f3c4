"""Detecting camera shake, and combining the kernels that are fitted from several starts."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..estimation import phase_gain
from ..forward import SURE_PHASE_GAIN
from ..model import rounded
from ..model.psf.families import FAMILIES
from ..problem import Problem, busiest_piece
from ._kernel_fit import DARK, KernelFit, fitted_in
from ._piece import Piece, detailed_pieces, measured_plane, spectrum_of
from ._prior import OnSteps

# In pixels: the side of the first crop, that of a second crop in a large image, and that of the
# kernel for the first.
_SIDE, _LARGE_SIDE, _SUPPORT = 256, 512, 31
# These were chosen on studies/shake.py --tuning, and on eight of Levin et al.'s photographs.
_LEAST_RIPPLE = 0.2
# A shake is clear if it beats the parametric PSF by this log likelihood per pixel.
_CLEAR_GAIN = 0.025
_LEEWAY = 0.07  # A smaller fraction than this of that gain, or of the phase gain, counts as none.
_SPUR = 0.3  # Parts fainter than this fraction of the peak may be artefacts.
_NEARLY = 0.85  # A kernel with this share of the best one's phase gain is as plausible.


class Shake(NamedTuple):
    """A shake kernel, variants of it that represent its error, and its `phase_gain`."""

    kernel: Array
    variants: list[Array]
    phase_gain: float


def found_shake(
    problem: Problem, rival: Array | None, seed: int, on_steps: OnSteps
) -> Shake | None:
    """Fit a free-form kernel. Return None unless it beats the parametric PSF, `rival`."""
    piece = _piece(problem, _SIDE)
    side = min(_SUPPORT, min(piece.values.shape) // 4 | 1)
    fit = KernelFit(piece, seed, problem.device, on_steps)
    # A blur puts the same ripples in the spectrum of every quadrant, and the scene does not.
    quarters = [*map(spectrum_of, _quarters(piece))]
    ripples = itertools.combinations((one.ripple(max(side // 2, 4)) for one in quarters), 2)
    if rival is not None and not np.median([np.mean(a * b) for a, b in ripples]) > _LEAST_RIPPLE:
        return None
    kernels, evidence = [fit.found(side)], math.inf
    if rival is not None:
        gains = (
            max(one.gain(kernels[0], 0.5), one.gain(kernels[0])) - max(one.gain(rival), 0)
            for one in quarters
        )
        if (evidence := 4 * np.median([*gains]) / piece.values.size) < _LEEWAY * _CLEAR_GAIN:
            return None
    # The likelihood has many maxima, and each of these starts finds some kernels that others miss.
    streak = spectrum_of(piece).best(FAMILIES["motion"])
    kernels += [fit.found(side, 10), fit.found(2 * side // 3 | 1)]
    kernels.append(fit.found(side, start=streak.family.kernel(streak.theta)))
    if min(problem.term.read.shape) >= _LARGE_SIDE:
        piece = _piece(problem, _LARGE_SIDE)
        kernels.append(KernelFit(piece, seed, problem.device, on_steps).found(2 * side + 1))
    best = max(kernels, key=lambda kernel: phase_gain(piece.values, kernel))
    if len(best) <= side:
        # Lines in the scene can leave spurs on a kernel. Refitting on a tight support removes them.
        kernels += [fit.found(len(start), start=start) for start in (best, _pruned(best))]
    shake = _consensus(kernels, piece)
    if rival is None:
        return shake
    # A periodic pattern in the scene also ripples the spectrum, but then the kernel's phase does
    # not sharpen edges. So the weaker the spectral evidence, the larger the phase gain must be.
    needed = SURE_PHASE_GAIN * max(1 - evidence / _CLEAR_GAIN, -_LEEWAY) / 3
    needed += max(phase_gain(piece.values, rival), 0)
    return shake if shake.phase_gain > needed else None


def _piece(problem: Problem, side: int) -> Piece:
    """A square round the part of the image with the most detail."""
    pixels = problem.term.read
    middles = [(p.start + p.stop) // 2 for p in busiest_piece(pixels.survey(), (_SIDE, _SIDE))]
    starts = np.minimum(np.subtract(middles, side // 2), np.subtract(pixels.shape, side)).clip(0)
    window = tuple(map(slice, starts.tolist(), np.minimum(starts + side, pixels.shape).tolist()))
    return detailed_pieces([measured_plane(problem, window)], side, 1, 1.0)[0]


def _quarters(piece: Piece) -> list[Piece]:
    halves = ((slice(n // 2), slice(n // 2, n // 2 * 2)) for n in piece.values.shape)
    found = (Piece(piece.values[at], piece.weights[at]) for at in itertools.product(*halves))
    return [quarter for quarter in found if quarter.weights.any()]


def _pruned(kernel: Array) -> Array:
    """The kernel's brightest connected part, in a square that just holds it."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(kernel, 0.7)
    parts = ndimage.label(smooth > _SPUR * smooth.max(), np.ones((3, 3)))[0]
    is_main = parts == 1 + np.bincount(parts.ravel(), kernel.ravel())[1:].argmax()
    box = kernel[ndimage.find_objects(1 * ndimage.binary_dilation(is_main))[0]]
    return fitted_in(np.pad(box, [(0, 1 - n % 2) for n in box.shape]), max(box.shape) + 4 | 1)


def _consensus(kernels: list[Array], piece: Piece) -> Shake:
    """Align and average the kernels with nearly the best score. Their scatter is the error."""
    gains = np.array([phase_gain(piece.values, kernel) for kernel in kernels])
    order = [
        at for at in np.argsort(-gains) if gains[at] >= min(_NEARLY * gains.max(), gains.max())
    ]
    side = max(len(kernels[at]) for at in order) * 3 // 2 | 1
    best, *others = (fitted_in(kernels[at], side) for at in order)
    # With its centre of mass in the middle, the result lies where the blurred image does.
    centre = np.indices(best.shape).reshape(2, -1) @ best.ravel() - side // 2
    aligned = [_moved(one, _lag(one, best) - centre) for one in (best, *others)]
    # A faint rim would give the scene a margin that the data hardly see, and that mixes slowly.
    uncropped = np.mean(aligned, 0)
    reaches = np.abs(np.argwhere(uncropped > DARK * uncropped.max()) - side // 2).max(0)
    box = tuple(slice(side // 2 - reach, side // 2 + reach + 1) for reach in reaches)
    aligned = [one[box] / one[box].sum() for one in aligned]
    mean = np.mean(aligned, 0)
    variants = [mean + (one - mean) / len(others) ** 0.5 for one in aligned] if others else []
    return Shake(mean, variants, rounded(phase_gain(piece.values, mean)))


def _lag(kernel: Array, target: Array) -> Array:
    """The shift that best aligns the kernel with the target, to a quarter of a pixel."""
    from scipy import ndimage, signal

    overlaps = signal.correlate(target, kernel)
    places = np.argwhere(overlaps == overlaps.max())[0] + (np.argwhere(np.ones((7, 7))) - 3) / 4
    return places[ndimage.map_coordinates(overlaps, places.T).argmax()] - len(kernel) + 1


def _moved(kernel: Array, shift: Array) -> Array:
    from scipy import ndimage

    return ndimage.shift(kernel, shift, mode="grid-constant").clip(0)
