"""One chain for the three colours of a photograph, each of which keeps its own likelihood."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ... import _precision
from ...inference import Chain
from ...samplers import KLMC
from ..estimation import Palette
from ..model import Model
from ..model.priors import Experts, FieldOfExperts
from ._chain import ImageChain


class ColourChain(ImageChain):
    """Kinetic Langevin along the palette's axes, as (chains, axis, Y, X).

    The prior is far stiffer in chroma than in luminance, so each axis has its own time step. The
    models' own priors play no part, and `states` has a scene for each model.
    """

    def __init__(
        self, models: Sequence[Model], experts: Experts, palette: Palette, chains: int, seed: int
    ) -> None:
        self.model, self.models = models[0], models
        self.stride, self.calibrating, like = 1, False, models[0].likelihood.data
        priors = [FieldOfExperts(experts.of_channel(axis)) for axis in range(len(models))]
        for model in models:
            model.steps.shortening = self.model.steps.shortening
        steps = [
            min(model.steps.kinetic(prior, scale) for model in models)
            for prior, scale in zip(priors, palette.scales, strict=True)
        ]
        axes, shares = like.new_tensor(palette.axes), like.new_tensor(steps) / steps[0]
        self._to_colours = axes * shares
        # This keeps noise that the colours share from counting as several measurements.
        self._to_axes = self._to_colours.T / palette.redundancy
        scales = like.new_tensor(palette.scales) * shares
        self._experts = experts.to(like).scaled(scales.view(-1, 1, 1, 1))
        self._back = self._experts.back()
        starts = [m.coordinates.start(m.likelihood.first_scene(m.observation))[0] for m in models]
        start = _mixed((axes / shares).T, torch.stack([one.to(like) for one in starts])[None])
        state = start.repeat(chains, 1, 1, 1).requires_grad_()
        friction = self.model.steps.friction(priors[0], palette.scales[0])
        Chain.__init__(self, KLMC([state], steps[0], friction=friction, seed=seed), list, chains)
        self._bind()

    def _bind(self) -> None:
        self._scenes: list[Tensor] = []

    def set_friction(self, friction: float) -> None:
        self.sampler.param_groups[0]["friction"] = friction

    def relaxation(self) -> float:
        group = self.sampler.param_groups[0]
        return 1 / (group["lr"] * group["friction"])

    def _colours(self) -> list[list[Tensor]]:
        """The state in each model's own coordinates."""
        colours = _mixed(self._to_colours, self.params[0].detach()).unbind(1)
        pairs = zip(self.models, colours, strict=True)
        return [[colour.to(model.likelihood.data).contiguous()] for model, colour in pairs]

    def step(self) -> None:
        state, self._scenes = self.params[0], []
        for _ in range(self.stride):
            slopes = []
            for model, own in zip(self.models, self._colours(), strict=True):
                slope = model.likelihood.gradient(model.coordinates.linear_intensity(own), None)
                slopes += model.coordinates.pull_back(own, slope.contiguous(), lambda out, _: out)
            pull = _mixed(self._to_axes, torch.stack(slopes, 1).to(state))
            state.grad = self._experts.add_gradient(pull, state.detach(), self._back)
            self.sampler.advance()

    def states(self) -> list[Tensor]:
        if not self._scenes:
            pairs = zip(self.models, self._colours(), strict=True)
            # A recorder assumes that each scene starts at the beginning of its storage.
            self._scenes = [model.coordinates.scene(own).clone() for model, own in pairs]
        return self._scenes


def _mixed(matrix: Tensor, images: Tensor) -> Tensor:
    """The matrix times each pixel of (chains, 3, Y, X)."""
    with _precision.full():
        return matrix.expand(len(images), -1, -1).bmm(images.flatten(2)).view(images.shape)
