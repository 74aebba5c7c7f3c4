"""Splits a long PSF into a sharp part near focus and a smooth haze on a coarse grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ... import _precision
from ...linops import LinearOperator
from ._fourier import FourierBlur, Margins

COARSE = 4  # the coarse grid's spacing within a plane, in pixels
# The split may lose this fraction of the PSF's energy. On the stacks of
# `scripts/studies/stacks.py`, the resulting error is far below the noise.
_LOST_POWER = 0.001


class Split(NamedTuple):
    """The `near` part on the image's pixels, and the `far` part on the coarse grid."""

    near: Tensor
    far: Tensor


def tents(size: int, first: int, step: int = COARSE) -> Array:
    """The (nodes, pixels) weights of linear interpolation, for `size` pixels from `first` on.

    Pixel 0 lies on a node, and the first row is the last node at or before the first pixel.
    """
    places = (first + np.arange(size)) / step
    nodes = np.arange(math.floor(places[0]), math.ceil(places[-1]) + 1)
    return (1 - np.abs(places - nodes[:, None])).clip(0)


def split(kernel: Tensor) -> Split:
    """Split a kernel of odd sides, growing the near part until little of the kernel is lost."""
    whole = kernel.numpy().astype(np.float32)
    offsets = [np.arange(side) - side // 2 for side in whole.shape]
    down, across = (tents(len(at), at[0]).astype(np.float32) for at in offsets[1:])
    # Averaged over a point's position between nodes, two linear interpolations act on the haze as a
    # cubic B-spline.
    spreads = [
        _spline((at[:, None] / COARSE) - np.arange(len(t)) + len(t) // 2)
        for at, t in zip(offsets[1:], (down, across), strict=True)
    ]
    radii = np.hypot(offsets[1][:, None], offsets[2]).astype(np.float32)
    planes, reach = 6, 16
    while True:
        box = tuple(
            slice(max(n // 2 - r, 0), n // 2 + r + 1)
            for n, r in zip(whole.shape, (planes, reach, reach), strict=True)
        )
        is_near = (np.abs(offsets[0]) <= planes)[:, None, None] * (2 - radii * 2.5 / reach).clip(
            0, 1
        )
        far = down @ (whole * (1 - is_near)) @ across.T
        far = _sharpened(far)
        rest = whole - spreads[0] @ far @ spreads[1].T / COARSE**2
        near, rest[box] = rest[box].copy(), 0
        lost = np.square(rest).sum((1, 2)) / np.square(whole).sum()
        if lost.sum() < _LOST_POWER:
            far *= (whole.sum() - near.sum()) / (far.sum() or 1)
            return Split(*(torch.from_numpy(part).double() for part in (near, far)))
        if lost[box[0]].sum() > lost.sum() / 2:
            reach += reach // 4
        else:
            planes += planes // 3


def _sharpened(far: Array) -> Array:
    """Sharpen the far part, to undo the widening caused by three linear interpolations."""
    from scipy import ndimage

    side = (1 - COARSE**-2) / 4
    for axis in (1, 2):
        far = ndimage.correlate1d(far, [-side, 1 + 2 * side, -side], axis, mode="nearest")
    return far


def _spline(at: Array) -> Array:
    """The cubic B-spline."""
    size = np.abs(at)
    return (((2 - size).clip(0) ** 3 - 4 * (1 - size).clip(0) ** 3) / 6).astype(np.float32)


class HazyBlur(LinearOperator):
    """The sum of the blurs by both parts of a `Split`. The scene is zero beyond its `margins`."""

    boundary = "valid"
    kernel: Tensor

    def __init__(
        self, kernel: Tensor, parts: Split, frame: Sequence[int], margins: Margins
    ) -> None:
        super().__init__()
        self.hold_constant("kernel", kernel)
        self.margins, self._near = margins, FourierBlur(parts.near, frame, margins, "valid")
        sides = list(zip(frame, margins, strict=True))[1:]
        self._tents = [
            [tents(n + a + b, -a) for n, (a, b) in sides],
            [tents(n, 0) for n, _ in sides],
        ]
        scene, seen = ([len(matrix) for matrix in pair] for pair in self._tents)
        befores = [math.ceil(a / COARSE) for _, (a, _) in sides]
        coarse = [(a, m - n - a) for a, m, n in zip(befores, scene, seen, strict=True)]
        self._far = FourierBlur(
            parts.far / COARSE**2, (frame[0], *seen), (margins[0], *coarse), "valid"
        )
        self._matrices: dict[tuple, list[list[Tensor]]] = {}

    def affine(
        self,
        x: Tensor,
        scale: float,
        offset: Tensor | None = None,
        offset_scale: float = 1.0,
        *,
        adjoint: bool = False,
        out: Tensor | None = None,
    ) -> Tensor:
        if (key := (x.device, x.dtype)) not in self._matrices:
            self._matrices[key] = [
                [torch.from_numpy(m).to(x) for m in pair] for pair in self._tents
            ]
        (down, across), (up, back) = self._matrices[key][:: -1 if adjoint else 1]
        with _precision.full():
            haze = self._far.affine(down @ (x @ across.T), scale, adjoint=adjoint)
            result = self._near.affine(x, scale, offset, offset_scale, adjoint=adjoint, out=out)
            return result.add_((up.T @ haze) @ back)

    def forward(self, x: Tensor) -> Tensor:
        return self.affine(x, 1.0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.affine(y, 1.0, adjoint=True)

    def norm_bound(self, x: Tensor) -> float:
        return float(self.kernel.abs().sum())
