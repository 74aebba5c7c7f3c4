"""Tests the properties of a user's operator on a few seeded inputs, before any run."""

from typing import Any

import torch
from torch import Tensor

from ...linops import LinearOperator, adjoint_error, nonlinearity
from ...noise import NoiseStream

_MOST_BEND = 0.01  # the largest nonlinearity allowed, far above half precision's rounding error
# A point's response is local if this fraction of its energy lies in a square of this side or, in
# each view of a sinogram, in this many bins.
_PICTURE_SIDE, _PICTURE_POWER, _VIEW_BINS = 17, 0.9, 8


def _scenes(operator: LinearOperator, data: Tensor, count: int) -> list[Tensor]:
    noise, like = NoiseStream(0), operator.adjoint(torch.zeros_like(data)[None])
    return [noise.normal(like) for _ in range(count)]


def probe(operator: LinearOperator, data: Tensor) -> float:
    """Raise unless the operator is linear on data like these, and return its adjoint's error."""
    try:
        like = operator.adjoint(torch.zeros_like(data)[None])
        bend = nonlinearity(operator, like)
    except RuntimeError as error:
        raise ValueError(
            f"the operator failed on a batch of data of shape {tuple(data.shape)}, {data.dtype} "
            f"and on {data.device} ({str(error).splitlines()[0][:120]}); give it that shape, type "
            "and device"
        ) from error
    if not bend < _MOST_BEND:
        raise ValueError(
            f"the operator is not linear: it is {bend:.0%} off on a sum of two scenes. Take any "
            "offset, clipping, magnitude or noise out of it; counts through matter need "
            "Transmission"
        )
    return adjoint_error(operator, operator.adjoint, like)


def measured_data(operator: LinearOperator, data: Tensor) -> Tensor:
    """A mask of the measured data, which is false where the operator gives 0 for every scene."""
    return torch.stack([operator(scene)[0] != 0 for scene in _scenes(operator, data, 2)]).any(0)


def _power_of_patch(operator: LinearOperator, data: Tensor) -> Tensor:
    """The squared data of a scene that is zero except for a small patch at its centre."""
    scene = _scenes(operator, data, 1)[0]
    patch = torch.zeros_like(scene)
    middle: Any = (..., *(slice(max(n // 2 - 2, 0), n // 2 + 2) for n in scene.shape[-2:]))
    patch[middle] = scene[middle]
    return operator(patch)[0].square()


def makes_views(operator: LinearOperator, data: Tensor) -> bool:
    """Whether a small patch maps to a few bins in nearly every data row, as in a sinogram."""
    power = _power_of_patch(operator, data)
    if min(power.shape) < _VIEW_BINS or power.shape[1] < 2 * _VIEW_BINS:
        return False
    near = power.unfold(1, _VIEW_BINS, 1).sum(2).amax(1)
    return bool((near > _PICTURE_POWER * power.sum(1)).float().mean() > _PICTURE_POWER)


def makes_pictures(operator: LinearOperator, data: Tensor) -> bool:
    """Whether a small patch maps to a small patch of the data, as in a direct image.

    The noise can then be estimated from the data alone.
    """
    power = _power_of_patch(operator, data)
    place = divmod(int(power.argmax()), power.shape[-1])
    near = tuple(
        slice(max(at - _PICTURE_SIDE // 2, 0), at + _PICTURE_SIDE // 2 + 1) for at in place
    )
    return min(power.shape) >= _PICTURE_SIDE / 4 and bool(
        power[near].sum() >= _PICTURE_POWER * power.sum()
    )
