"""A PSF, the noise's level and the prior's scale together, by their marginal likelihood.

One chain draws scenes under the learned prior, and after every few steps all the parameters take a
step of Fisher scoring (compare Mbakam, Pereyra and Giovannelli, arXiv:2403.04536). The prior's
scale is only the PSF's gain, so one Fisher matrix untangles them.

A scene's own spectrum must not pass for its blur's. So the prior may also be filtered by a grain
and by a tilt, which are alike at all scales, as no PSF is.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch.fft import irfft2, rfft2
from torch.nn import functional

from ...samplers import KLMC
from ..chains import cooled_damping
from ..estimation import LARGEST_SCALE, LearnedPrior, bounded_step
from ..model.psf import transfer
from ..model.psf.families import Family
from ._piece import Piece

_STEPS, _WARMUP = 12, 84  # of the chain, in each round and before the first
_MOST_MOVE = 0.15  # of any parameter in a round, for the chain to follow
# Filters of 5 by 5 pixels expect less coarse detail than photographs have, and the rest would pass
# for wings. This tilt was chosen on the photographs of studies/blind.py --tuning.
_LEAST_TILT = 0.15
# The entries of the vector of parameters. The family's own follow.
_GAIN, _NOISE, _TILT, _GRAIN, _THETA = 0, 1, 2, slice(3, 5), slice(5, None)


class Estimate(NamedTuple):
    """A member of a family, with the standard errors of theta from the noise alone.

    `noise` is the factor on the variance that the piece came with.
    """

    family: Family
    theta: Array
    errors: Array
    noise: float


class MarginalFit:
    """The chain runs on a periodic grid on the CPU, with a margin where nothing is observed.

    Args:
        width: About that of the PSF, as a Gaussian's sigma.
    """

    def __init__(
        self, piece: Piece, width: float, seed: int, on_steps: Callable[[int, int], None]
    ) -> None:
        self._on_steps = on_steps
        self._experts = LearnedPrior.load().experts
        values, weights = (torch.from_numpy(part).float() for part in piece)
        margin = max(round(2.5 * width) + 3, 8)
        self._grid = tuple(16 * math.ceil((side + 2 * margin) / 16) for side in values.shape)
        pads = [
            p
            for n, m in zip(values.shape, self._grid, strict=True)
            for p in (m - n - margin, margin)
        ]
        self._data = functional.pad(values[None], pads[::-1], "replicate")
        self._weights = functional.pad(weights, pads[::-1])
        self._share = float((self._weights > 0).float().mean())
        self._x, self._taken = self._data.clone(), 0
        self._sampler = KLMC([self._x], 1.0, friction=1.0, seed=seed)
        wave = np.fft.rfftfreq(self._grid[1]) + 1j * np.fft.fftfreq(self._grid[0])[:, None]
        squares = np.abs(wave) ** 2 + 0.02**2  # coarser detail is left alone
        filters = -np.log(squares / 0.2**2) / 2, (wave**2).real / squares, (wave**2).imag / squares
        self._log_filters = np.array(filters, np.float32)
        self._count = np.full(wave.shape, 2, np.float32)  # how often each frequency stands
        self._count[:, [0, -1]], self._count[0, 0] = 1, 0
        passed = rfft2(self._experts.filters, self._grid).abs().square()
        strengths = self._experts.weights @ self._experts.pooling
        # A quarter of the curvature at a flat scene is about the prior's precision at a usual one.
        self._precision = (strengths[:, None, None] * passed).sum(0).numpy() / 2
        self._values = np.zeros(_THETA.start)
        self._values[_GAIN] = math.log(float(values.diff().abs().mean()) / 2 + 1e-3)
        self._blur: Any = None

    @property
    def is_faint(self) -> bool:
        """Whether the scene's detail is so faint that the prior's scale is near its limit."""
        return bool(self._values[_GAIN] < self._low[_GAIN] + math.log(2))

    def _begin(self, family: Family, theta: Array, tilts: bool) -> None:
        self.family = family
        self._low, self._high, std = np.transpose([
            (-math.log(LARGEST_SCALE), math.inf, math.inf),
            (-3, 3, math.inf),
            (_LEAST_TILT * tilts, 2 * tilts, math.inf),
            *[(-1.5, 1.5, math.inf)] * 2,
            *(parameter[1:] for parameter in family.parameters),
        ])  # fmt: skip
        self._prior = std**-2.0
        self._values = np.clip([*self._values[: _THETA.start], *theta], self._low, self._high)

    @torch.no_grad()
    def run(
        self,
        family: Family,
        theta: Array,
        rounds: int,
        tilts: bool = False,
        held: Sequence[int] = (),
    ) -> Estimate:
        """Go on under this family, from theta. The result is the mean of the last third."""
        self._begin(family, theta, tilts)
        for at in held:
            self._low[_THETA][at] = self._high[_THETA][at] = theta[at]
        history, blur = [], self._refiltered()
        rate, last = 0.6, np.zeros(len(self._values))
        for number in range(rounds):
            steps = _STEPS if self._taken else _WARMUP
            virials = self._advance(blur, steps)
            self._on_steps(steps, self._x.numel())
            gradient, fisher = self._scores(blur, *virials)
            # The added information damps what the data cannot tell, and leaves the fixed point.
            move = bounded_step(
                fisher + 30 * np.eye(len(gradient)),
                gradient,
                self._values <= self._low,
                self._values >= self._high,
            )
            # Kesten's rule. Sharp edges hold more information than Fisher's matrix expects.
            rate = min(rate * (0.6 if move @ fisher @ last < 0 else 1.25), 1.0)
            last = move * min(rate, _MOST_MOVE / np.abs(move).max())
            self._values = np.clip(self._values + last, self._low, self._high)
            blur = self._refiltered()
            if number >= rounds - rounds // 3:
                history.append(self._values)
        found = np.mean(history, 0)
        is_fixed = self._low == self._high
        covariance = np.linalg.inv(fisher + np.diag(1 + 1e9 * is_fixed))[_THETA, _THETA]
        return Estimate(
            self.family, found[_THETA], np.sqrt(np.diag(covariance)), math.exp(found[_NOISE])
        )

    def _transfer(self, values: Array) -> Array:
        """The PSF's, times the prior's filter."""
        logs = np.einsum(
            "k,kyx->yx", values[_TILT : _GRAIN.stop].astype(np.float32), self._log_filters
        )
        return transfer(self.family.kernel(values[_THETA]), self._grid) * np.exp(logs)

    def _floor(self) -> Array:
        """The noise's power over the scene's, at each frequency."""
        return self._precision * math.exp(self._values[_NOISE] - 2 * self._values[_GAIN]) + 1e-6

    def _advance(self, blur: Array, steps: int) -> list[Array]:
        """The mean virials of the prior, the data and the noise."""
        scale, weights = (
            math.exp(-self._values[_GAIN]),
            self._weights / math.exp(self._values[_NOISE]),
        )
        experts, x = self._experts.scaled(scale), self._x
        stiffness = float(np.abs(blur).max() ** 2 * weights.max())
        step = min(
            1.5 * stiffness**-0.5, (0.4 * stiffness + float(experts.curvature()) / 2.25) ** -0.5
        )
        forth, back, virials = torch.from_numpy(blur), torch.from_numpy(blur.conj()), []
        for number in range(steps):
            scene = rfft2(x)
            misfit = irfft2(scene * forth, self._grid).sub_(self._data)
            slope, pull = rfft2(misfit * weights), experts.add_gradient(torch.zeros_like(x), x)
            if number >= steps - 8 and number % 2:
                squares = (misfit.square() * weights).sum()
                virials.append((scene * rfft2(pull).conj(), scene * slope.conj(), squares))
            x.grad = pull.add_(irfft2(slope * back, self._grid))
            self._taken += 1
            friction = max(cooled_damping(self._taken) / step, 0.15 * scale, 0.04)
            self._sampler.param_groups[0].update(lr=step, friction=friction)
            self._sampler.advance()
        return [
            torch.stack(own).mean(0).div(x.numel()).numpy() for own in zip(*virials, strict=True)
        ]

    def _scores(
        self, blur: Array, of_prior: Array, of_data: Array, squares: Array
    ) -> tuple[Array, Array]:
        """The gradient of the log posterior, and Fisher's information were the prior Gaussian."""
        floor = self._floor()
        total = np.abs(blur) ** 2 + floor
        # By the virial theorem the two terms have one mean. The prior's is quiet where the data
        # rule, and the data's where the prior does.
        score = self._count * (blur.conj() * (of_prior[0] - 1) - floor * of_data[0]) / total
        slopes = [blur, 0 * blur, *(blur * self._log_filters)]
        for nudge in 0.02 * np.eye(len(self._values))[_THETA]:
            ends = [np.clip(self._values + side * nudge, self._low, self._high) for side in (1, -1)]
            slopes.append(
                (self._transfer(ends[0]) - self._transfer(ends[1]))
                / (float(sum(ends[0] - ends[1])) or 1.0)
            )
        gradient = (np.array(slopes) * score).real.sum((1, 2), dtype=float)
        gradient[_NOISE] = (squares - self._share) * self._x.numel() / 2
        shares = (np.array(slopes) * blur.conj()).real / total
        shares[_NOISE] = floor / total / 2
        fisher = 2 * self._share * np.einsum("ayx,byx->ab", self._count * shares, shares)
        return gradient - self._prior * self._values, fisher + np.diag(self._prior)

    def _refiltered(self) -> Array:
        """The new transfer function. The scene is changed so that its image stays the same."""
        blur, floor = self._transfer(self._values), self._floor()
        before, self._blur = blur if self._blur is None else self._blur, blur
        ratio = (before * blur.conj() + floor) / (np.abs(blur) ** 2 + floor)
        self._x.copy_(
            irfft2(rfft2(self._x) * torch.from_numpy(ratio.astype(np.complex64)), self._grid)
        )
        return blur
