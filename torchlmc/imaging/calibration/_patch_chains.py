"""Chains on a batch of patches under the learned prior, and the score of their blur."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional

from ...samplers import KLMC
from ..chains import cooled_damping
from ..estimation import LearnedPrior
from ._piece import Piece


class Score(NamedTuple):
    """The statistics of the draws for each patch's OTF H, on the frequencies of `rfft2`.

    Attributes:
        slope: A change dH adds the real part of dH times this to the log marginal likelihood.
        noise: The noise's power over the scene's, were the prior Gaussian.
        power: The image's power in the same unit, which is |H|^2 plus that.
        misfit: The weighted squares of the residual, for each pixel of the grid.
    """

    slope: Tensor
    noise: Tensor
    power: Tensor
    misfit: Tensor


class PatchChains:
    """Each patch is sampled on a periodic grid, with a margin where nothing is observed.

    Attributes:
        observed: The share of each grid that has data.
        frequencies: Those of `rfft2` on the grid, as right + i down.
        blur: The transfer function under which the `scenes` explain the data.
    """

    blur: Tensor | None = None

    def __init__(
        self,
        patches: Sequence[Piece],
        margin: int,
        seed: int,
        device: torch.device,
        on_steps: Callable[[int, int], None],
    ) -> None:
        self._on_steps, self._device = on_steps, device
        values, weights = (
            self.tensor(np.array(part)) for part in [*zip(*patches, strict=True)][:2]
        )
        shape = values.shape[1:]
        self.grid = tuple(16 * math.ceil((side + 2 * margin) / 16) for side in shape)
        pads = [p for n, m in zip(shape, self.grid, strict=True) for p in (m - n - margin, margin)]
        self._data = functional.pad(values, pads[::-1], "replicate")
        self._weights = functional.pad(weights, pads[::-1])
        self.observed = (self._weights > 0).float().mean((1, 2))
        self.scenes, self._taken = self._data.clone(), 0
        self._sampler = KLMC([torch.zeros_like(self.scenes)], 1.0, friction=1.0, seed=seed)
        down, right = np.fft.fftfreq(self.grid[0]), np.fft.rfftfreq(self.grid[1])
        self.frequencies = right + 1j * down[:, None]
        self.experts = LearnedPrior.load().experts.to(values)
        passed = rfft2(self.experts.filters, self.grid).abs().square()
        strengths = (self.experts.weights[:, None] * self.experts.pooling).sum(0)
        # The prior's precision at a typical scene is about a quarter of its curvature at a flat
        # one.
        self._precision = (strengths[:, None, None] * passed).sum(0) / 2

    def tensor(self, values: Array) -> Tensor:
        """In the chains' precision, and on their device."""
        return torch.from_numpy(values).float().to(self._device)

    @torch.no_grad()
    def advance(self, blur: Tensor, scale: Tensor, weight: Tensor, steps: int) -> Score:
        """Sample under each patch's blur, prior scale, and factor on the weights of its data."""
        noise, weights = self._precision * scale**2 / weight + 1e-6, self._weights * weight
        before, self.blur = blur if self.blur is None else self.blur, blur
        power = blur.abs().square() + noise
        # The scene is changed so that its image stays the same under the new PSF.
        x = irfft2(rfft2(self.scenes) * ((before * blur.conj() + noise) / power), self.grid)
        stiffness = (blur.abs().amax((1, 2)) ** 2 * weights.amax((1, 2)))[:, None, None]
        step = (0.4 * stiffness + self.experts.curvature() * scale**2 / 2.25).rsqrt()
        step = step.minimum(1.5 * stiffness.rsqrt())
        damping = float((step * (0.15 * scale).clamp_min(0.04)).mean())
        # The sampler moves x / step, which gives each patch a step of its own.
        group, back, virials = self._sampler.param_groups[0], blur.conj().resolve_conj(), []
        moving = group["params"][0].copy_(x / step)
        for number in range(steps):
            scene = rfft2(x)
            misfit = irfft2(scene * blur, self.grid).sub_(self._data)
            slope = rfft2(misfit * weights)
            pull = self.experts.add_gradient(torch.zeros_like(x), x * scale).mul_(scale)
            if number >= steps - 8 and (steps - number) % 2:
                squares = (misfit.square() * weights).sum((1, 2))
                virials.append((scene * rfft2(pull).conj(), scene * slope.conj(), squares))
            moving.grad = pull.add_(irfft2(slope * back, self.grid)).mul_(step)
            self._taken += 1
            group["friction"] = max(cooled_damping(self._taken), damping)
            self._sampler.advance()
            self.scenes = x = moving * step
        self._on_steps(steps, x.numel())
        of_prior, of_data, squares = (
            torch.stack(own).mean(0) / x[0].numel() for own in zip(*virials, strict=True)
        )
        # By the virial theorem the two estimators have the same mean. The prior-side one has the
        # lower variance at high SNR, and the data-side one at low SNR.
        return Score((back * (of_prior - 1) - noise * of_data) / power, noise, power, squares)
