"""The plan of each image: its noise model, prior and scale. Bad input is refused here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...linops import LinearOperator
from ..estimation import NoiseCurve, Patches, chosen_noise
from ..io import Image
from ..model import Model, Observation, Prior, blur_for, rounded
from ..model.noise import Clipping, Noise
from ._layout import Aligned, Index, Layout, Window
from ._survey import Survey

_BEYOND_QUANTILE = 0.05  # a margin can add light to the level beyond it, but not take any away


class Optics(NamedTuple):
    """A PSF that sums to 1, or else an operator."""

    kernel: Tensor | None
    operator: LinearOperator | None = None


@dataclass
class Choices:
    """What `restore` was asked for, checked.

    Attributes:
        optics: One for all images, or one for each channel.
        white: The code of white if the values are sRGB, and else None.
        aspect: As for `Observation`.
    """

    image: Image
    layout: Layout
    optics: Sequence[Optics]
    noise: Noise | None
    prior: Prior
    mask: Aligned | None
    white: float | None
    boundary: str
    aspect: tuple[float, ...]
    device: torch.device

    @property
    def is_white(self) -> bool:
        """Whether the noise should be, as compression's is not."""
        return not self.image.metadata.quantisation

    def read(self, index: Index, window: Window) -> Tensor:
        """A window of one image, with NaN where it is missing."""
        values = self.layout.read(self.image, index, window)
        if self.mask is None:
            return values
        return values.masked_fill(self.mask.read(index, window) != 0, math.nan)


@dataclass
class Plan:
    """The model of one image, which its tiles share.

    Attributes:
        noise: None if the image is blank, and is passed on as it is.
        scale: The prior's; None while it is left to a warm-up.
        prior: The form of the prior that the data chose; None until then, or if it has but one.
        size: That of the restored image, which an operator may make larger than the input.
        curve: The noise as it was measured, for the verdict.
    """

    choices: Choices
    index: Index
    optics: Optics
    digest: str
    level: float
    noise: Noise | None = None
    clipping: Clipping = field(default_factory=Clipping)
    scale: float | None = None
    prior: Prior | None = None
    has_forms: bool = False
    size: tuple[int, ...] = ()
    is_surveyed_whole: bool = True
    curve: NoiseCurve | None = None
    sigma: float = math.nan
    notes: list[str] = field(default_factory=list)

    def model(self, values: Tensor) -> Model:
        """The model of a window, or of several on a first axis, with NaN where they are missing."""
        choices, (kernel, operator) = self.choices, self.optics
        assert self.noise is not None
        dims, y = choices.layout.dims, values.to(choices.device)
        keep = ~y.isnan() if y.isnan().any() else None
        if kernel is not None:
            operator = blur_for(kernel, y.shape[-dims:], choices.boundary)
        assert operator is not None
        seen = Observation(y, operator, keep, dims, self.level, choices.aspect)
        return Model(
            seen,
            self.noise.likelihood(seen, self.clipping),
            self.prior or choices.prior,
            self.scale,
        )

    def survey(self) -> Survey:
        """Read the image."""
        return _survey(self.choices, self.index)


def _survey(choices: Choices, index: Index) -> Survey:
    name = choices.layout.name(index) or "the image"
    return Survey(lambda window: choices.read(index, window), choices.layout.size, name)


def plan_images(choices: Choices) -> list[Plan]:
    """A plan for each image."""
    layout, count, plans = choices.layout, len(choices.optics), []
    for index in layout.indices():
        optics = choices.optics[index[layout.channel_axis(count)] if count > 1 else 0]
        survey = _survey(choices, index)
        plans.append(plan := Plan(choices, index, optics, survey.digest, survey.low))
        try:
            _fill_in(plan, survey)
        except ValueError as error:
            if not layout.name(index):
                raise
            raise ValueError(f"in {layout.name(index)}, {error}") from error
    if all(plan.noise is None for plan in plans):
        raise ValueError(
            f"the image is constant (every pixel is {plans[0].level:g}) or masked, so there is "
            "nothing to restore; check the file, and that a mask is nonzero only on bad pixels"
        )
    return plans


def _fill_in(plan: Plan, survey: Survey) -> None:
    choices, sample, pixels = plan.choices, survey.sample, math.prod(plan.choices.layout.size)
    if survey.low == survey.high:
        plan.notes.append("It is constant or wholly masked, and was passed on as it is.")
        return
    if survey.missing:
        share = f"{survey.missing:,} pixels ({survey.missing / pixels:.2%})"
        plan.notes.append(f"{share} are masked or NaN, and were ignored.")
    found = survey.clipping if choices.noise is None else choices.noise.clipping(survey.clipping)
    # Photon counts pile up at zero by themselves, so the kind of noise is told with those kept.
    patches = _patches(sample, found._replace(low=-math.inf), plan)
    colour = choices.layout.colour(plan.index)
    arguments = choices.image.metadata, colour, choices.white
    plan.noise = chosen_noise(choices.noise, patches, *arguments)
    plan.clipping = plan.noise.clipping(found)
    if survey.low <= plan.clipping.low:
        patches = _patches(sample, plan.clipping, plan)
        plan.noise = chosen_noise(choices.noise, patches, *arguments)
        plan.clipping = plan.noise.clipping(found)
    for end, kind, is_met in (
        (plan.clipping.low, "upper", survey.low <= plan.clipping.low),
        (plan.clipping.high, "lower", survey.high >= plan.clipping.high),
    ):
        if is_met:
            plan.notes.append(f"Pixels at {end:g} are clipped, and were taken as {kind} bounds.")
    plan.level = float(np.quantile(patches.values, _BEYOND_QUANTILE, method="nearest"))
    plan.curve = patches.curve()
    plan.size, plan.is_surveyed_whole = choices.layout.size, survey.is_whole
    if plan.optics.operator is None:
        model = plan.model(sample)
    else:  # it takes only the whole image
        model = plan.model(choices.read(plan.index, tuple(slice(0, n) for n in plan.size)))
        plan.size, plan.is_surveyed_whole = tuple(model.seen.framed), True
    plan.sigma = model.likelihood.sigma
    plan.has_forms = bool(model.prior.forms())
    plan.scale = None if model.tunes_scale else rounded(model.scale)


def _patches(sample: Tensor, clipping: Clipping, plan: Plan) -> Patches:
    measured = sample.where((sample > clipping.low) & (sample < clipping.high), math.nan)
    if measured.isnan().all():
        raise ValueError(f"every pixel is at or above the saturation, {clipping.high:g}; check it")
    return Patches(measured.reshape(-1, *sample.shape[-2:]), plan.optics.kernel)
