"""A free-form kernel by marginal likelihood, from coarse to fine.

Its entries take steps of Fisher scoring, as a family's parameters do, but they are many and cannot
be negative. So each step is a small quadratic programme, whose matrix is diagonal in frequency.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional

from ..estimation import prior_softness
from ._patch_chains import PatchChains
from ._piece import Piece
from ._prior import OnSteps

# All were chosen on the shakes of studies/shake.py --tuning, and on eight of Levin et al.'s.
_ROUNDS, _STEPS, _WARMUP, _ITERATIONS = 16, 9, 36, 40
# The fit stalls at low noise, so it assumes more noise than there is. These are the noise levels at
# the end of each pyramid level and of the last, as multiples of the image's roughness. The measured
# noise sets a lower limit.
_NOISES, _LEAST_NOISE = (2, 1.2), 1.3
_SLOPE = 0.25  # The spectrum of photographs falls more steeply than the prior's by this much.
# Frequencies under this many cycles per pixel reflect the scene more than the blur.
_COARSEST = 0.05
_INFORMATION = 5  # Sharp edges hold so many times the information of a Gaussian scene.
# The sparsity prior flattens at this fraction of the height of a streak across the support.
_FAINT = 0.3
# This is both the sparsity prior's weight, and the share of the peak that counts as no light.
_SPARSITY = DARK = 0.02


class KernelFit:
    """Monte Carlo EM on one piece of an image."""

    def __init__(self, piece: Piece, seed: int, device: torch.device, on_steps: OnSteps) -> None:
        self._piece, self._settings = piece, (seed, device, on_steps)
        self._roughness = _roughness(piece.values)

    def found(self, side: int, first_noise: float = 5, start: Array | None = None) -> Array:
        """The kernel within a square of this odd side.

        Args:
            first_noise: The noise that is assumed at the start of each pyramid level, as a multiple
                of the image's roughness.
            start: A guess, which saves the coarsest levels.
        """
        sides = [side]
        while sides[0] > (5 if start is None else max(side // 2, 5)):
            sides.insert(0, min(round(sides[0] / 2**0.5) | 1, sides[0] - 2))
        kernel = (
            np.pad(np.outer([1, 4, 1], [1, 4, 1]), 1) if start is None else fitted_in(start, side)
        )
        for level in sides:
            noises = [*np.geomspace(first_noise, _NOISES[0], _ROUNDS)]
            noises += [*np.geomspace(*_NOISES, _ROUNDS)] if level == side else []
            self._start(_resized(kernel, (level, level)), level / side)
            for noise in noises:
                self._step(max(noise * self._roughness, _LEAST_NOISE * level / side))
            kernel = _cleaned(self._kernel.cpu().double().numpy())
        return kernel

    def _start(self, kernel: Array, zoom: float) -> None:
        """Start a new chain, on the crop resized by the factor `zoom`."""
        shape = [round(n * zoom) for n in self._piece.values.shape]
        small = Piece(_resized(self._piece.values, shape), _resized(self._piece.weights, shape))
        self._chains = chains = PatchChains([small], len(kernel) // 2 + 2, *self._settings)
        self._kernel = chains.tensor(kernel / kernel.sum())
        self._scale = self._kernel.new_full((1, 1, 1), 0.5 / _roughness(small.values))
        squares = np.abs(chains.frequencies) ** 2
        # A binned level is as sharp as the prior expects, so only the finest needs the correction
        # for the prior's bias.
        softness = np.exp(-2 * (np.pi * prior_softness()) ** 2 * squares * (zoom == 1))
        self._filter = chains.tensor(softness * ((squares + 0.02**2) / 0.2**2) ** (-_SLOPE / 2))
        self._counted = chains.tensor(squares / (squares + _COARSEST**2))

    def _step(self, noise: float) -> None:
        """Sample, and update the kernel. A prior of 1 / (entry + c) removes faint entries."""
        chains, kernel, side = self._chains, self._kernel, len(self._kernel)
        blur, steps = (self._filter * _transfer(kernel, chains.grid))[None], _STEPS
        if chains.blur is None:
            chains.blur, steps = torch.ones_like(blur), _WARMUP
        score = chains.advance(blur, self._scale, torch.full_like(self._scale, noise**-2), steps)
        fisher = _INFORMATION * self._counted * self._filter**2 / score.power[0]
        slope = irfft2(self._counted * self._filter * score.slope[0].conj(), chains.grid)
        slope = _middle(slope, side) - _SPARSITY * fisher.mean() / side / (
            1 + kernel * side / _FAINT
        )
        small = 2 * side, 2 * side
        fisher = _transfer(_middle(irfft2(fisher, chains.grid), 2 * side - 1), small).real
        new = ahead = kernel
        for number in range(_ITERATIONS):  # This is projected gradient descent with momentum.
            pull = irfft2(fisher * rfft2(ahead - kernel, small), small)[:side, :side] - slope
            new, last = (ahead - pull / fisher.max()).clamp_min(0), new
            ahead = new + number / (number + 3) * (new - last)
        # At most half of the kernel's mass moves in a step, so that the chain can follow. Any
        # change in its sum is transferred to the prior's scale.
        new = kernel.lerp(new, (0.5 / (new - kernel).abs().sum()).clamp_max(1))
        self._kernel, self._scale = new / new.sum(), self._scale / new.sum()


def fitted_in(kernel: Array, side: int) -> Array:
    """A kernel of odd sides, padded or cut to a square about its centre."""
    wide = np.pad(kernel, side)
    return wide[tuple(slice((n - side) // 2, (n + side) // 2) for n in wide.shape)]


def _roughness(image: Array) -> float:
    """A quarter of the mean difference between neighbours."""
    return sum(float(np.abs(np.diff(image, axis=axis)).mean()) for axis in (0, 1)) / 8


def _resized(image: Array, shape: Sequence[int]) -> Array:
    planes = torch.from_numpy(image.astype(float))[None, None]
    return functional.interpolate(planes, shape, mode="bilinear", antialias=True)[0, 0].numpy()


def _transfer(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    padded = functional.pad(kernel, (0, grid[1] - len(kernel), 0, grid[0] - len(kernel)))
    return rfft2(padded.roll((-(len(kernel) // 2),) * 2, (0, 1)))


def _middle(lags: Tensor, side: int) -> Tensor:
    """The square round the origin of a periodic grid."""
    return lags.roll((side // 2,) * 2, (0, 1))[:side, :side]


def _cleaned(kernel: Array) -> Array:
    """Remove the kernel's faint background and islands, and centre it by whole pixels."""
    from scipy import ndimage

    parts, count = ndimage.label(kernel > DARK * kernel.max(), np.ones((3, 3)))
    light = np.bincount(parts.ravel(), kernel.ravel(), count + 1)[parts] * (parts > 0)
    kernel = kernel * (light >= min(_SPARSITY, light.max()))
    places = np.argwhere(kernel)
    middle = (places.min(0) + places.max(0)) / 4 + np.array(ndimage.center_of_mass(kernel)) / 2
    kernel = ndimage.shift(kernel, np.round(len(kernel) // 2 - middle), order=0)
    return kernel / kernel.sum()
