"""Correlation of a padded image with a kernel, by whichever method is fastest."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from .. import _fast

# Multiplications per pixel above which the FFT wins on a CPU.
_FFT_BEATS_KERNEL = 400
_FFT_BEATS_TORCH = 50

_TORCH_MODES = {"zero": "constant", "circular": "circular", "reflect": "reflect"}


class Padding(NamedTuple):
    """How an image is extended before it is correlated, in the order of torch's `pad`."""

    left: int
    right: int
    top: int
    bottom: int
    mode: str


def correlate(
    x: Tensor,
    taps: Tensor,
    padding: Padding,
    scale: float = 1.0,
    offset: Tensor | None = None,
    offset_scale: float = 1.0,
    out: Tensor | None = None,
) -> Tensor:
    """scale * (padded x, correlated with taps) + offset_scale * offset; `out` may be reused."""
    if _fast.usable(x, taps, offset):
        array = taps.detach().numpy()
        plan = _plan(array.tobytes(), array.dtype, array.shape, x.shape[-2:], padding)
        if plan is not None:
            name, size, work, arguments = plan
            out = x.new_empty(*x.shape[:-2], *size) if out is None else out
            target = _fast.affine(out, scale, offset, offset_scale)
            _fast.run(name, int(work * out.numel()), _fast.images(x), *target, *arguments)
            return out
    result = _plain(x, taps, padding)
    result = result if scale == 1 else result * scale
    return result if offset is None else result.add(offset, alpha=offset_scale)


def _plain(x: Tensor, taps: Tensor, padding: Padding) -> Tensor:
    images = x.reshape(-1, 1, *x.shape[-2:])
    padded = functional.pad(images, padding[:4], _TORCH_MODES[padding.mode])
    if x.is_cpu and x.dtype in _fast.DTYPES and taps.numel() > _FFT_BEATS_TORCH:
        size = [_smooth_size(side) for side in padded.shape[-2:]]
        spectrum = torch.fft.rfft2(padded, size) * torch.fft.rfft2(taps, size).conj()
        rows, columns = (p - t + 1 for p, t in zip(padded.shape[-2:], taps.shape, strict=True))
        result = torch.fft.irfft2(spectrum, size)[..., :rows, :columns].contiguous()
    else:
        result = functional.conv2d(padded, taps[None, None])
    return result.reshape(*x.shape[:-2], *result.shape[-2:])


def _smooth_size(size: int) -> int:
    """The next length with no prime factor above 7, for which the FFT is quick."""
    while 210 ** size.bit_length() % size:
        size += 1
    return size


def _sources(size: int, before: int, after: int, mode: str) -> NDArray[Any]:
    """The input index behind each position of a padded axis, or -1 for a zero."""
    if mode == "zero":
        return np.pad(np.arange(size), (before, after), constant_values=-1)
    return np.pad(np.arange(size), (before, after), "wrap" if mode == "circular" else "reflect")


@functools.lru_cache(maxsize=32)
def _plan(
    data: bytes, dtype: Any, reach: tuple[int, int], shape: torch.Size, padding: Padding
) -> tuple[str, tuple[int, int], float, tuple[Any, ...]] | None:
    """A kernel's name, output size, work per pixel and arguments; None if the FFT is faster."""
    taps = np.frombuffer(data, dtype).reshape(reach).copy()
    rows = _sources(shape[0], padding.top, padding.bottom, padding.mode)
    columns = _sources(shape[1], padding.left, padding.right, padding.mode)
    size = (len(rows) - reach[0] + 1, len(columns) - reach[1] + 1)
    border = (rows, columns, padding.left)
    i, j = np.unravel_index(np.abs(taps).argmax(), reach)
    down, across = taps[:, j].copy(), taps[i] / (taps[i, j] or 1)
    if np.abs(np.outer(down, across) - taps).max() <= 4 * np.finfo(dtype).eps * abs(taps[i, j]):
        return "blur.separable", size, sum(reach) / 10, (*border, down, across)
    if taps.size <= _FFT_BEATS_KERNEL:
        return "blur.direct", size, taps.size / 10, (*border, taps)
    return None
