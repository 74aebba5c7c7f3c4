"""The learned prior: a field of experts whose scale follows the image's contrast, and its file."""

import copy
import functools
import os
import zipfile
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from ... import _files
from ...linops import gaussian_kernel
from ..model import Likelihood, Observation, Prior, Roots, Trait
from ..model.priors import SIDE, Experts, FieldOfExperts, StructureTensorPrior
from ._contrast import contrast

FORMAT_VERSION = 2  # Version 2 added the experts on colour.
SHIPPED = Path(__file__).with_name("learned.npz")
SHIPPED_COLOUR = SHIPPED.with_name("colour.npz")
# The prior's scale normalises a scene to this contrast. It was fitted for 90% coverage in
# quality.py --tuning.
_CONTRAST = 18.2
# This bounds the scale times the noise's sigma, since faint detail may be hidden by the noise.
LARGEST_SCALE = 3.0
# For indirect measurements, the scale times the scene's range is at most this, as in the smoother
# photographs. Otherwise the empty air around an object would set the scale.
_MOST_LEVELS = 256.0
# On the square root of the photon counts, the experts alone pull a small disc's light to its
# centre. A total variation term of this weight, fitted on `phantoms.discs`, prevents that.
_FLATNESS = 0.016


class LearnedPrior(FieldOfExperts):
    """A field of experts (Roth and Black, 2009): learned filters of 5 by 5 pixels.

    `fit_prior` trains one. For a 2-D image, `prior="learned"` is the one that was trained on
    photographs. In a stack the filters act on the planes of all three orientations.

    Args:
        experts: The filters and their weights. Get a prior from `fit_prior` or `load`.
        dims, depth, flatness: The number of axes, a voxel's length over its width, and the weight
            of a total variation term. `restore` sets them for each image.

    Attributes:
        colour: The experts for restoring a photograph's three colours together, or None.

    Example:
        >>> from torchlmc import imaging
        >>> imaging.LearnedPrior.load().save("prior.npz")
        >>> imaging.LearnedPrior.load("prior.npz").experts.filters.shape
        torch.Size([16, 5, 5])
    """

    _detail = ""  # In a stack, this is the kind of detail that the variant suits.
    colour: Experts | None = None

    def first_scale(self, seen: Observation, likelihood: Likelihood) -> float:
        field, noise, kernel = seen.field_estimate(likelihood)
        planes = field.reshape(-1, *field.shape[-2:]).cpu().numpy()
        known = np.ones(planes.shape, bool)
        if seen.keep is not None and seen.keep.shape == field.shape:
            known = seen.keep.cpu().numpy().reshape(planes.shape)
        if isinstance(noise, torch.Tensor):
            noise = noise.cpu().double().numpy().reshape(planes.shape)
        taps = kernel.cpu().double().numpy()
        scale = contrast_scale(planes, known, taps, noise, self.geometry[1])
        return (
            min(scale, _MOST_LEVELS / float(np.ptp(planes)))
            if Trait.ENCODED in seen.traits
            else scale
        )

    @staticmethod
    def scale_of_sharp(plane: np.ndarray) -> float | None:
        """Estimate a sharp image's scale from a blurred, noisy copy; None if it has no detail."""
        from scipy import ndimage

        values, kernel = plane.astype(float), gaussian_kernel(1.3).cpu().numpy()
        rough = float(np.sqrt(np.mean(ndimage.laplace(values)[1:-1, 1:-1] ** 2)))
        if not rough > 1e-6 * np.abs(values).max():
            return None
        noise, blurred = rough / 20, ndimage.convolve(values, kernel)
        blurred += noise * np.random.default_rng(0).standard_normal(values.shape)
        return contrast_scale(blurred[None], np.ones((1, *plane.shape), bool), kernel, noise)

    @property
    def is_fused(self) -> bool:
        return self.geometry[0] == 2 and type(self).add_gradient is LearnedPrior.add_gradient

    def suited_to(self, observation: Observation, likelihood: Likelihood) -> Prior:
        flatness = _FLATNESS * (
            observation.dims == 2 and isinstance(likelihood.coordinates(), Roots)
        )
        geometry = {"_dims": observation.dims, "_depth": max(observation.aspect[0], 1)}
        prior = self._with(**geometry, _flatness=flatness)
        # With very few photons, the scale is set by marginal likelihood, because the posterior's
        # total flux then matches the counts.
        prior.tunes_scale |= likelihood.is_starved and observation.dims == 2
        return prior

    def forms(self) -> list[Prior]:
        forms = ({"_detail": "soft"}, {"_detail": "sharp", "_weight": 1.0, "_evenness": 0.0})
        return [self._with(**form) for form in forms if self.geometry[0] == 3]

    def _with(self, **changes: Any) -> Self:
        """A copy, of the user's own subclass if this is one, without the caches."""
        vars(prior := copy.copy(self)).update(changes, _kept={}, _curvatures={})
        return prior

    def __repr__(self) -> str:
        return "the field of experts" + (f" for {self._detail} detail" if self._detail else "")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to an NPZ file."""
        arrays = {name: part.cpu().numpy() for name, part in self.experts._asdict().items()}
        for name, part in self.colour._asdict().items() if self.colour else ():
            arrays[f"colour_{name}"] = part.cpu().numpy()
        with _files.replacing(Path(path)) as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str] = SHIPPED) -> "LearnedPrior":
        """Read what `save` or `torchlmc fit-prior` wrote; by default, the prior that is shipped."""
        try:
            with np.load(path, allow_pickle=False) as file:
                version = int(file["format_version"])
                if version <= FORMAT_VERSION:
                    prior = cls(_read(file, "", ()))
                    if "colour_filters" in file:
                        prior.colour = _read(file, "colour_", (3,))
                    return prior
        except (LookupError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged, or is not a prior from fit_prior") from error
        raise ValueError(f"{path} has format version {version}; upgrade torchlmc to read it")


class DefaultPrior(LearnedPrior):
    """The default prior: the shipped field of experts in 2-D, and the structure tensor in 3-D."""

    @property
    def colour(self) -> Experts:  # type: ignore[override]
        # This is a property so that it stays out of the digest by which older checkpoints identify
        # this prior.
        with np.load(SHIPPED_COLOUR, allow_pickle=False) as file:
            return _read(file, "colour_", (3,))

    def suited_to(self, observation: Observation, likelihood: Likelihood) -> Prior:
        # Along an axis of a voxel or two, every scene is smooth.
        if observation.dims == 3 and min(observation.shape[-3:]) > 2:
            return StructureTensorPrior().suited_to(observation, likelihood)
        return super().suited_to(observation, likelihood)


def colour_experts(prior: Prior) -> Experts | None:
    """The prior's colour experts, or None if it has none."""
    return prior.colour if isinstance(prior, LearnedPrior) else None


@functools.cache
def prior_softness() -> float:
    """The sigma of the blur that the shipped prior finds in its own sharp training images.

    This bias arises because the prior expects sharper edges than a pixel grid can represent.
    `studies/train_prior.py` measures it.
    """
    with np.load(SHIPPED, allow_pickle=False) as file:
        return float(file["softness"])


def contrast_scale(
    planes: np.ndarray, known: np.ndarray, kernel: np.ndarray, noise: Any, depth: float = 1.0
) -> float:
    """The scale that normalises a scene to the experts' contrast. See `contrast`'s arguments."""
    found = contrast(planes, known, kernel, noise, depth)
    return min(_CONTRAST / found, LARGEST_SCALE / float(np.min(noise)))


def _read(file: Any, prefix: str, channels: tuple[int, ...]) -> Experts:
    parts = (torch.from_numpy(file[prefix + name]).float() for name in Experts._fields)
    filters, pooling, weights = experts = Experts(*parts)
    # The kernel takes a channel's filters in blocks of 8.
    count = pooling.shape[-1] // 24 * 8 if channels else pooling.shape[-1]
    fits = filters.shape == (*channels, count, SIDE, SIDE)
    fits &= pooling.shape == (*weights.shape, count * experts.channels)
    is_finite = all(part.numel() and part.isfinite().all() for part in experts)
    if not (fits and is_finite and pooling.min() >= 0 and weights.min() > 0):
        raise ValueError("the experts' arrays have invalid shapes or values")
    return experts
