"""The checked options of `restore`, and the problems that they define before any estimation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ... import _precision
from ..estimation import Correlation, measured_correlation
from ..io import Image
from ..model import Prior
from ..model.noise import Noise
from ..problem import Aligned, Layout, Notes, Pixels, Problem, Scene, Source, Term, colours_of
from ._maps import noise_map, quality_flags
from ._optics import Handling, Optics, Psf

FINDINGS = ("defects", "correlation", "header", "mosaic", "sky", "few-photons")


@dataclass(frozen=True)
class Options:
    """The arguments of `restore` that bear on the model.

    Attributes:
        psfs: One for all images, or one for each channel.
        white: The pixel value of white if the values are sRGB, and otherwise None.
        ignored: The names in `FINDINGS` that are not to be looked for.
        correlation: The estimator of the noise's spectrum.
        censors_zeros: Whether to look for read noise that was clipped at zero.
    """

    layout: Layout
    psfs: Sequence[Psf]
    noise: Noise | None
    prior: Prior
    mask: Image | None
    white: float | None
    prepare_psf: bool
    boundary: str
    device: torch.device
    ignored: Sequence[str]
    psf_error: float | None = None
    channels: str | None = None
    psf_grid: tuple[int, int] | None = None
    censors_zeros: bool = True
    correlation: Callable[..., Correlation | None] = measured_correlation


@dataclass(frozen=True)
class Given:
    """A problem for each image with nothing estimated yet, and each PSF as it was prepared."""

    problems: list[Problem]
    optics: list[Optics]
    notes: Notes

    @property
    def source(self) -> Source:
        """The source of all the images."""
        return self.problems[0].term.read.source


def given_for(image: Image, options: Options) -> Given:
    """Bind the options to each image, or to each colour of a mosaic. Few values are read."""
    layout, reads_header = options.layout, "header" not in options.ignored
    like = _precision.moved(torch.empty(0, dtype=Source(image, layout).dtype), options.device)
    handling = Handling(options.prepare_psf, options.boundary, options.psf_error, options.psf_grid)
    optics = [psf.optics(image, layout, handling, like) for psf in options.psfs]
    notes = list(dict.fromkeys(note for one in optics for note in one.notes))
    masks = [] if options.mask is None else [Aligned("mask", options.mask, layout, by_plane=True)]
    masks += quality_flags(image, layout, notes) if reads_header else []
    if len(optics) == 1 and optics[0].unmeasured is not None:
        masks.append(Aligned("the operator's zeros", Image(optics[0].unmeasured), layout))
    sigmas = noise_map(image, options.noise, layout, reads_header, notes)
    source, problems = Source(image, layout, masks, sigmas), []
    colours = [] if "mosaic" in options.ignored else colours_of(image)
    for index in layout.indices():
        forward = optics[index[layout.channel_axis(len(optics))] if optics[1:] else 0].forward
        scene = Scene(layout.size, _aspect(image, forward.dims), 0.0)
        for colour in colours or [None]:  # type: ignore[list-item]
            term = Term(Pixels(source, index, colour), forward, options.noise)
            problems.append(Problem(scene, (term,), options.prior, options.device))
    return Given(problems, optics, notes)


def channels(problems: Sequence[Problem]) -> list[list[int]]:
    """The problems' indices, grouped by channel. A channel's frames share a PSF and a camera."""
    found: dict[Any, list[int]] = {}
    for number, term in enumerate(problem.term for problem in problems):
        pixels = term.read
        colour = pixels.colour and pixels.colour.name
        key = pixels.source.layout.channel(pixels.index), colour, term.forward
        found.setdefault(key, []).append(number)
    return list(found.values())


def psf_records(
    given: Given, options: Options, problems: Sequence[Problem]
) -> list[dict[str, Any]]:
    """`Posterior.psfs`, from the problems as they were calibrated."""
    firsts, found = [frames[0] for frames in channels(given.problems)], []
    for psf, optics in zip(options.psfs, given.optics, strict=True):
        served = (at for at in firsts if given.problems[at].term.forward is optics.forward)
        found += psf.records(optics, [problems[at].term.forward for at in served])
    return found


def _aspect(image: Image, dims: int) -> tuple[float, ...]:
    spacing = image.spacing
    depth = spacing["Z"] / spacing["X"] if {"Z", "X"} <= spacing.keys() else 1.0
    return (depth, 1.0, 1.0)[-dims:]
