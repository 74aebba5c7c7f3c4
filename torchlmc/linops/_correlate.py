"""Correlation of a padded image with a kernel, by whichever method is fastest."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from .. import _fast, _precision, _separable

_MOST_CPU_TAPS = 50  # With more, the FFT beats torch's convolution on a CPU.
_FUSED_TERMS = 3

_TORCH_MODES = {"zero": "constant", "circular": "circular", "reflect": "reflect"}


class Padding(NamedTuple):
    """How an image is extended before it is correlated, in the order of torch's `pad`."""

    left: int
    right: int
    top: int
    bottom: int
    mode: str

    def size(self, x: Tensor, taps: Tensor) -> tuple[int, int]:
        """The size of the result of correlating the padded image."""
        (height, width), (rows, columns) = x.shape[-2:], taps.shape
        return (
            height + self.top + self.bottom - rows + 1,
            width + self.left + self.right - columns + 1,
        )


class _Plan(NamedTuple):
    name: str
    size: tuple[int, int]  # of the output
    work: float  # per pixel
    arguments: tuple[Any, ...]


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
        plan = _plan_for(taps.detach().numpy(), x.shape[-2:], padding)
        if plan is not None:
            name, size, work, arguments = plan
            out = x.new_empty(*x.shape[:-2], *size) if out is None else out
            target = _fast.affine(out, scale, offset, offset_scale)
            _fast.run(name, int(work * out.numel()), _fast.images(x), *target, *arguments)
            return out
    result = _plain(x, taps, padding)
    result = result if scale == 1 else result * scale
    return result if offset is None else result.add(offset, alpha=offset_scale)


def there_and_back(
    x: Tensor,
    kernel: Tensor,
    there: Padding,
    back: Padding,
    scale: float,
    data: Tensor | None,
    terms: Sequence[tuple[float, Tensor]],
    out: Tensor | None,
) -> Tensor | None:
    """`LinearOperator.gram` of a convolution in one pass, or None if no kernel does that."""
    tensors = [term for _, term in terms]
    if len(terms) > _FUSED_TERMS or not _fast.usable(x, kernel, data, *tensors):
        return None
    taps = kernel.detach().numpy()
    first = _plan_for(taps[::-1, ::-1], x.shape[-2:], there)
    second = first and _plan_for(taps, first.size, back)
    if not (first and second and first.name == second.name == "blur.separable"):
        return None
    between, spare = (*x.shape[:-2], *first.size), _FUSED_TERMS - len(terms)
    if data is not None and not _repeats(data.shape, between):
        return None
    out, images = x.new_empty(x.shape) if out is None else out, _fast.images(x)
    arrays = [images if data is None else _fast.images(data), *map(_fast.images, tensors)]
    weights = [1, 0 if data is None else -1, scale, *(weight for weight, _ in terms), *[0] * spare]
    arrays += [*[images] * spare, np.array(weights, images.dtype)]
    arguments = *arrays, *first.arguments, *second.arguments
    work = int(2 * first.work * out.numel())
    _fast.run("blur.separable_twice", work, images, _fast.images(out), *arguments)
    return out


def _repeats(shape: Sequence[int], whole: tuple[int, ...]) -> bool:
    """Whether images of `shape` broadcast to `whole` by plain repetition."""
    return len(shape) >= 2 and tuple(shape) == whole[-len(shape) :]


def _plain(x: Tensor, taps: Tensor, padding: Padding) -> Tensor:
    images = x.reshape(-1, 1, *x.shape[-2:])
    padded = functional.pad(images, padding[:4], _TORCH_MODES[padding.mode])
    most = _MOST_CPU_TAPS if x.is_cpu else _separable.MOST_DIRECT_TAPS
    if x.dtype in _fast.DTYPES and taps.numel() > most:
        size = [_smooth_size(side) for side in padded.shape[-2:]]
        spectrum = torch.fft.rfft2(padded, size) * torch.fft.rfft2(taps, size).conj()
        rows, columns = (p - t + 1 for p, t in zip(padded.shape[-2:], taps.shape, strict=True))
        result = torch.fft.irfft2(spectrum, size)[..., :rows, :columns].contiguous()
    else:
        result = _precision.convolved(functional.conv2d, padded, taps[None, None])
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


def _plan_for(taps: NDArray[Any], shape: Sequence[int], padding: Padding) -> _Plan | None:
    return _plan(taps.tobytes(), taps.dtype, taps.shape, tuple(shape), padding)


@functools.lru_cache(maxsize=32)
def _plan(
    data: bytes, dtype: Any, reach: tuple[int, int], shape: tuple[int, int], padding: Padding
) -> _Plan | None:
    """How a kernel would do it; None if the FFT is faster."""
    taps = np.frombuffer(data, dtype).reshape(reach).copy()
    rows = _sources(shape[0], padding.top, padding.bottom, padding.mode)
    columns = _sources(shape[1], padding.left, padding.right, padding.mode)
    size = (len(rows) - reach[0] + 1, len(columns) - reach[1] + 1)
    border = (rows, columns, padding.left)
    if (lines := _separable.lines(taps)) is not None:
        return _Plan("blur.separable", size, sum(reach) / 10, (*border, *lines))
    if taps.size <= _separable.MOST_DIRECT_TAPS:
        return _Plan("blur.direct", size, taps.size / 10, (*border, taps))
    return None
