"""`fit_prior`: sharp images go in, and a prior for their kind comes out."""

import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from .. import _checks, _memory, _precision
from .estimation import LearnedPrior, training
from .io import Image, as_image
from .problem import Layout

_LEAST_PATCHES = 8  # that do not overlap
_NOISES = (0.25, 3.0)  # in the prior's own units
_GRAIN = 0.3  # without a little, the prior comes out too tight


@_precision.no_autocast()
def fit_prior(
    images: Any, *, updates: int = 400, seed: int = 0, progress: bool = True
) -> LearnedPrior:
    """Fit the learned prior to sharp images of your own kind, starting from the shipped one.

    The images should be sharper and less noisy than those that you will restore, with the same
    pixel size and orientation. Their units do not matter. It runs on the CPU.

    Args:
        images: A path, an `Image`, an array or a tensor, or a list of these. Each plane and each
            channel counts as an image, and must be at least 44 pixels on a side.
        updates: Steps of the fit.
        seed: Of its random choices.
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
    planes = [
        plane for n, one in enumerate([images] if is_one else images) for plane in _planes(one, n)
    ]
    areas = np.array([math.prod(size // training.PATCH for size in p.shape) for p in planes])
    if areas.sum() < _LEAST_PATCHES:
        raise ValueError(
            f"too few images: at least {_LEAST_PATCHES} patches of {training.PATCH} by "
            f"{training.PATCH} pixels are needed, and they hold {areas.sum():.0f}; give more"
        )

    def patch(random: np.random.Generator) -> np.ndarray:
        piece = training.cut_from(planes[random.choice(len(planes), p=areas / areas.sum())], random)
        return piece * random.uniform(0.8, 1.25) + _GRAIN * random.standard_normal(piece.shape)

    start = LearnedPrior.load().experts
    return LearnedPrior(training.train(start, patch, _NOISES, updates, random, progress))


def _planes(source: Any, number: int) -> Iterator[np.ndarray]:
    """The planes that are not flat, each in the units that `restore` would bring it to."""
    image = as_image(source)
    name, layout = image.path or f"image {number}", Layout.of(image, 2, None)[0]
    if min(layout.size) < training.PATCH:
        raise ValueError(f"{name} is too small, at {layout.size}; each side needs {training.PATCH}")
    _memory.require(4 * math.prod(image.shape), f"training on {name}", "give a part of it")
    found = 0
    for index in layout.indices():
        plane = _checks.finite(
            str(name), layout.read(image, index), "crop such values away"
        ).numpy()
        if (scale := LearnedPrior.scale_of_sharp(plane)) is not None:
            found += 1
            yield ((plane - plane.mean()) * scale).astype(np.float32)
    if not found:
        raise ValueError(f"{name} is flat, with no detail to learn from; leave it out")
