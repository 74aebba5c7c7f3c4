"""The prior of stacks: a scene is smooth along at least one direction at each place."""

import copy
import functools
import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .... import _fast, _precision
from .._likelihood import Likelihood
from .._observation import Observation
from .._traits import Trait
from ._base import Prior
from ._mirroring import mirrored, mirrored_on

# The weights of the squared gradient and Hessian, from which the data choose. They span soft and
# sharp scenes at one stiffness, that of the data term. They and the tail were chosen on the
# shells, tubes, spots and lines of studies/stacks.py, and on walls, nuclei and filaments.
FORMS = {"crisp": (2 / 3, 1 / 12), "soft": (1 / 6, 1 / 12), "sharp": (4 / 3, 1 / 24)}
_TAIL = 1.3  # at 1 or less, roughness would gain more entropy than it costs, and grow for ever
_HAZY_RANGE = (
    16.0  # of a stack, in noises, at which the scale is 1; from studies/stacks.py --tuning
)
_RIDGE = 1e-5  # of the trace; it bounds the tensor's condition number for float32
_STEP, _RATE = 1.5, 0.09  # checked against HMC; the rate only sets the friction
_HALO, _TILE_SIDE = 4, 70  # a tile with its halo must fit the kernel's `AREA`
_VOXELS_AT_ONCE = 2**20  # the plain form holds some 80 arrays of so many
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_ROWS = [0, 3, 6, 7, 1, 6, 4, 8, 2, 7, 8, 5]  # of (gradient, Hessian), among the nine differences


class StructureTensorPrior(Prior):
    """U = -tail / 2 * sum over voxels of log trace (I + T)^-1, where T is the structure tensor.

    T is the mean over 3 by 3 by 3 voxels of a g g' + b H H, for the gradient g and the Hessian H.
    U grows with the log of T's least eigenvalue, so a fibre or a membrane pays for its roughness
    along itself, and next to nothing for its contrast or its thinness. Past its faces, a stack
    goes on as its mirror image. Differences are per voxel, whatever its length: a long one would
    else make z the smooth direction everywhere.

    Args:
        form: Names a and b.
    """

    name = "learned"
    tunes_scale = False
    searches_scale = True

    def __init__(self, form: str = "crisp") -> None:
        self.form = form
        first, second = (math.sqrt(weight / 27) for weight in FORMS[form])
        self._weights = np.repeat([first / 2, second, second / 4], 3)
        self._filters: dict[Any, tuple[Tensor, ...]] = {}

    def forms(self) -> list[Prior]:
        return [StructureTensorPrior(form) for form in FORMS]

    def __repr__(self) -> str:
        return f"the structure tensor prior for {self.form} detail"

    def _constants(self, like: Tensor) -> tuple[Tensor, ...]:
        """The filters of the rows of (gradient, Hessian), and the identity."""
        if (key := (like.device, like.dtype)) not in self._filters:
            filters = (_stencils() * self._weights[:, None, None, None])[_ROWS, None]
            eye = np.eye(3).reshape(3, 3, 1, 1, 1)
            self._filters[key] = tuple(torch.from_numpy(a).to(like) for a in (filters, eye))
        return self._filters[key]

    def _tensor(self, padded: Tensor) -> tuple[Tensor, Tensor]:
        """The rows (count, 3, 4, *space), and I + T as (count, 3, 3, *space)."""
        filters, eye = self._constants(padded)
        rows = _precision.convolved(functional.conv3d, padded[:, None], filters)
        rows = rows.unflatten(1, (3, 4))
        tensor = _summed_around((rows[:, :, None] * rows[:, None]).sum(3))
        return rows, tensor.addcmul(_trace(tensor), eye, value=_RIDGE).add_(eye)

    def energy(self, x: Tensor) -> Tensor:
        padded = x.flatten(1)[:, mirrored_on(x.shape[1:], 2, x.device)]
        tensor = self._tensor(padded)[1].movedim((1, 2), (-2, -1))
        return -_TAIL / 2 * torch.linalg.inv(tensor).diagonal(0, -2, -1).sum(-1).log()

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        if _fast.usable(x, out) and out.is_contiguous():
            stacks = _fast.images(x, 3)
            settings = np.array([*(self._weights * scale), 1, _TAIL, _RIDGE], stacks.dtype)
            indices = (mirrored(size, _HALO) for size in x.shape[1:])
            arguments = stacks, out, _tiles(*x.shape[2:]), *indices, settings
            _fast.run("structure.gradient", 10 * x.numel(), *arguments)
            return out
        if out.is_contiguous() and _GRADIENT.takes(x, out):
            _GRADIENT(out, x, self._weights[::3] * scale, _TAIL, _RIDGE)
            return out
        sources, scaled = mirrored_on(x.shape[1:], _HALO, x.device), x.flatten(1) * scale
        planes = max(_VOXELS_AT_ONCE // x[:, 0].numel(), 2 * _HALO)
        with _precision.full():
            for first in range(0, x.shape[1], planes):
                slab = scaled[:, sources[first : first + planes + 2 * _HALO]]
                out[:, first : first + planes].add_(self._slope(slab), alpha=_TAIL * scale)
        return out

    def _slope(self, padded: Tensor) -> Tensor:
        """The gradient within the halo, over the tail."""
        (filters, eye), (rows, tensor) = self._constants(padded), self._tensor(padded)
        inverse = torch.linalg.inv_ex(tensor.movedim((1, 2), (-2, -1)))[0].movedim((-2, -1), (1, 2))
        square = (inverse[:, :, None] * inverse[:, None]).sum(3)
        square.addcmul_(_trace(square), eye, value=_RIDGE).div_(_trace(inverse))
        inner = rows[:, None, :, :, 2:-2, 2:-2, 2:-2]
        flux = (_summed_around(square)[:, :, :, None] * inner).sum(2).flatten(1, 2)
        return functional.conv_transpose3d(flux, filters, padding=2)[:, 0]

    def first_scale(self, seen: Observation, likelihood: Likelihood) -> float:
        if Trait.HAZE not in seen.traits:
            return 1.0
        field, noise, _ = seen.field_estimate(likelihood)
        size = float(np.quantile(field.cpu().numpy(), 0.999) - field.min()) / float(
            torch.as_tensor(noise).min()
        )
        is_root = Trait.COUNTS in likelihood.traits  # else bright voxels are not compressed
        return min((_HAZY_RANGE / max(size, 1)) ** 0.4, 1.0) / (1 if is_root else 2.5)

    def suited_to(self, observation: Observation, likelihood: Likelihood) -> Prior:
        """Under haze the data hold so little that short trials favour any loose prior."""
        prior = copy.copy(self)
        prior.searches_scale = Trait.HAZE not in observation.traits
        return prior

    def stiffness(self, scale: float, dims: int) -> float:
        """At a flat scene: in a checkerboard, or in a wave of four voxels."""
        first, second = FORMS[self.form]
        return _TAIL * max(16 * second, first + 6 * second) * scale**2

    def time_step(self, scale: float, dims: int) -> float:
        return _STEP / math.sqrt(self.stiffness(scale, dims))

    def rate(self, scale: float) -> float:
        return _RATE * scale


_GRADIENT = _fast.Triton(
    "structure.gradient",
    lambda x: [StructureTensorPrior().add_gradient(x[..., :9, :11].cos(), x[..., :9, :11], 0.7)],
)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, 1, 2).sum(-1)[:, None, None]


def _summed_around(matrices: Tensor) -> Tensor:
    sums = functional.avg_pool3d(matrices.flatten(1, 2), 3, 1, divisor_override=1)
    return sums.unflatten(1, (3, 3))


def _stencils() -> np.ndarray:
    """The nine central differences, without their divisors."""
    same, first, second = [0, 1, 0], [-1, 0, 1], [1, -2, 1]
    orders = [np.bincount(axes, minlength=3) for axes in ((0,), (1,), (2,), *_PAIRS)]
    lines = np.array([same, first, second], float)[np.array(orders)]
    return np.einsum("nz,ny,nx->nzyx", lines[:, 0], lines[:, 1], lines[:, 2])


@functools.lru_cache(maxsize=16)
def _tiles(height: int, width: int) -> np.ndarray:
    """Rows of (top, bottom, left, right), at least two so that two threads have work."""
    across = math.ceil(width / (2 * _TILE_SIDE))
    most_rows = (_TILE_SIDE + 2 * _HALO) ** 2 // (math.ceil(width / across) + 2 * _HALO) - 2 * _HALO
    down = min(2 * math.ceil(height / most_rows / 2), height)
    rows, columns = (
        itertools.pairwise(np.arange(count + 1) * size // count)
        for count, size in ((down, height), (across, width))
    )
    return np.array([(*row, *column) for row, column in itertools.product(rows, columns)])
