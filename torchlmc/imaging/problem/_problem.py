"""The inverse problem of one image: a scene, its measurements and its prior. All are frozen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _precision
from ..estimation import NoiseCurve, Palette
from ..forward import Forward, Window
from ..model import Likelihood, Model, Observation, Prior, local_mean, local_slope
from ..model.noise import Clipping, Noise, Spectrum
from ._layout import Layout
from ._pixels import Pixels

Notes = list[str]  # a sentence for each thing that was chosen or found


class Fitted(NamedTuple):
    """An unknown that was fitted to the data, and its standard error."""

    value: Tensor
    error: Tensor

    def __str__(self) -> str:
        pairs = zip(self.value.flatten(), self.error.flatten(), strict=True)
        return ", ".join(f"{value:.4g} ± {error:.2g}" for value, error in pairs)


@dataclass(frozen=True)
class Scene:
    """What is to be restored.

    Attributes:
        shape: The result's shape, which an operator may make larger than the data's.
        spacing: The length of a voxel along each space axis, over that along the last.
        background: The scene's level beyond the sampled margin. For a blank image, its level
            everywhere.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    background: float


@dataclass(frozen=True, eq=False)
class Term:
    """One measurement of a scene.

    Attributes:
        noise: None if the image is blank, and is passed on as it is.
        spectrum: That of the noise, if it is correlated.
        curve: The noise's variance against intensity as it was measured, for the noise check.
        sigma: Its standard deviation at a typical pixel.
        patch_share: How much of the variance in patches is noise, and not the scene's fine detail.
        errors: The standard errors of those of the forward model's parameters that were fitted.
        coil_noises: The noise's standard deviation in each coil, if they differ.
    """

    read: Pixels
    forward: Forward
    noise: Noise | None = None
    clipping: Clipping = Clipping()  # noqa: RUF009  (a tuple)
    spectrum: Spectrum | None = None
    curve: NoiseCurve | None = None
    sigma: float = math.nan
    patch_share: float = 1.0
    errors: dict[str, Tensor] = field(default_factory=dict)
    coil_noises: Fitted | None = None

    def fitted(self) -> dict[str, Fitted]:
        """By the last part of their names, if that tells them apart."""
        values, short = self.forward.parameters, [name.split(".")[-1] for name in self.errors]
        names = short if len(set(short)) == len(short) else self.errors
        found = (Fitted(values[name], error) for name, error in self.errors.items())
        of_noise = {"sigma": self.coil_noises} if self.coil_noises else {}
        return of_noise | dict(zip(names, found, strict=True))

    def bound(
        self, scene: Scene, windows: tuple[Window, ...], device: torch.device
    ) -> tuple[Observation, Likelihood]:
        """The data in these windows, and their likelihood."""
        assert self.noise is not None
        y = _precision.moved(torch.stack([*map(self.read, windows)]).squeeze(0), device)
        keep = ~y.isnan() if y.isnan().any() else None
        observation = self.forward.observe(
            y, windows, keep=keep, beyond=scene.background, aspect=scene.spacing
        )
        observation.spectrum, sigmas = self.spectrum, self.read.sigmas(windows)
        if self.coil_noises is not None:
            sigmas = self.coil_noises.value[self.forward.coils()][:, None].expand(y.shape)
        observation.sigma_map = None if sigmas is None else sigmas.view(y.shape).to(y)
        likelihood = self.noise.likelihood(observation, self.clipping)
        if (share := self.noise_share(observation)) is not None:
            likelihood.allow_for(share)
        return observation, likelihood

    def noise_share(self, observation: Observation, least: float = 0.0) -> Tensor | None:
        """The noise's fraction of each pixel's variance. The rest is the forward model's error.

        That relative error is taken to be at least `least`.
        """
        per_slope, per_light = (
            self.forward.misfit_per_slope(least),
            self.forward.misfit_per_light(least),
        )
        if not (per_slope or per_light):
            return None
        assert self.noise is not None
        spread = self.noise.spread(local_mean(observation.y, 2))
        if observation.sigma_map is not None:
            spread = spread.maximum(observation.sigma_map)
        light, rate = self.noise.light(observation.y)
        spread = spread * rate
        unit = spread.mean()  # squares in the image's own units may overflow
        variance = (spread / unit).square()
        slope = local_slope(light / unit, variance, self.forward.slope_axes)
        misfit = (per_slope * slope).square()
        if per_light:
            misfit += local_mean((per_light * (light - observation.beyond) / unit).square(), 2)
        return variance / (variance + misfit)


@dataclass(frozen=True, eq=False)
class Problem:
    """All that defines the posterior of one scene, which its tiles share.

    Attributes:
        scale: The prior's scale, or None while a chain has yet to estimate it.
        has_forms: Whether the prior has several forms, for trial runs to choose from.
        form: The index of the chosen form.
        palette: How it shares a prior with the image's other colours, if it does.
    """

    scene: Scene
    terms: tuple[Term, ...]
    prior: Prior
    device: torch.device
    scale: float | None = None
    has_forms: bool = False
    form: int | None = None
    palette: Palette | None = None

    @property
    def term(self) -> Term:
        """The measurement whose pixels the scene lies on."""
        return self.terms[0]

    @property
    def is_blank(self) -> bool:
        """Whether there is nothing to sample."""
        return self.term.noise is None

    def with_term(self, **changes: Any) -> "Problem":
        """The same problem, with other fields in its `term`."""
        return replace(self, terms=(replace(self.term, **changes), *self.terms[1:]))

    def model(self, *windows: Window) -> Model:
        """The density of a window, or of several on a first axis."""
        (term,) = self.terms
        bound = term.bound(self.scene, windows, self.device)
        return Model(*bound, self.prior, self.scale, self.form)


def colour_groups(problems: Sequence[Problem]) -> list[list[int]]:
    """The numbers of the problems that each chain samples: one, or three that share a palette."""
    numbers = {problem.term.read.index: n for n, problem in enumerate(problems) if problem.palette}
    triples = problems[0].term.read.source.layout.triples()
    groups = [[numbers[index] for index in triple] for triple in triples if triple[0] in numbers]
    return sorted(groups + [[n] for n, problem in enumerate(problems) if not problem.palette])


def scene_layout(problem: Problem) -> Layout:
    """The layout of the results. It is the data's, unless an operator changes their shape."""
    layout, forward = problem.term.read.source.layout, problem.term.forward
    size, shape = forward.scene_shape(layout.size), list(layout.shape)
    if len(size) != layout.dims:
        return Layout.of_one(size, forward.dims)
    for axis, side in zip(layout.space, size, strict=True):
        shape[axis] = side
    return Layout(shape, layout.axes, layout.dims)
