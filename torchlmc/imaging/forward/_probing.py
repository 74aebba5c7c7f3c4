"""What a few seeded probes show of a user's operator, before any run."""

from typing import Any

import torch
from torch import Tensor

from ...linops import LinearOperator
from ...noise import NoiseStream

_MOST_BEND = 0.01  # far above the rounding of half precision
_PICTURE_SIDE, _PICTURE_POWER = (
    17,
    0.9,
)  # a point's image has this share of its power in such a square


def _scenes(operator: LinearOperator, data: Tensor, count: int) -> list[Tensor]:
    noise, like = NoiseStream(0), operator.adjoint(torch.zeros_like(data)[None])
    return [noise.normal(like) for _ in range(count)]


def require_linear(operator: LinearOperator, data: Tensor) -> None:
    """Raise unless A(a - 2 b) is A a - 2 A b, for data like these."""
    try:
        a, b = _scenes(operator, data, 2)
        whole, parts = operator(a - 2 * b), operator(a) - 2 * operator(b)
    except RuntimeError as error:
        raise ValueError(
            f"the operator failed on a batch of data of shape {tuple(data.shape)}, {data.dtype} "
            f"and on {data.device} ({str(error).splitlines()[0][:120]}); give it that shape, type "
            "and device"
        ) from error
    if not (bend := float((whole - parts).norm() / parts.norm())) < _MOST_BEND and parts.any():
        raise ValueError(
            f"the operator is not linear: it is {bend:.0%} off on a sum of two scenes. Take any "
            "offset, clipping, magnitude or noise out of it; counts through matter need "
            "Transmission"
        )


def adjoint_error(operator: LinearOperator, data: Tensor) -> float:
    """By how much <A x, y> and <x, A' y> differ, as a share, where both are large."""
    (first,) = _scenes(operator, data, 1)
    scene = operator.adjoint(image := operator(first))
    pairs = (
        ((image * image).sum(), (first * scene).sum()),
        ((operator(scene) * image).sum(), (scene * scene).sum()),
    )
    return max(float((a - b).abs() / a.abs().maximum(b.abs()).clamp_min(1e-30)) for a, b in pairs)


def measured_data(operator: LinearOperator, data: Tensor) -> Tensor:
    """False where the operator gives 0 for any scene."""
    return torch.stack([operator(scene)[0] != 0 for scene in _scenes(operator, data, 2)]).any(0)


def makes_pictures(operator: LinearOperator, data: Tensor) -> bool:
    """Whether a patch of the scene lights only a patch of the data, whose noise then shows."""
    scene = _scenes(operator, data, 1)[0]
    patch = torch.zeros_like(scene)
    middle: Any = (..., *(slice(max(n // 2 - 2, 0), n // 2 + 2) for n in scene.shape[-2:]))
    patch[middle] = scene[middle]
    power = operator(patch)[0].square()
    place = divmod(int(power.argmax()), power.shape[-1])
    near = tuple(
        slice(max(at - _PICTURE_SIDE // 2, 0), at + _PICTURE_SIDE // 2 + 1) for at in place
    )
    return min(power.shape) >= _PICTURE_SIDE / 4 and bool(
        power[near].sum() >= _PICTURE_POWER * power.sum()
    )
