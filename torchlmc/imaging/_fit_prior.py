"""`fit_prior`, which fine-tunes the learned prior on the user's sharp images."""

import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from torch import Tensor

from .. import _checks, _memory, _precision
from .estimation import DefaultPrior, LearnedPrior, palette, training
from .io import Image, as_image
from .model.priors import Experts
from .problem import Layout

_LEAST_PATCHES = 8  # that do not overlap
_NOISES = (0.25, 3.0)  # in the prior's own units
_GRAIN = 0.3  # noise added to the training patches; without it the fitted prior is too narrow


@_precision.no_autocast()
def fit_prior(
    images: Any, *, updates: int = 400, seed: int = 0, progress: bool = True
) -> LearnedPrior:
    """Fit the learned prior to sharp images of your own kind, starting from the shipped one.

    The images should be sharper and less noisy than those that you will restore, with the same
    pixel size and orientation. Their units do not matter. It runs on the CPU.

    Args:
        images: A path, an `Image`, an array or a tensor, or a list of these. Each plane and each
            channel counts as an image, and must be at least 44 pixels on a side. Colour
            photographs, of 132 by 132 pixels or more in all, also train its `colour` experts.
        updates: The number of optimisation steps.
        seed: The seed for the fit's random numbers.
        progress: Show a progress bar.

    Returns:
        A `LearnedPrior`.

    Raises:
        ValueError: The images are too small, or have no detail.

    Example:
        >>> from torchlmc import imaging
        >>> from skimage import data
        >>> prior = imaging.fit_prior(data.brick()[:176, :176], updates=2, progress=False)
        >>> prior.save("brick.npz")  # for restore(..., prior="brick.npz")
    """
    _checks.count("updates", updates)
    random = np.random.default_rng(_checks.count("seed", seed, minimum=0))
    is_one = isinstance(images, str | os.PathLike | Image | np.ndarray | Tensor)
    scenes = [
        scene for n, one in enumerate([images] if is_one else images) for scene in _scenes(one, n)
    ]
    grey, colour = ([scene for scene in scenes if scene.ndim == axes] for axes in (2, 3))
    if (area := sum(map(_area, grey))) < _LEAST_PATCHES:
        raise ValueError(
            f"too few images: at least {_LEAST_PATCHES} patches of {training.PATCH} by "
            f"{training.PATCH} pixels are needed, and they hold {area}; give more"
        )
    start = DefaultPrior.load()
    prior = LearnedPrior(_trained_on(grey, start.experts, updates, random, progress))
    if sum(map(_area, colour)) >= _LEAST_PATCHES:
        assert start.colour is not None
        prior.colour = _trained_on(colour, start.colour, updates, random, progress)
    return prior


def _trained_on(
    scenes: list[np.ndarray], start: Experts, updates: int, random: Generator, progress: bool
) -> Experts:
    """Experts for scenes that are in the prior's own units."""
    areas = np.array([*map(_area, scenes)])

    def patch(random: Generator) -> np.ndarray:
        piece = training.cut_from(scenes[random.choice(len(scenes), p=areas / areas.sum())], random)
        return piece * random.uniform(0.8, 1.25) + _GRAIN * random.standard_normal(piece.shape)

    return training.train(start, patch, _NOISES, updates, random, progress)


def _area(scene: np.ndarray) -> int:
    return math.prod(size // training.PATCH for size in scene.shape[-2:])


def _scenes(source: Any, number: int) -> Iterator[np.ndarray]:
    """The planes that are not flat and any colour pictures, as `restore` would scale them."""
    image = as_image(source)
    name, layout = image.path or f"image {number}", Layout.of(image, 2, None)[0]
    if min(layout.size) < training.PATCH:
        raise ValueError(f"{name} is too small, at {layout.size}; each side needs {training.PATCH}")
    _memory.require(8 * math.prod(image.shape), f"training on {name}", "give a part of it")
    found = set()
    for index in layout.indices():
        plane = _checks.finite(str(name), layout.read(image, index), "crop such values away")
        if (scale := LearnedPrior.scale_of_sharp(values := plane.numpy())) is not None:
            found.add(index)
            yield ((values - values.mean()) * scale).astype(np.float32)
    if not found:
        raise ValueError(f"{name} is flat, with no detail to learn from; leave it out")
    for triple in filter(found.issuperset, layout.triples("S")):
        scene = in_principal_axes(np.stack([layout.read(image, index).numpy() for index in triple]))
        yield scene * (LearnedPrior.scale_of_sharp(scene[0]) or 0)


def in_principal_axes(colours: np.ndarray) -> np.ndarray:
    """A sharp picture (3, Y, X) as the colour prior sees it, but for the luminance's scale."""
    colours = colours - colours.mean((1, 2), keepdims=True)
    known, noise = np.zeros((1, *colours.shape[1:]), bool), 1e-3 * colours.std()
    axes, scales, _ = palette(colours[:, None], np.array(noise), known, np.ones((1, 1)))
    return (np.tensordot((np.multiply(axes, scales) / scales[0]).T, colours, 1)).astype(np.float32)
