"""Filling in each image's plan, by one estimator after another. Bad input is refused here."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from .. import estimation
from ..model import Model, Observation, blur_for, rounded
from ..model.noise import Camera, Gaussian
from ._mosaic import Colour, colours_of
from ._noise_fit import NoiseFit
from ._plan import Choices, Plan
from ._survey import Survey
from ._tiles import strips

FINDINGS = ("defects", "correlation", "header", "mosaic", "sky", "few-photons")
_LISTED = 12


def plan_images(choices: Choices) -> list[Plan]:
    """A plan for each image, or for each colour of a mosaic."""
    layout, count, plans = choices.layout, len(choices.optics), []
    colours: Sequence[Colour | None] = (
        [] if "mosaic" in choices.ignored else colours_of(choices.image)
    )
    for index in layout.indices():
        optics = choices.optics[index[layout.channel_axis(count)] if count > 1 else 0]
        for colour in colours or [None]:
            plans.append(plan := Plan(choices, index, optics, colour))
            survey = plan.survey()
            plan.digest, plan.level = survey.digest, survey.low
            try:
                _fill_in(plan, survey)
            except ValueError as error:
                if not plan.name:
                    raise
                raise ValueError(f"in {plan.name}, {error}") from error
    if all(plan.noise is None for plan in plans):
        raise ValueError(
            f"the image is constant (every pixel is {plans[0].level:g}) or masked, so there is "
            "nothing to restore; check the file, and that a mask is nonzero only on bad pixels"
        )
    return plans


def _fill_in(plan: Plan, survey: Survey) -> None:
    choices = plan.choices
    if survey.low == survey.high:
        plan.notes.append("It is constant or wholly masked, and was passed on as it is.")
        return
    if plan.colour is not None:
        plan.notes.append("It was restored from its own pixels of the Bayer mosaic.")
    elif survey.missing:
        share = f"{survey.missing:,} pixels ({survey.missing / math.prod(choices.layout.size):.2%})"
        plan.notes.append(f"{share} are masked or NaN, and were ignored.")
    # A picture that was drawn or processed may well have flat borders and sharp pixels.
    is_raw = choices.white is None and choices.is_white and plan.colour is None
    seeks_defects = is_raw and "defects" not in choices.ignored and plan.optics.kernel is not None
    if seeks_defects and (count := _mask(plan, estimation.blank_border)):
        plan.notes.append(f"A blank border of {count:,} pixels was masked.")
        survey = plan.survey()
    fit = NoiseFit(plan, survey)
    if seeks_defects and _mask_sharp_pixels(plan, fit):
        fit = NoiseFit(plan, survey := plan.survey())
    plan.noise, plan.clipping, plan.curve = fit.finished(), fit.clipping, fit.patches.curve()
    plan.notes += fit.notes
    if fit.sky is not None:  # the patches saw only the sky
        plan.curve = plan.curve._replace(levels=np.full_like(plan.curve.levels, fit.sky))
    if fit.sky is not None or fit.sigmas is not None or isinstance(plan.noise, Camera):
        plan.curve = plan.curve._replace(blind_above=None, may_hide_photon_noise=False)
    plan.size, plan.is_surveyed_whole = choices.layout.size, survey.is_whole
    if plan.optics.operator is None:
        model = plan.model(*survey.windows)
    else:  # it takes only the whole image
        model = plan.model(plan.whole)
        plan.size, plan.is_surveyed_whole = tuple(model.seen.framed), True
    plan.sigma = model.likelihood.sigma
    plan.sigma *= 1 if plan.spectrum is None else plan.spectrum.autocovariance()[0, 0] ** 0.5
    plan.sigma, plan.has_forms = float(plan.sigma), bool(model.prior.forms())
    plan.scale = None if model.tunes_scale else rounded(model.scale)
    if plan.colour is not None and plan.scale and fit.kernel is not None and not plan.has_forms:
        # Detail shows only on the colour's own lattice, where a usual scene has twice its power.
        y = torch.from_numpy(fit.planes).to(model.seen.y).squeeze(0)
        seen = Observation(y, blur_for(fit.kernel, y.shape[-2:], "valid"), ~y.isnan())
        coarse = Model(seen, plan.noise.likelihood(seen, plan.clipping), choices.prior)
        plan.scale = rounded(coarse.scale * 2**0.5)


def _mask(plan: Plan, find: Callable[[np.ndarray], np.ndarray]) -> int:
    """Add what is found in each plane to the plan's defects, and count it."""
    size, count = plan.choices.layout.size, 0
    for planes in strips(size) if len(size) == 3 else [plan.whole]:
        window = (*planes[:-2], *plan.whole[-2:])
        if planes[-2].start == 0:
            values = plan.read(window).numpy()
            found = np.stack([find(plane) for plane in values.reshape(-1, *size[-2:])])
            if found.any():
                plan.defects = (
                    torch.from_numpy(np.zeros(size, bool)) if plan.defects is None else plan.defects
                )
                plan.defects[window] |= torch.from_numpy(found.reshape(values.shape))
                count += int(found.sum())
    return count


def _mask_sharp_pixels(plan: Plan, fit: NoiseFit) -> bool:
    kernel, before = plan.optics.kernel, None if plan.defects is None else plan.defects.clone()
    assert kernel is not None
    # Under a map, the noise is at most its largest.
    noise = fit.noise if fit.sigmas is None else Gaussian(float(fit.sigmas.max()) * plan.map_factor)
    count = _mask(plan, lambda plane: estimation.sharp_pixels(plane, noise, kernel))
    if count and plan.defects is not None:
        places = (plan.defects if before is None else plan.defects & ~before).nonzero()[:_LISTED]
        listed = ", ".join(str(tuple(at)) for at in places.tolist()) + ", ..." * (count > _LISTED)
        plan.notes.append(
            f"{count:,} pixels are sharper than the PSF allows, as hot or dead pixels and cosmic "
            f"rays are, and were masked: {listed}."
        )
    return count > 0
