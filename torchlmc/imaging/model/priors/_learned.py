"""A small learned energy, and its file."""

import os
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .... import _files
from ....inference import describe
from ....linops import Gradient, gaussian_kernel
from ....prox import add_huber_gradient
from .._coordinates import Roots
from .._likelihood import Likelihood
from .._observation import Observation
from ._base import Prior
from ._contrast import contrast
from ._experts import SIDE, Experts
from ._structure import StructureTensorPrior

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("learned.npz")
_CONTRAST = 18.2  # to which the scale brings a scene; its intervals then hold about 90%
_LARGEST_SCALE = 3.0  # times the noise; a scene that shows no detail may yet have this much
_STEP = 1.5
# In a stack, experts of full weight may draw a fibre's light together into beads. So the data can
# choose a smaller weight, with a weak quadratic term that makes uneven light costly.
_STACK_WEIGHT, _EVENNESS = 0.675, 0.0014
# On the root of the photons, experts alone draw a small disc's light to its centre. A little total
# variation, smoothed over this width, holds it back.
_FLATNESS, _FLATNESS_WIDTH = 0.016, 3.0
_RATES = {2: 0.15, 3: 0.1}
_NO_KINK = 1e6  # a width under which Huber's function is a square


class LearnedPrior(Prior):
    """A field of experts: a few hundred numbers that say which patterns of 5 by 5 pixels are usual.

    `fit_prior` makes one, and in a plane `prior="learned"` is the one that was fitted to
    photographs. In a stack it acts on the planes of all three orientations.
    """

    name = "learned"
    tunes_scale = False
    edge_friction = 0.3  # fitted to the steps that quality.py takes; the law does not depend on it
    _weight, _evenness = _STACK_WEIGHT, _EVENNESS

    def __init__(
        self, experts: Experts, dims: int = 2, depth: float = 1.0, flatness: float = 0.0
    ) -> None:
        self.experts, self._dims, self._depth, self._flatness = experts, dims, depth, flatness
        self._curvature = float(f"{experts.curvature():.4g}")

    def _orientations(self, x: Tensor) -> list[tuple[float, tuple[int, ...]]]:
        """The weight of each, and the order of the axes that puts its planes last."""
        if x.ndim == 3:
            return [(1.0, (0, 1, 2))]
        side = self._weight / 3 / self._depth  # longer voxels say less of their neighbours in z
        return [
            (self._weight - 2 * side, (0, 1, 2, 3)),
            (side, (0, 2, 1, 3)),
            (side, (0, 3, 2, 1)),
        ]

    def energy(self, x: Tensor) -> Tensor:
        experts, total = self.experts.to(x), torch.zeros_like(x)
        for weight, order in self._orientations(x):  # each order is its own inverse
            turned = x.permute(order)
            terms = experts.energy(turned.reshape(-1, *turned.shape[-2:]))
            total = total + weight * terms.view(turned.shape).permute(order)
        if x.ndim == 4:
            slopes = Gradient(3)(x) * x.new_tensor([1 / self._depth, 1, 1]).view(3, 1, 1, 1)
            total = total + self._evenness / 2 * slopes.square().sum(1)
        if self._flatness:
            lengths = (Gradient(2)(x).square().sum(1) + 1e-20).sqrt()
            huber = functional.smooth_l1_loss(
                lengths, 0 * lengths, reduction="none", beta=_FLATNESS_WIDTH
            )
            total = total + self._flatness * huber
        return total

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        if self.experts.filters.device != x.device:
            self.experts = Experts(*(part.to(x.device) for part in self.experts))
        for number, (weight, order) in enumerate(self._orientations(x)):
            experts, turned = (
                self.experts.to(x).scaled(scale, weight),
                x.permute(order).contiguous(),
            )
            target = out if number == 0 else torch.zeros_like(turned)
            planes = (-1, *turned.shape[-2:])
            experts.add_gradient(target.view(planes), turned.view(planes))
            if number:
                out.add_(target.permute(order))
        if x.ndim == 4 and self._evenness:
            weight = self._evenness * _NO_KINK * scale
            add_huber_gradient(out, x, weight, _NO_KINK / scale, True, 1 / self._depth)
        if self._flatness:
            add_huber_gradient(out, x, self._flatness * scale, _FLATNESS_WIDTH / scale)
        return out

    def first_scale(self, seen: Observation, likelihood: Likelihood) -> float:
        field, noise, kernel = likelihood.data_as_field(seen)
        planes = field.reshape(-1, *field.shape[-2:]).cpu().numpy()
        known = np.ones(planes.shape, bool)
        if seen.keep is not None and seen.keep.shape == field.shape:
            known = seen.keep.cpu().numpy().reshape(planes.shape)
        found = contrast(planes, known, kernel.cpu().double().numpy(), noise, self._depth)
        return _scale(found, noise)

    @staticmethod
    def scale_of_sharp(plane: np.ndarray) -> float | None:
        """About the scale that a sharp image would get once blurred; None if it has no detail."""
        from scipy import ndimage

        values, kernel = plane.astype(float), gaussian_kernel(1.3).numpy()
        rough = float(np.sqrt(np.mean(ndimage.laplace(values)[1:-1, 1:-1] ** 2)))
        if not rough > 1e-6 * np.abs(values).max():
            return None
        noise, blurred = rough / 20, ndimage.convolve(values, kernel)
        blurred += noise * np.random.default_rng(0).standard_normal(values.shape)
        return _scale(
            contrast(blurred[None], np.ones((1, *plane.shape), bool), kernel, noise), noise
        )

    def stiffness(self, scale: float, dims: int) -> float:
        return self._curvature * scale**2 * (1 if dims == 2 else self._weight)

    def time_step(self, scale: float, dims: int) -> float:
        return _STEP / self.stiffness(scale, dims) ** 0.5

    def rate(self, scale: float) -> float:
        return _RATES[self._dims] * scale

    def is_fused(self, dims: int) -> bool:
        return dims == 2 and type(self) is LearnedPrior

    def describe(self) -> str:
        return " ".join(map(describe, self.experts))

    def suited_to(self, seen: Observation, likelihood: Likelihood) -> Prior:
        flatness = _FLATNESS * (seen.dims == 2 and isinstance(likelihood.coordinates(), Roots))
        return LearnedPrior(self.experts, seen.dims, max(seen.aspect[0], 1), flatness)

    def forms(self) -> list[Prior]:
        kinds = (_ForSoftStacks, _ForSharpStacks) if self._dims == 3 else ()
        return [kind(self.experts, 3, self._depth) for kind in kinds]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to an NPZ file."""
        arrays = {name: part.cpu().numpy() for name, part in self.experts._asdict().items()}
        with _files.replacing(Path(path)) as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str] = SHIPPED) -> "LearnedPrior":
        """Read what `save` or `torchlmc fit-prior` wrote; by default, the prior that is shipped."""
        try:
            with np.load(path, allow_pickle=False) as file:
                version = int(file["format_version"])
                if version <= FORMAT_VERSION:
                    parts = (torch.from_numpy(file[name]).float() for name in Experts._fields)
                    return cls(_checked(Experts(*parts)))
        except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged, or is not a prior from fit_prior") from error
        raise ValueError(f"{path} has format version {version}; upgrade torchlmc to read it")


class _ForSoftStacks(LearnedPrior):
    def suited_to(self, seen: Observation, likelihood: Likelihood) -> Prior:
        return self

    def __repr__(self) -> str:
        return "the field of experts for soft detail"


class _ForSharpStacks(_ForSoftStacks):
    _weight, _evenness = 1.0, 0.0

    def __repr__(self) -> str:
        return "the field of experts for sharp detail"


class DefaultPrior(LearnedPrior):
    """The shipped experts in a plane, and the structure tensor prior in a stack."""

    def suited_to(self, seen: Observation, likelihood: Likelihood) -> Prior:
        # Along an axis of a voxel or two, every scene is smooth.
        if seen.dims == 3 and min(seen.shape[-3:]) > 2:
            return StructureTensorPrior()
        return super().suited_to(seen, likelihood)


def _scale(contrast: float, noise: float) -> float:
    return min(_CONTRAST / contrast, _LARGEST_SCALE / noise)


def _checked(experts: Experts) -> Experts:
    filters, pooling, weights = experts
    fits = filters.shape[1:] == (SIDE, SIDE) and pooling.shape == (*weights.shape, len(filters))
    is_finite = all(part.numel() and part.isfinite().all() for part in experts)
    if not (fits and is_finite and pooling.min() >= 0 and weights.min() > 0):
        raise ValueError("these are no experts")
    return experts
