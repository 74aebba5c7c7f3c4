"""A first guess at a PSF, by Whittle's likelihood of the image's periodogram.

The scene is modelled as a Gaussian field with a power-law spectrum. That cannot tell a soft scene
from a blur, but it clearly detects the zeros in the OTF of a disk or a motion blur.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from ..model.psf import transfer
from ..model.psf.families import Family
from ._periodogram import periodograms, smeared

_SLOPE, _SLOPE_STD = 2.5, 0.3  # of a scene's power, as photographs have it
# The periodogram is capped at this many times the fit, so that a periodic pattern cannot dominate.
_OUTLIER = 6.0
_REACH = 40  # of the cepstrum, in pixels
_SMOOTH_LAGS = 2.5  # Within so many pixels, the cepstrum is that of the scene and of a lens.


class Guess(NamedTuple):
    """A member of a family, and its log likelihood."""

    family: Family
    theta: Array
    score: float


def bounded_step(fisher: Array, gradient: Array, is_least: Any, is_most: Any = False) -> Array:
    """A Fisher scoring step, which holds fixed any parameter that would cross its bound."""
    is_free = np.ones(len(gradient), bool)
    while True:
        move = np.zeros_like(gradient)
        move[is_free] = np.linalg.solve(fisher[np.ix_(is_free, is_free)], gradient[is_free])
        if not (is_blocked := (is_least & (move < 0)) | (is_most & (move > 0))).any():
            return move
        is_free &= ~is_blocked


class Whittle:
    """The periodogram of a plane, whose noise has a power spectrum of `noise`."""

    def __init__(self, plane: Array, noise: Array | float = 1.0) -> None:
        self._shape, power = plane.shape, periodograms(plane[None], detrend=True)[0]
        down, right = np.fft.fftfreq(plane.shape[0])[:, None], np.fft.rfftfreq(plane.shape[1])
        squares = down**2 + right**2
        # The window leaks the image's trend into lower frequencies than this.
        self._used = squares * min(plane.shape) ** 2 > 2.5**2
        self._power = power[self._used].astype(np.float32)
        self._noise = np.broadcast_to(noise, power.shape)[self._used].astype(np.float32)
        squares, wave = squares[self._used], (right + 1j * down)[self._used]
        turns = [(wave**2 / squares) ** n for n in (1, 2)]
        # The log of the scene's power is linear in these terms: a level, a slope, a Gaussian blur,
        # and the anisotropy.
        columns = [np.ones_like(squares), -np.log(squares / 0.01) / 2, -40 * squares]
        columns += [part(turn) for turn in turns for part in (np.real, np.imag)]
        self._columns = np.array(columns, np.float32)
        lags = np.fft.fftshift(np.fft.irfft2(np.log(power + noise), plane.shape))
        reach = min(_REACH, min(plane.shape) // 3)
        self.cepstrum = lags[tuple(slice(n // 2 - reach, n // 2 + reach + 1) for n in plane.shape)]
        low = self._power[squares < 0.01] * (squares[squares < 0.01] / 0.01) ** (_SLOPE / 2)
        self._scene = np.zeros(len(columns))
        self._scene[:2] = math.log(np.median(low) + 1e-3) if len(low) else 0, _SLOPE
        self._scene, self.plain_score = self._fitted(np.ones_like(self._power), self._scene, 25)

    @property
    def width(self) -> float:
        """The sigma of the Gaussian blur that fits."""
        return math.sqrt(max(self._scene[2], 0) * 40 / (4 * math.pi**2))

    def ripple(self, reach: int) -> Array:
        """The cepstrum of the residual from a smooth spectrum, at lags up to `reach`.

        It is in units of its standard deviation under noise alone.
        """
        signal = np.exp(np.einsum("k,kn->n", self._scene, self._columns).clip(-60, 60))
        share, misfit = signal / (signal + self._noise), np.zeros(self._used.shape)
        ratio = np.minimum(self._power / (signal + self._noise), _OUTLIER)
        misfit[self._used] = share * (ratio - np.average(ratio, weights=share))
        down, right = (np.fft.fftfreq(side, 1 / side) for side in self._shape)
        distances = np.hypot(down[:, None], right)
        lags = np.fft.irfft2(misfit, self._shape, norm="forward")
        return lags[(distances > _SMOOTH_LAGS) & (distances < reach)] / (2 * np.linalg.norm(share))

    def gain(self, kernel: Array, depth: float = 1.0) -> float:
        """The log-likelihood ratio of this PSF against a smooth spectrum.

        It is for a small patch, whose window fills in the zeros of the PSF's spectrum. A `depth`
        under 1 makes them shallower still, for a PSF that is only roughly right.
        """
        power = np.abs(transfer(kernel, self._shape)) ** 2
        passed = smeared(power, self._shape)[self._used].clip(0) ** depth
        return self._fitted(passed, self._under(passed), 7)[1] - self.plain_score

    def _passed(self, family: Family, theta: Array) -> Array:
        passed = family.transfer(torch.from_numpy(theta).float(), self._shape).numpy()
        return np.abs(passed) ** 2

    def best(self, family: Family) -> Guess:
        """The likeliest of a family's starts, improved by a pattern search."""
        scene = self._scene

        def guess(theta: Array, is_new: bool) -> tuple[float, Array, Array]:
            passed = self._passed(family, theta := family.clipped(theta))[self._used]
            fitted, score = self._fitted(
                passed, self._under(passed) if is_new else scene, 5 if is_new else 2
            )
            return score, theta, fitted

        starts = family.starts(self.width, self.cepstrum)
        score, theta, scene = max(
            (guess(np.array(s, float), True) for s in starts), key=lambda g: g[0]
        )
        score, theta, scene = guess(theta, False)
        for step in (0.25, 0.12, 0.06) if score > self.plain_score else ():
            for move in (sign * step * way for way in np.eye(len(theta))[:-1] for sign in (1, -1)):
                if (other := guess(theta + move, False))[0] > score:
                    score, theta, scene = other
        return Guess(family, theta, score - self.plain_score)

    def _under(self, passed: Array) -> Array:
        """Adjust the scene's spectrum so that, under this blur, it gives about the fitted power."""
        logs = np.einsum("k,kn->n", self._scene, self._columns)
        weights = passed / passed.max() / (1 + self._noise * np.exp(-logs.clip(-60, 60)))
        weights = np.sqrt(weights / (0.02 + weights))
        columns = self._columns[[0, 2]] * weights
        lost = np.log(passed + 1e-9) * weights
        normal = np.einsum("an,bn->ab", columns, columns) + 1e-6 * np.eye(2)
        scene = self._scene.copy()
        scene[[0, 2]] -= np.linalg.solve(normal, (columns * lost).sum(1))
        scene[2] = max(scene[2], 0)
        return scene

    def _fitted(self, passed: Array, scene: Array, rounds: int) -> tuple[Array, float]:
        """The scene's spectrum after so many steps of Fisher scoring, and the log likelihood."""
        prior = np.diag([1e-3, _SLOPE_STD**-2, *[1.0] * (len(scene) - 2)])
        centre = np.eye(len(scene))[1] * _SLOPE
        for number in range(rounds + 1):
            logs = np.einsum("k,kn->n", scene.astype(np.float32), self._columns)
            signal = passed * np.exp(logs.clip(-60, 60))
            ratio = self._power / (total := signal + self._noise)
            capped = np.minimum(ratio, _OUTLIER)
            if number < rounds:
                slopes = self._columns * (signal / total)
                fisher = np.einsum("an,bn->ab", slopes, slopes) + prior
                gradient = (slopes * (capped - 1)).sum(1) - prior @ (scene - centre)
                move = bounded_step(fisher, gradient, (np.arange(len(scene)) == 2) & (scene <= 0))
                scene = scene + move / max(1, np.abs(move).max())
                scene[2] = max(scene[2], 0)
        losses = np.log(total) + capped + _OUTLIER * np.log(np.maximum(ratio / _OUTLIER, 1))
        return scene, -float(
            losses.sum(dtype=float) + (scene - centre) @ prior @ (scene - centre) / 2
        )
