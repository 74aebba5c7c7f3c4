"""PSFs that are given by name."""

import contextlib
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .... import _checks

_LARGEST = 4096
_LARGEST_ROUND = 200
_MOST_VALUES = 2**25
_ON_HOST: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
_SEPARABLE = (
    f"box:SIDE with a whole side of 1 to {_LARGEST}, or gaussian:STD with a positive STD of up to "
    f"{_LARGEST // 8}, or for a stack three numbers, as Z,Y,X"
)


def _box(text: str) -> Tensor:
    side = _checks.count("side", int(text))
    return torch.full((min(side, _LARGEST + 1),), 1 / side, **_ON_HOST)


def _gaussian(text: str) -> Tensor:
    std = _checks.positive("std", float(text))
    reach = min(math.ceil(4 * std), _LARGEST)
    profile = (torch.arange(-reach, reach + 1, **_ON_HOST) / std).square().div(-2).exp()
    return profile / profile.sum()


def _separable(profile: Callable[[str], Tensor], longest: int, sizes: list[str]) -> Tensor:
    profiles = [profile(size) for size in (sizes * 2 if len(sizes) == 1 else sizes)]
    sides = [len(profile) for profile in profiles]
    # Two numbers could be one with a decimal comma.
    if len(sizes) not in (1, 3) or max(sides) > longest or math.prod(sides) > _MOST_VALUES:
        raise ValueError(sizes)
    return functools.reduce(lambda a, b: a[..., None] * b, profiles)


def _radii(reach: float, samples: int) -> Tensor:
    """The distances from the centre of so many samples along each side of each pixel."""
    if not 0 < reach <= _LARGEST_ROUND:
        raise ValueError(reach)
    side = 2 * math.ceil(reach - 0.5) + 1
    at = (torch.arange(side * samples, **_ON_HOST) + 0.5) / samples - side / 2
    return at[:, None].hypot(at).view(side, samples, side, samples)


def _disk(numbers: list[str]) -> Tensor:
    (radius,) = map(float, numbers)
    kernel = (8 * (radius - _radii(radius, 8)) + 0.5).clamp(1e-9, 1).sum((1, 3))
    return kernel / kernel.sum()


def _moffat(numbers: list[str]) -> Tensor:
    """Out to where it has fallen to a thousandth, and at most 8 widths."""
    width, beta = map(float, numbers)
    if not 1 < beta < 100:
        raise ValueError(beta)
    core = width / 2 / math.sqrt(2 ** (1 / beta) - 1)
    radii = _radii(min(core * math.sqrt(1000 ** (1 / beta) - 1), 8 * width), 5)
    kernel = ((radii / core).square() + 1).pow(-beta).sum((1, 3))
    return kernel / kernel.sum()


def _motion(numbers: list[str]) -> Tensor:
    """Up is towards row 0."""
    length, angle = map(float, numbers)
    side, turn = len(_radii(length / 2 + 1, 1)), math.radians(angle)
    along = torch.linspace(
        -length / 2, length / 2, 64 * math.ceil(_checks.positive("length", length)), **_ON_HOST
    )
    rows, columns = (
        (along * way).round().long() + side // 2 for way in (-math.sin(turn), math.cos(turn))
    )
    return (rows * side + columns).bincount(minlength=side**2).view(side, side).double() / len(
        along
    )


_KINDS: dict[str, tuple[Callable[[list[str]], Tensor], str]] = {
    "box": (functools.partial(_separable, _box, _LARGEST), _SEPARABLE),
    "gaussian": (functools.partial(_separable, _gaussian, _LARGEST + 1), _SEPARABLE),
    "disk": (_disk, f"disk:RADIUS, with a positive radius of up to {_LARGEST_ROUND} pixels"),
    "moffat": (_moffat, "moffat:FWHM,BETA, with a positive width in pixels and a beta above 1"),
    "motion": (_motion, "motion:LENGTH,ANGLE, in pixels and degrees anticlockwise from the x axis"),
}


def named_kernel(text: str) -> Tensor | None:
    """The kernel of a name such as `gaussian:1.5` or `motion:9,30`; None if it is a path."""
    kind, _, numbers = text.partition(":")
    if kind not in _KINDS or Path(text).exists():
        return None
    with contextlib.suppress(ValueError):
        return _KINDS[kind][0](numbers.split(","))
    raise ValueError(f"{text} is no PSF; give {_KINDS[kind][1]}")
