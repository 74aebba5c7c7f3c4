"""Refining a widefield PSF on its stack: its effective aperture, and its aberration.

The scene is non-negative. So if the PSF's haze spreads too far, or lies on the wrong side of the
focus, it leaves a residual that no scene can remove. A binned stack shows this as well as the full
one.

A truncated PSF nearly always fits a little better than the extended one, since the scene can absorb
the missing haze. So it is preferred only if the extended PSF fits far worse.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from ..forward import Widefield
from ..model import rounded
from ..model.noise import Camera
from ..model.psf import continued, stretched, whole_reach
from ..problem import Notes, Problem, Term
from ._blur import Settled
from ._prior import OnSteps
from ._surroundings import BinnedStack, RoughFit

# The aperture's relative step, the aberration's step in wavelengths, and the most steps of each.
_APERTURE_STEP, _ABERRATION_STEP, _MOST_MOVES = 0.06, 2.0, 5
# A first step must take away this share of the misfit. Binning alone moves it by less under the
# right PSFs of studies/stacks.py --tuning.
_CLEAR_GAIN = 0.2
_GROSS = 0.1  # This is a fraction of the signal. A wrong aperture leaves a smaller residual.
# The second is the axial stretch per step, for a PSF whose optics are unknown.
_ITERATIONS, _STRETCH = 60, 1.15


def refined_lens(problem: Problem, on_steps: OnSteps) -> Settled:
    """Keep the PSF unless another fits clearly better, and set its error from the residual."""
    forward = problem.term.forward
    assert isinstance(forward, Widefield)
    whole = forward
    if forward.is_fixed:  # The extended PSF is used only to test whether the stack has haze.
        kernel, _ = continued(forward.kernel.numpy(), whole_reach(problem.term.read.shape))
        whole = replace(forward, kernel=torch.from_numpy(kernel))
    term = _with_floor(problem.term, whole)
    stack = BinnedStack(term)
    found, share, notes = _refined(whole, stack, on_steps)
    if (plain := forward.plain) is not None:
        if share > _GROSS and _share(problem.term, Widefield(plain.kernel)) < share / 2:
            return {"forward": plain}, []
        if len(plain.kernel) < len(forward.kernel):
            planes = f"from {len(plain.kernel)} planes to the {len(forward.kernel)}"
            notes.insert(0, f"The widefield PSF was continued {planes} that the stack needs.")
    if forward.is_fixed:
        found, share, notes = forward, stack.fit(forward, _ITERATIONS).share, []
    error = max(forward.error, forward.error_for(share))
    if error > 1.5 * forward.error:
        notes.append(
            f"The PSF does not fit the stack exactly, so it was allowed an error of {error:.0%}."
        )
    changes: dict[str, Any] = {"forward": replace(found, error=rounded(error, 2))}
    if term is not problem.term:
        changes |= {"noise": term.noise, "curve": term.curve}
        notes.append(
            "With the offset that was estimated from the noise, the stack's dark parts are darker "
            "than the PSF's haze allows, so the "
            f"camera was changed to {term.noise}. Give the camera's offset if you know it."
        )
    return changes, notes


def _refined(
    forward: Widefield, stack: BinnedStack, on_steps: OnSteps
) -> tuple[Widefield, float, Notes]:
    """The PSF that fits best, and the share of the light that it leaves unexplained."""
    changed = functools.partial(_other_lens if forward.microscope else _stretched, forward)

    @functools.cache
    def fit(narrowing: int, turns: int) -> RoughFit:
        on_steps(_ITERATIONS, forward.kernel.numel() // stack.step**2)
        return stack.fit(changed(narrowing, turns), _ITERATIONS)

    narrowing = _descended(lambda at: fit(at, 0).misfit, (1,) if forward.microscope else (1, -1))
    turns = _descended(lambda at: fit(narrowing, at).misfit, (1, -1)) if forward.microscope else 0
    found = changed(narrowing, turns)
    if found.microscope is None:
        note = f"The stack's haze fits a PSF {_STRETCH**narrowing:.2f} times as long along z"
    else:  # each is known to about half a step
        others = changed(narrowing + 0.5, turns), changed(narrowing, turns + 0.5)
        found = replace(found, variants=tuple(other.point_response() for other in others))
        note = (
            f"The stack's haze fits an effective aperture of {found.microscope.lens.aperture:.2f}, "  # type: ignore[union-attr]
            f"and {turns * _ABERRATION_STEP:g} wavelengths of spherical aberration"
        )
    notes = [f"{note}. The PSF was refined to that."] if narrowing or turns else []
    return found, fit(narrowing, turns).share, notes


def _share(term: Term, forward: Widefield) -> float:
    return BinnedStack(term).fit(forward, _ITERATIONS).share


def _with_floor(term: Term, forward: Widefield) -> Term:
    """Set an estimated offset to 0, if with it the data are far darker than the haze allows."""
    noise = term.noise
    if not (
        isinstance(noise, Camera) and noise.offset > 0 and term.curve and term.curve.was_fitted
    ):
        return term
    if (share := _share(term, forward)) < _GROSS:
        return term
    gain = noise.gain * (1 - noise.offset / float(term.curve.levels.max())) / 2
    lower = replace(
        term,
        noise=noise.replaced(gain=rounded(gain), offset=0.0, read_noise=0.0),
        curve=term.curve._replace(was_fitted=False),
    )
    return lower if _share(lower, forward) < (1 - _CLEAR_GAIN) * share else term


def _other_lens(forward: Widefield, narrowing: float, turns: float) -> Widefield:
    given = forward.microscope
    assert given is not None
    aperture = (
        given.lens.gathered * (1 - _APERTURE_STEP * narrowing) if narrowing else given.lens.aperture
    )
    lens = given.lens._replace(
        aperture=aperture, aberration=turns * _ABERRATION_STEP * given.emission
    )
    kernel = given._replace(lens=lens).kernel(forward.voxel, forward.kernel.shape)
    return replace(forward, kernel=torch.from_numpy(kernel), microscope=given._replace(lens=lens))


def _stretched(forward: Widefield, narrowing: float, _: float) -> Widefield:
    """A longer PSF has a narrower cone, as a smaller aperture has."""
    if not narrowing:
        return forward
    return replace(
        forward, kernel=torch.from_numpy(stretched(forward.kernel.numpy(), _STRETCH**narrowing))
    )


def _descended(misfit: Callable[[int], float], ways: tuple[int, ...]) -> int:
    """The whole number of steps from 0 at which the misfit stops falling."""
    best = way = min(ways, key=misfit)
    if misfit(best) > (1 - _CLEAR_GAIN) * misfit(0):
        return 0
    while abs(best) < _MOST_MOVES and misfit(best + way) < (1 - _CLEAR_GAIN / 2) * misfit(best):
        best += way
    return best
