"""A PSF, the noise's level and the prior's scale together, by their marginal likelihood.

A batch of patches is sampled under the learned prior, and after every few steps all the parameters
take a step of Fisher scoring (compare Mbakam, Pereyra and Giovannelli, arXiv:2403.04536). Each
patch has its own prior scale, and may have its own PSF size. The prior's scale acts as a gain on
the PSF, so one Fisher matrix untangles them.

A scene's own spectrum must not be taken for its blur's. So the fit also estimates the anisotropy
of the scene's power spectrum, and on request its slope. Unlike a PSF's, those are the same at all
frequencies.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..estimation import LARGEST_SCALE, bounded_step
from ..model.psf.families import Family
from ._patch_chains import PatchChains
from ._piece import Piece

_STEPS, _WARMUP = 12, 84  # of the chain, in each round and before the first
_MOST_MOVE = 0.15  # of any parameter in a round, for the chain to follow
# Filters of 5 by 5 pixels expect less coarse detail than photographs have, and the excess would be
# mistaken for the PSF's wings. This slope was chosen on the photographs of studies/blind.py
# --tuning.
_LEAST_SLOPE = 0.15
# The entries of a patch's parameters. The family's own follow.
_GAIN, _NOISE, _SLOPE, _ANISOTROPY, _THETA = 0, 1, 2, slice(3, 5), slice(5, None)


class Estimate(NamedTuple):
    """A fitted PSF, with the standard errors of theta. With several patches, they are axis 0.

    `noise` is the factor on the variance that the patches came with.
    """

    family: Family
    theta: Array
    errors: Array
    noise: float

    def of_patch(self, number: int) -> "Estimate":
        """That of one patch."""
        return self._replace(theta=self.theta[number], errors=self.errors[number])


class MarginalFit:
    """Fits a family of PSFs to a batch of patches.

    Args:
        width: The PSF's approximate width, as a Gaussian's sigma.
    """

    def __init__(
        self,
        patches: Sequence[Piece],
        width: float,
        seed: int,
        device: torch.device,
        on_steps: Callable[[int, int], None],
    ) -> None:
        margin = max(round(2.5 * width) + 3, 8)
        self._chains = chains = PatchChains(patches, margin, seed, device, on_steps)
        wave = chains.frequencies
        squares = np.abs(wave) ** 2 + 0.02**2  # coarser detail is left alone
        filters = -np.log(squares / 0.2**2) / 2, (wave**2).real / squares, (wave**2).imag / squares
        self._log_filters = chains.tensor(np.array(filters))[:, None]
        count = np.full(wave.shape, 2)  # how often each frequency stands in the whole spectrum
        count[:, [0, -1]], count[0, 0] = 1, 0
        self._count, self._values = chains.tensor(count), np.zeros((len(patches), _THETA.start))
        self._values[:, _GAIN] = [np.log(abs(np.diff(y)).mean() / 2 + 1e-3) for y, *_ in patches]

    @property
    def is_faint(self) -> bool:
        """Whether the scene's detail is so faint that the prior's scale is near its limit."""
        return bool(np.median(self._values[:, _GAIN]) < math.log(2 / LARGEST_SCALE))

    def run(
        self,
        family: Family,
        theta: Array,
        rounds: int,
        own: Sequence[int] = (),
        held: Sequence[int] = (),
        has_slope: bool = False,
    ) -> Estimate:
        """Continue the fit with this family, from theta. Return the mean of the last half.

        Args:
            own, held: The entries of theta that are fitted separately for each patch, and those
                that stay fixed.
        """
        self._family = family
        low, high, std = np.transpose([
            (-math.log(LARGEST_SCALE), math.inf, math.inf),
            (-3, 3, math.inf),
            (_LEAST_SLOPE * has_slope, 2 * has_slope, math.inf),
            *[(-1.5, 1.5, math.inf)] * 2,
            *(parameter[1:] for parameter in family.parameters),
        ])  # fmt: skip
        theta = np.broadcast_to(theta, (len(self._values), len(family.parameters)))
        for at in held:
            low[_THETA][at] = high[_THETA][at] = theta[0, at]
        self._values = np.hstack((self._values[:, : _THETA.start], theta)).clip(low, high)
        # The patches share some parameters, so the fit moves one vector of distinct ones, `free`.
        # `tying[patch, entry, k]` is 1 where that patch's entry is `free[k]`.
        is_own = np.isin(np.arange(len(low)), [_GAIN, *np.add(own, _THETA.start)])
        labels = np.arange(len(low)) + len(low) * is_own * np.arange(len(theta))[:, None]
        labels, first = np.unique(labels, return_inverse=True)
        tying, entry = np.eye(len(labels))[first.reshape(self._values.shape)], labels % len(low)
        free = np.einsum("nak,na->k", tying, self._values) / tying.sum((0, 1))
        low, high, prior = low[entry], high[entry], std[entry] ** -2.0
        history, rate, last = [], 0.6, np.zeros(len(free))
        for _ in range(rounds):
            self._values = tying @ free
            gradient, fisher = self._scores()
            gradient = np.einsum("nak,na->k", tying, gradient) - prior * free
            fisher = (tying.transpose(0, 2, 1) @ fisher @ tying).sum(0) + np.diag(prior)
            # The added diagonal damps poorly determined parameters without moving the fixed point.
            move = bounded_step(
                fisher + 10 * np.eye(len(free)), gradient, free <= low, free >= high
            )
            # Kesten's rule shortens the step when it reverses. That is needed because sharp edges
            # hold more information than the Fisher matrix predicts.
            rate = min(rate * (0.6 if move @ fisher @ last < 0 else 1.25), 1.0)
            most = np.abs(tying @ (rate * move)).max(1).clip(_MOST_MOVE) / _MOST_MOVE
            last = rate * move / (tying * most[:, None, None]).max((0, 1))
            history.append(free := (free + last).clip(low, high))
        found = tying @ np.mean(history[rounds // 2 :], 0)
        errors = tying @ np.diag(np.linalg.inv(fisher + np.diag(1 + 1e9 * (low == high)))) ** 0.5
        return Estimate(family, found[:, _THETA], errors[:, _THETA], math.exp(found[0, _NOISE]))

    def _transfers(self, values: Tensor) -> Tensor:
        """Each patch's OTF, times the filter that shapes its prior's spectrum."""
        shape = values[..., _SLOPE : _ANISOTROPY.stop].movedim(-1, -2)[..., None, None]
        passed = self._family.transfer(values[..., _THETA], self._chains.grid)
        return passed * (shape * self._log_filters).sum(-4).exp()

    def _scores(self) -> tuple[Array, Array]:
        """Sample, and return each patch's gradient and Gaussian-prior Fisher information."""
        chains = self._chains
        values, steps = chains.tensor(self._values), _WARMUP if chains.blur is None else _STEPS
        blur = self._transfers(values)
        scale, weight = (-values[:, :2]).exp().T[..., None, None]
        score = chains.advance(blur, scale, weight, steps)
        # Finite differences smooth over the kinks where a sharp PSF's outline crosses pixel edges.
        nudges = chains.tensor(0.008 * np.eye(values.shape[1])[_THETA, None])
        changes = (self._transfers(values + nudges) - self._transfers(values - nudges)) / 0.016
        slopes = torch.cat((torch.stack((blur, 0 * blur)), blur * self._log_filters, changes))
        gradient = (slopes * (self._count * score.slope)).real.sum((2, 3))
        gradient[_NOISE] = (score.misfit - chains.observed) * math.prod(chains.grid) / 2
        shares = (slopes * blur.conj()).real / score.power
        shares[_NOISE] = score.noise / score.power / 2
        fisher = (self._count * shares[:, None] * shares).sum((3, 4)) * 2 * chains.observed
        return gradient.T.cpu().double().numpy(), fisher.permute(2, 0, 1).cpu().double().numpy()
