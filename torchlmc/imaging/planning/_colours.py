"""Finding the images that are one photograph's colour channels, and their shared `Palette`."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch.nn import functional

from ..estimation import colour_experts, palette
from ..forward import Convolution, Window
from ..model import Trait, local_mean
from ..problem import Notes, Problem, spread_over
from ._options import Options

CHANNELS = ("together", "apart")
# Colour channels' edges correlate more than this, and those of stains saved as RGB less.
_LEAST_LIKENESS = 0.3
_MOST_REDUNDANCY = 2.0  # At this redundancy, the colours share half of their noise variance.


def colour_triples(problems: Sequence[Problem], options: Options) -> list[list[int]]:
    """The indices of the problems that are to be restored together, in groups of three."""
    is_asked, term = options.channels == "together", problems[0].term
    triples = options.layout.triples() if is_asked else options.layout.triples("S")
    needs = {
        "three channels": triples and not term.read.colour,
        "a PSF of two axes": Trait.PSF in term.forward.traits and term.forward.dims == 2,
        "the default prior, or one fitted to colour photographs": colour_experts(options.prior),
    }
    if (lacking := [need for need, is_met in needs.items() if not is_met]) and is_asked:
        raise ValueError(f"channels='together' needs {' and '.join(lacking)}; leave it unset")
    if lacking or options.channels == "apart":
        return []
    numbers = {problem.term.read.index: n for n, problem in enumerate(problems)}
    found = [[numbers[index] for index in triple] for triple in triples]
    likenesses = (_likeness([problems[n] for n in triple]) for triple in spread_over(found))
    return found if is_asked or max(likenesses) > _LEAST_LIKENESS else []


def _likeness(colours: Sequence[Problem]) -> float:
    """The mean correlation between the colours' edges, in blocks that average the noise away."""
    windows, steps = colours[1].term.read.survey().windows, []
    for colour in colours:
        planes = torch.stack([*map(colour.term.read, windows)]).double()
        blocks = functional.avg_pool2d(planes, 4, ceil_mode=True)
        steps.append(torch.cat([blocks.diff(dim=axis).flatten() for axis in (1, 2)]).nan_to_num(0))
    pairs = itertools.combinations(steps, 2)
    return sum(float(a @ b / (a.norm() * b.norm())) for a, b in pairs if a.any() and b.any()) / 3


def with_palette(colours: Sequence[Problem], is_asked: bool) -> tuple[Sequence[Problem], Notes]:
    """Give three colour channels a shared palette, if they can be restored together."""
    if not all(colour.scale for colour in colours):
        return colours, ["The colours were restored apart, since one is blank or has few photons."]
    windows = colours[1].term.read.survey().windows
    fields, noises, known = np.stack([_field(colour, windows) for colour in colours], 1)
    kernel = colours[1].term.forward.point_response().numpy()
    found = palette(fields, noises, known.all(0), kernel)
    if colours[1].term.read.is_compressed:  # A JPEG's noise model already allows for that.
        found = found._replace(redundancy=1.0)
    if found.redundancy > _MOST_REDUNDANCY and not is_asked:
        note = "The colours were restored apart, which does better when they share most of their "
        return colours, [note + "noise, as in a grey or a demosaiced picture."]
    note = "The three colours were restored together, under one prior; if they are unrelated "
    note += "stains, set --channels apart."
    return [replace(colour, palette=found) for colour in _with_like_margins(colours)], [note]


def _field(colour: Problem, windows: Sequence[Window]) -> np.ndarray:
    """The image in the prior's variable, its noise level, and a mask of unclipped pixels."""
    model, term = colour.model(*windows), colour.term
    field, noise, _ = model.observation.field_estimate(model.likelihood)
    level, keep = local_mean(model.observation.y, 2), model.observation.keep
    known = (term.clipping.low + 2 * term.sigma < level) & (
        level < term.clipping.high - 2 * term.sigma
    )
    parts = field, torch.as_tensor(noise).expand_as(field), known if keep is None else known & keep
    return np.stack([part.cpu().double().reshape(-1, *field.shape[-2:]).numpy() for part in parts])


def _with_like_margins(colours: Sequence[Problem]) -> list[Problem]:
    """Pad the colours' kernels to one size, so that their scenes have the same shape."""
    blurs = [one.term.forward for one in colours if isinstance(one.term.forward, Convolution)]
    if len({blur.kernel.shape for blur in blurs}) == 1:
        return list(colours)
    reach = max(side // 2 for blur in blurs for side in blur.kernel.shape)
    pairs = zip(colours, blurs, strict=True)
    return [colour.with_term(forward=blur.padded(reach)) for colour, blur in pairs]
