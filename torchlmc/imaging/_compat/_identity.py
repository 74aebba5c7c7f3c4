"""The digests by which checkpoint folders of formats 1 and 2 know their inputs.

They hashed the names of classes and attributes. Those of this package are written out here, so that
no rename can change a digest.
"""

import hashlib
from typing import Any

import numpy as np
import torch

from ...inference import describe
from ..estimation import DefaultPrior, LearnedPrior
from ..io import Image, Metadata
from ..model import Prior
from ..model.noise import Camera, Gaussian
from ..model.priors import Points, TotalVariation
from ..problem import Aligned, Layout, strips

_FIELD = "_curvature _depth _dims _flatness experts"
_RELEASED = {  # each class's name, and those of its attributes
    Gaussian: ("Gaussian", "map sigma"),
    Camera: ("Camera", "gain offset read_noise saturation"),
    LearnedPrior: ("LearnedPrior", f"{_FIELD} damping tunes_scale"),
    DefaultPrior: ("DefaultPrior", _FIELD),
    TotalVariation: ("TotalVariation", "depth isotropic"),
    Points: ("Points", ""),
    Image: ("Image", "_read device metadata path shape stored_type"),
    Metadata: (
        "Metadata",
        "axes companions family files header native optics quantisation spacing srgb unit",
    ),
}


def digest(value: Any) -> str:
    """A hash of all the numbers, text and tensors that a value holds, however deep."""
    return hashlib.sha256(repr(_contents(value, 6)).encode()).hexdigest()[:16]


def _contents(value: Any, depth: int) -> Any:
    if isinstance(value, np.ndarray):
        value = hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, torch.Tensor | torch.nn.Module | int | float | str | np.generic | None):
        return describe(value)
    if depth and isinstance(value, dict):
        return [(str(key), _contents(item, depth - 1)) for key, item in value.items()]
    if depth and isinstance(value, list | tuple):
        return [_contents(item, depth - 1) for item in value]
    held = getattr(value, "__dict__", {}) if depth else {}
    name = getattr(value, "__name__", type(value).__name__)
    if type(value) in _RELEASED:
        name, attributes = _RELEASED[type(value)]
        held = {key: held[key] for key in attributes.split() if key in held}
    # A private dict is a cache, which a run fills.
    own = {k: v for k, v in sorted(held.items()) if not (k[0] == "_" and isinstance(v, dict))}
    return name, own and _contents(own, depth)


def prior_weights(prior: Prior) -> str:
    """The numbers that a prior holds in public."""
    if isinstance(prior, LearnedPrior):
        return " ".join(map(describe, prior.experts))
    public = sorted((key, value) for key, value in vars(prior).items() if key[0] != "_")
    plain = (torch.Tensor, torch.nn.Module, int, float, str)
    return " ".join(f"{k}={describe(v)}" for k, v in public if isinstance(v, plain))


def labels_digest(labels: Aligned, layout: Layout) -> str:
    """A hash of each label image, as floats."""
    found = hashlib.sha256()
    for index in {labels.source(index): index for index in layout.indices()}.values():
        for window in strips(layout.size):
            found.update(labels.read(index, window).contiguous().numpy().data)
    return found.hexdigest()[:16]
