"""A user's denoiser as a prior of `restore`: plug and play."""

import copy
from collections.abc import Callable

from torch import Tensor

from .... import _checks
from ....prox import denoised
from .._coordinates import Coordinates
from .._likelihood import Likelihood
from .._observation import Observation
from .._traits import Trait
from ._base import Prior

_RANGE = (-0.5, 2.0)  # of most of a scene over its scale; a network has seen only 0 to 1


class ScorePrior(Prior):
    """A prior with no energy, whose gradient comes from a denoiser. Its scale is a weight."""

    name = "denoiser"
    tunes_scale = False
    damping = 1.0  # A denoiser need not be a gradient, and then it adds energy to the chain.
    _stiffness: float

    def add_to_channels(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        """A denoiser sees the colours together."""
        return self.add_gradient(out, x, scale)

    def first_scale(self, seen: Observation, likelihood: Likelihood) -> float:
        return 1.0

    def tau(self, scale: float, likelihood: Likelihood) -> float:
        return scale

    def stiffness(self, scale: float, dims: int) -> float:
        """The largest curvature, if x - D(x) does not expand distances."""
        return scale * self._stiffness

    def rate(self, scale: float) -> float:
        return self.stiffness(scale, 2) ** 0.5


class Denoiser(ScorePrior):
    """The prior whose score is (D(x) - x) / sigma^2 for a denoiser D, by Tweedie's formula.

    Args:
        net: It takes (batch, channels, Y, X), and sigma too if it has a second argument, and gives
            the clean images. A stack is denoised plane by plane.
        sigma: The noise that it was trained for, on its own scale.
        scale: The value of the scene that it takes as 1.
        halo: How many pixels it sees to each side. `None` runs the image in one piece.

    Example:
        >>> import torch
        >>> from torchlmc import imaging
        >>> def net(x):
        ...     return torch.nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False)
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> prior = imaging.Denoiser(net, 0.05, scale=255)
        >>> imaging.restore(y, "box:5", prior=prior, draws=50, progress=False).mean.shape
        torch.Size([48, 48])
    """

    traits = Trait.EXTENDED | Trait.DENOISER
    _units: Likelihood  # these are set for each observation
    _coordinates: Coordinates
    _dims: int

    def __init__(
        self,
        net: Callable[..., Tensor],
        sigma: float,
        *,
        scale: float = 1.0,
        halo: int | None = None,
    ) -> None:
        if not callable(net):
            raise TypeError(f"net must be a module or a function, not {net!r:.80}")
        self.net, self.sigma, self.scale = (
            net,
            _checks.positive("sigma", sigma),
            _checks.positive("scale", scale),
        )
        self.halo = None if halo is None else _checks.count("halo", halo, minimum=0)

    def suited_to(self, observation: Observation, likelihood: Likelihood) -> Prior:
        prior, coordinates = copy.copy(self), likelihood.coordinates()
        prior._units, prior._coordinates, prior._dims = likelihood, coordinates, observation.dims
        first = likelihood.first_scene(observation)
        values = (first * likelihood.unit + likelihood.offset).flatten().cpu()
        low, high = (float(values.kthvalue(int(q * len(values)) + 1).values) for q in (0.05, 0.95))
        if low < _RANGE[0] * self.scale or high > _RANGE[1] * self.scale:
            raise ValueError(
                f"the scene runs from about {low:.3g} to {high:.3g}, and the denoiser takes "
                f"scale={self.scale:g} as 1; give the value of white as its scale"
            )
        steepest = float(prior._scene(coordinates.start(first)[0][None])[1].max())
        prior._stiffness = (steepest / self.sigma) ** 2
        return prior

    def _scene(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """On the network's scale, with its derivative in the chain's coordinates."""
        unit, offset = self._units.unit / self.scale, self._units.offset / self.scale
        if self._coordinates.is_scene:
            return state * unit + offset, state.new_tensor(unit)
        step = 1e-2  # the maps are smooth on the scale of the noise, which is 1
        here, ahead, behind = (self._coordinates.scene([state + n * step]) for n in (0, 1, -1))
        return here * unit + offset, (ahead - behind) * (unit / (2 * step))

    def removed(self, scene: Tensor) -> Tensor:
        """What it takes out of scenes on its own scale, in its sigmas."""
        shape = (
            -1,
            1 if self._dims == 3 else scene[0].numel() // scene.shape[-2:].numel(),
            *scene.shape[-2:],
        )
        images = scene.reshape(shape)
        return (images - denoised(self.net, images, self.sigma)).view_as(scene) / self.sigma

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        scene, slope = self._scene(x)
        return out.addcmul_(self.removed(scene), slope, value=scale / self.sigma)

    def time_step(self, scale: float, dims: int) -> float:
        return self.stiffness(scale, dims) ** -0.5
