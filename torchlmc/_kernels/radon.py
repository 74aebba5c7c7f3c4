"""Joseph's projector and its transpose, between (images, rows, columns) and (images, views, bins).

Each row of `views` holds a cosine, a sine and the bin on which the rotation axis falls. Both
kernels read lines that have one zero before them and two after, so that no ray is special.
"""

import numba
import numpy as np

from ._jit import Array, Kernel, inline, share


@inline
def _clamped(place: float, zero: float, last: float) -> float:
    """NaN becomes zero too, so that it cannot be an index."""
    return (place if place < last else last) if place > zero else zero


@Kernel
def project(part: int, parts: int, x: Array, out: Array, views: Array) -> None:
    """Sum each ray's samples, one in each row, or in each column if it is nearer to horizontal."""
    (height, width), real = x.shape[1:], x.dtype.type
    rows, columns = np.zeros((height, width + 3), x.dtype), np.zeros((width, height + 3), x.dtype)
    total, loaded = np.empty(out.shape[2], x.dtype), -1
    for index in range(*share(len(x) * len(views), part, parts)):
        n, view = divmod(index, len(views))
        if n != loaded:
            loaded = n
            for i in range(height):
                for j in range(width):
                    rows[i, j + 1] = columns[j, i + 1] = x[n, i, j]
        along, across, middle, lines = views[view, 0], views[view, 1], views[view, 2], rows
        if abs(along) < abs(across):
            along, across, lines = across, along, columns
        count, length, stride = len(lines), lines.shape[1] - 3, real(1 / along)
        total[:] = 0
        for i in range(count):
            line = lines[i]
            first = real((length + 1) / 2 - (middle + across * (i - (count - 1) / 2)) / along)
            for b in range(total.size):
                place = _clamped(first + stride * real(b), real(0), real(length + 1))
                j = numba.uint32(place)
                total[b] += line[j] + (place - real(j)) * (line[j + numba.uint32(1)] - line[j])
        for b in range(total.size):
            out[n, view, b] = total[b] * abs(stride)


@Kernel
def back_project(part: int, parts: int, y: Array, out: Array, views: Array) -> None:
    """Give each pixel its share of the two rays that pass nearest, in every view."""
    (height, width), bins, real = out.shape[1:], y.shape[2], y.dtype.type
    lines, loaded = np.zeros((len(views), bins + 3), y.dtype), -1
    reaches = np.maximum(np.abs(views[:, 0]), np.abs(views[:, 1]))
    total, zero = np.empty(width, y.dtype), real(0)
    for index in range(*share(len(y) * height, part, parts)):
        n, i = divmod(index, height)
        if n != loaded:
            loaded = n
            for view in range(len(views)):
                for b in range(bins):
                    lines[view, b + 1] = y[n, view, b] / reaches[view] ** 2
        total[:] = 0
        for view in range(len(views)):
            line, cos, sin, reach = lines[view], views[view, 0], views[view, 1], reaches[view]
            first = real(views[view, 2] + 1 + sin * (i - (height - 1) / 2) - cos * (width - 1) / 2)
            for j in range(width):
                place = _clamped(first + cos * real(j), zero, real(bins + 1))
                b = numba.uint32(place)
                rise = place - real(b)
                below, above = max(reach - rise, zero), max(reach - real(1) + rise, zero)
                total[j] += below * line[b] + above * line[b + numba.uint32(1)]
        for j in range(width):
            out[n, i, j] = total[j]
