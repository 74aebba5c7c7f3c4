"""The base class of priors."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ....noise import NoiseStream
from .._coordinates import Coordinates
from .._likelihood import Likelihood, rounded
from .._observation import Observation
from .._shortcuts import drop_stale
from .._traits import Trait

# Of the power method that finds a prior's curvature: the field's side, its rms, and the iterations.
_PROBE_SIDE, _PROBE_SIZE, _PROBE_ROUNDS = 16, 0.05, 20


class Prior:
    """A density of scenes, exp(-energy(scale * x)). A subclass writes `energy`.

    x is in standard deviations of the noise, about the image's mean; for photon data it is twice
    the root of the photons. The scale is that of the largest marginal likelihood, so `energy`
    should treat differences of about 1 as ordinary, and must grow without bound as they do. The
    gradient comes from autograd, and the step from the curvature near a flat scene.

    Attributes:
        tunes_scale: Whether the warm-up improves on `first_scale`.
        damping: The sampler's friction, in units of 1 over a pixel's standard deviation.

    Example:
        >>> from torchlmc import imaging
        >>> class Smooth(imaging.Prior):
        ...     def energy(self, x):
        ...         slopes = x.diff(dim=-1)[..., 1:, :].square() + x.diff(dim=-2)[..., 1:].square()
        ...         return (1 + slopes).sqrt()
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> post = imaging.restore(y, "box:5", prior=Smooth(), draws=200, progress=False)
        >>> imaging.psnr(post.mean, truth) > imaging.psnr(y, truth)
        True
    """

    tunes_scale = True
    damping = 0.6

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_stale(
            cls, Prior, dict.fromkeys(("add_gradient", "stiffness", "time_step"), ("energy",))
        )

    @property
    def name(self) -> str:
        """What reports call it."""
        return type(self).__name__

    def energy(self, x: Tensor) -> Tensor:
        """Terms whose sum is -log p, for scenes (count, Y, X) or (count, Z, Y, X)."""
        raise NotImplementedError(f"{type(self).__name__} must define energy(x)")

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        """Add the gradient of energy(scale * x) to `out`, and return that."""
        with torch.enable_grad():
            scaled = (x * scale).requires_grad_()
            total = self.energy(scaled).sum()
        if not total.requires_grad:
            raise TypeError(f"{self.name}.energy has no gradient; compute it from x with torch")
        return out.add_(torch.autograd.grad(total, scaled)[0], alpha=scale)

    def first_scale(self, seen: Observation, likelihood: Likelihood) -> float:
        """The scale, or a guess at it."""
        if not (seen.y != seen.y.reshape(-1)[0]).any():
            raise ValueError("the image is constant, so tau cannot be estimated; pass tau")
        field = likelihood.field(likelihood.first_scene(seen))
        variation = float(field.diff().abs_().mean().nan_to_num())
        return 0.3 / max(variation, likelihood.noise_in_field(), 1.0)

    def stiffness(self, scale: float, dims: int) -> float:
        """The largest curvature of energy(scale * x), for scenes of `dims` axes."""
        if dims not in self._curvatures:
            self._curvatures[dims] = self._measure_curvature(dims)
        return self._curvatures[dims] * scale**2

    def time_step(self, scale: float, dims: int) -> float:
        """The longest accurate step of kinetic Langevin under this prior alone."""
        return 1.3 / math.sqrt(self.stiffness(scale, dims))

    def rate(self, scale: float) -> float:
        """About 1 over the size of the detail that it allows."""
        return scale

    traits = Trait.EXTENDED
    halo: int | None = 0  # how far it reaches beyond a tile's usual overlap; None forbids tiles
    has_heavy_tails = False  # so heavy that a typical pixel's standard deviation never settles
    edge_friction = 1.0  # the share of the friction under which its widest pixels mix best
    searches_scale = False  # whether trial runs improve on `first_scale`

    @property
    def is_fused(self) -> bool:
        """Whether its gradient is fit for `_fast.Repeated`."""
        return False

    def suited_to(self, observation: Observation, likelihood: Likelihood) -> "Prior":
        """The prior for one observation, if that depends on its voxels or its noise."""
        return self

    def forms(self) -> list["Prior"]:
        """The variants that trial runs choose among, the usual one first, named by `repr`."""
        return []

    def coordinates(self, observation: Observation, likelihood: Likelihood) -> Coordinates:
        """The parameterisation that a chain should move in."""
        return likelihood.coordinates()

    def tau(self, scale: float, likelihood: Likelihood) -> float:
        """The scale as users see it."""
        return likelihood.tau(scale)

    def add_to_channels(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        """`add_gradient` for scenes (chains, channels, *space)."""
        self.add_gradient(out.view(-1, *x.shape[2:]), x.flatten(0, 1), scale)
        return out

    def for_tuning(self) -> "Prior":
        """The prior under which the warm-up estimates the scale."""
        return self

    @functools.cached_property
    def _curvatures(self) -> dict[int, float]:
        return {}

    def _measure_curvature(self, dims: int) -> float:
        """The Hessian's largest eigenvalue by power iteration, with any kink smoothed over."""
        held = [v for v in vars(self).values() if isinstance(v, Tensor | torch.nn.Module)]
        tensors = [t for v in held for t in ([v] if isinstance(v, Tensor) else v.parameters())]
        device = tensors[0].device if tensors else "cpu"
        wave = NoiseStream(0).normal(torch.empty(1, *[_PROBE_SIDE] * dims, device=device))
        for _ in range(_PROBE_ROUNDS):
            wave = wave * (_PROBE_SIZE / wave.square().mean().sqrt())
            ahead, behind = (self.add_gradient(0 * wave, side * wave, 1.0) for side in (1, -1))
            wave = (ahead - behind) / 2
        curvature = rounded(wave.square().mean().sqrt() / _PROBE_SIZE)
        if not 0 < curvature < math.inf:
            raise ValueError(
                f"{self.name}.energy has a curvature of {curvature} near a flat scene; it must be "
                "finite and differentiable there, and rise with the differences between pixels"
            )
        return curvature
