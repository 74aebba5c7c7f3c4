"""Fitting a field of experts by contrastive divergence on posteriors.

Patches are blurred, noise is added, and chains draw from their posteriors. Each update lowers the
energy of the true patches and raises that of the draws, so the prior is trained for restoration
itself.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from ...inference import progress_bar
from ...samplers import KLMC
from ..model.priors import SIDE, Experts

PATCH = 44  # with its padding, a whole number of the kernel's tiles
_BATCH, _POOL, _USES, _STEPS = 16, 12, 4, 15  # those of studies/train_prior.py
_FILTERS, _EXPERTS = 16, 8
_MOST_CURVATURE = 2.0  # beyond this the steps shrink, and the training collapses

Patches = Callable[[np.random.Generator], np.ndarray]  # It returns one patch, in the prior's units.


class _Posteriors:
    """A batch of patches, each under a blur of its own, with a chain on each posterior."""

    def __init__(
        self, patches: Patches, noises: tuple[float, float], random: np.random.Generator
    ) -> None:
        self.truth = torch.from_numpy(np.stack([patches(random) for _ in range(_BATCH)])).float()
        self._sigma = math.exp(random.uniform(*np.log(noises)))
        blurs = torch.from_numpy(np.stack([_blur(random) for _ in range(_BATCH)])).float()
        if self.truth.ndim == 4:  # Chroma is weak, so the noise is larger in its units.
            weakness = random.uniform((1, 1.5, 3), (1, 5, 8), (_BATCH, 3))[..., None, None]
            blurs[::4] = 1  # Some patches only have noise.
            blurs = blurs[:, None] / torch.from_numpy(weakness).float()
        noise = torch.from_numpy(random.standard_normal(self.truth.shape, np.float32))
        self._precision = (blurs / self._sigma).square()
        self._pull = torch.fft.irfft2(blurs * torch.fft.rfft2(noise)) / self._sigma
        self.draw, self.uses = self.truth.clone(), 0
        self._sampler = KLMC([self.draw], 1.0, friction=0.08, seed=int(random.integers(2**63)))

    @torch.no_grad()
    def advance(self, experts: Experts) -> None:
        curvature = float(experts.curvature())
        step = 1.5 / math.sqrt(max(self._sigma**-2 + 0.3 * curvature, curvature))
        self._sampler.param_groups[0]["lr"] = step
        for _ in range(_STEPS):
            misfit = torch.fft.irfft2(torch.fft.rfft2(self.draw - self.truth).mul_(self._precision))
            self.draw.grad = experts.add_gradient(misfit.sub_(self._pull), self.draw)
            self._sampler.advance()


def _blur(random: np.random.Generator) -> np.ndarray:
    """The OTF of a random box or Gaussian blur."""
    if random.random() < 0.5:
        side = int(random.integers(3, 8))
        line = np.abs(np.fft.fft(np.ones(side) / side, PATCH))
    else:
        line = np.exp(-2 * (np.pi * random.uniform(0.8, 2.2) * np.fft.fftfreq(PATCH)) ** 2)
    return np.outer(line, line[: PATCH // 2 + 1])


def untrained(random: np.random.Generator) -> Experts:
    """Cosine filters from coarse to fine, pooled at random."""
    waves = np.cos(np.pi * np.outer(np.arange(SIDE), np.arange(SIDE) + 0.5) / SIDE)
    pairs = sorted(np.ndindex(SIDE, SIDE), key=lambda pair: math.hypot(*pair))[1:]
    chosen = [pairs[round(at)] for at in np.linspace(0, len(pairs) - 1, _FILTERS)]
    filters = np.stack([np.outer(waves[u], waves[v]) for u, v in chosen])
    filters /= np.linalg.norm(filters, axis=(1, 2), keepdims=True)
    filters += 0.03 * random.standard_normal(filters.shape)
    pooling = np.exp(random.normal(-7, 1.5, (_EXPERTS, _FILTERS)))
    weights = np.full(_EXPERTS, 3.6 / _EXPERTS)
    return Experts(*(torch.from_numpy(part).float() for part in (filters, pooling, weights)))


def coloured(grey: Experts) -> Experts:
    """Initial colour experts: the grey ones on each axis, weakly coupled to the other axes."""
    sharing = torch.tensor([[1, 0, 0], [0.3, 1, 0.5], [0.3, 0.5, 1]], device="cpu").clamp_min(0.05)
    pooling = torch.kron(sharing, grey.pooling)
    return Experts(grey.filters.repeat(3, 1, 1, 1), pooling, grey.weights.repeat(3))


def train(
    start: Experts,
    patches: Patches,
    noises: tuple[float, float],
    updates: int,
    random: np.random.Generator,
    progress: bool,
) -> Experts:
    """Train the experts for `updates` steps of Adam, with noise levels in the range `noises`."""
    shapes = start.filters.clone().requires_grad_()
    logs = [part.clamp_min(1e-9).log().requires_grad_() for part in start[1:]]

    def current() -> Experts:
        filters = shapes - shapes.mean((-2, -1), keepdim=True)
        filters = filters / filters.norm(dim=(-2, -1), keepdim=True)
        free = Experts(filters, logs[0].exp(), logs[1].exp())
        excess = (free.curvature() / _MOST_CURVATURE).clamp_min(1)
        return free._replace(pooling=free.pooling / excess)

    groups = [{"params": [shapes], "lr": 0.02}, {"params": logs, "lr": 0.1}]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    pool: dict[int, _Posteriors] = {}
    bar = progress_bar(total=updates, desc="fitting", unit="update", disable=not progress)
    with torch.enable_grad(), bar:
        for update in range(updates):
            bar.update()
            experts, slot = current(), update % _POOL
            fixed = Experts(*(part.detach() for part in experts))
            if slot not in pool or pool[slot].uses == _USES:
                pool[slot] = _Posteriors(patches, noises, random)
                pool[slot].advance(fixed)
                # This staggers the batches' renewal.
                pool[slot].uses = slot % _USES if update < _POOL else 0
            batch = pool[slot]
            batch.advance(fixed)
            batch.uses += 1
            optimizer.zero_grad()
            (experts.energy(batch.truth).mean() - experts.energy(batch.draw).mean()).backward()
            optimizer.step()
            schedule.step()
    return Experts(*(part.detach() for part in current()))


def turned(patch: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The patch in a random one of its eight rotations and reflections."""
    return np.rot90(patch[..., :: random.choice((1, -1)), :], int(random.integers(4)), (-2, -1))


def cut_from(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A patch from anywhere."""
    top, left = (random.integers(size - PATCH + 1) for size in image.shape[-2:])
    return image[..., top : top + PATCH, left : left + PATCH]
