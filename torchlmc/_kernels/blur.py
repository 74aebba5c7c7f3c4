"""Two-dimensional correlation of (images, rows, columns) arrays.

`rows[i + a]` is the input row under tap `a` of output row `i`, or -1 where the border is zero;
`columns` likewise. Both kernels write `weights[0] * correlation + weights[1] * offset`, and skip
the offset when its weight is 0.
"""

from typing import Any

import numpy as np

from ._jit import Array, Kernel, aligned_zeros, inline, share

_GROUP = 5  # rows summed in one pass; one at a time, the stores would dominate


@inline
def _mix(out: Array, rows: Any, taps: Array, fresh: bool) -> None:
    """Add a group of weighted rows to `out`, or write their sum if it is `fresh`."""
    (a, b, c, d, e), (ta, tb, tc, td, te) = rows, (taps[0], taps[1], taps[2], taps[3], taps[4])
    if fresh:
        for j in range(out.size):
            out[j] = ta * a[j] + tb * b[j] + tc * c[j] + td * d[j] + te * e[j]
    else:
        for j in range(out.size):
            out[j] = out[j] + ta * a[j] + tb * b[j] + tc * c[j] + td * d[j] + te * e[j]


@inline
def _slide(out: Array, line: Array, taps: Array, fresh: bool) -> None:
    """Correlate a padded line with `taps`."""
    whole = taps.size // _GROUP * _GROUP
    for t in range(0, whole, _GROUP):
        shifts = line[t:], line[t + 1 :], line[t + 2 :], line[t + 3 :], line[t + 4 :]
        _mix(out, shifts, taps[t:], fresh & (t == 0))
    if fresh and whole == 0:
        out[:] = 0
    for t in range(whole, taps.size):
        tap, source = taps[t], line[t:]
        for j in range(out.size):
            out[j] += tap * source[j]


@inline
def _fill_border(line: Array, columns: Array, left: int, width: int) -> None:
    for j in range(left):
        line[j] = line[left + columns[j]] if columns[j] >= 0 else 0
    for j in range(left + width, line.size):
        line[j] = line[left + columns[j]] if columns[j] >= 0 else 0


@inline
def finish(out: Array, total: Array, offset: Array, weights: Array) -> None:
    """One row of weights[0] * total + weights[1] * offset."""
    scale, offset_scale = weights[0], weights[1]
    if offset_scale == 0:
        for j in range(out.size):
            out[j] = scale * total[j]
    else:
        for j in range(out.size):
            out[j] = scale * total[j] + offset_scale * offset[j]


@inline
def _stack(out: Array, image: Array, rows: Array, taps: Array, zeros: Array) -> None:
    """Sum the given rows of an image, weighted by `taps`."""
    whole = taps.size // _GROUP * _GROUP
    for t in range(0, whole, _GROUP):
        a = image[rows[t]] if rows[t] >= 0 else zeros
        b = image[rows[t + 1]] if rows[t + 1] >= 0 else zeros
        c = image[rows[t + 2]] if rows[t + 2] >= 0 else zeros
        d = image[rows[t + 3]] if rows[t + 3] >= 0 else zeros
        e = image[rows[t + 4]] if rows[t + 4] >= 0 else zeros
        _mix(out, (a, b, c, d, e), taps[t:], t == 0)
    if whole == 0:
        out[:] = 0
    for t in range(whole, taps.size):
        tap, source = taps[t], image[rows[t]] if rows[t] >= 0 else zeros
        for j in range(out.size):
            out[j] += tap * source[j]


@Kernel
def separable(
    part: int,
    parts: int,
    x: Array,
    out: Array,
    offset: Array,
    weights: Array,
    rows: Array,
    columns: Array,
    left: int,
    down: Array,
    across: Array,
) -> None:
    """Correlate with the outer product of `down` and `across`."""
    height, width = out.shape[1], x.shape[2]
    lead = -left % 16  # so that the image's part of the line begins on a cache line
    work = aligned_zeros(3, lead + columns.size, x)
    line, total, zeros = work[0, lead : lead + columns.size], work[1, : out.shape[2]], work[2]
    inner = line[left : left + width]
    for index in range(*share(out.shape[0] * height, part, parts)):
        n, i = divmod(index, height)
        _stack(inner, x[n], rows[i:], down, zeros)
        _fill_border(line, columns, left, width)
        _slide(total, line, across, True)
        finish(out[n, i], total, offset[n, i], weights)


@Kernel
def direct(
    part: int,
    parts: int,
    x: Array,
    out: Array,
    offset: Array,
    weights: Array,
    rows: Array,
    columns: Array,
    left: int,
    taps: Array,
) -> None:
    """Correlate with the matrix `taps`."""
    height, width, reach = out.shape[1], x.shape[2], taps.shape[0]
    lines, total = np.empty((reach, columns.size), x.dtype), np.empty(out.shape[2], x.dtype)
    zeros = np.zeros(width, x.dtype)
    first, last = share(out.shape[0] * height, part, parts)
    for index in range(first, last):
        n, i = divmod(index, height)
        # `lines` is a ring of padded rows: all but one carry over from the row above.
        for t in range(0 if index == first or i == 0 else reach - 1, reach):
            line = lines[(i + t) % reach]
            source = x[n, rows[i + t]] if rows[i + t] >= 0 else zeros
            inner = line[left:]
            for j in range(width):
                inner[j] = source[j]
            _fill_border(line, columns, left, width)
        for t in range(reach):
            _slide(total, lines[(i + t) % reach], taps[t], t == 0)
        finish(out[n, i], total, offset[n, i], weights)
