"""Two-dimensional correlation of (images, rows, columns) arrays.

`rows[i + a]` is the input row under tap `a` of output row `i`, or -1 where the border is zero;
`columns` likewise. `separable` and `direct` write
`weights[0] * correlation + weights[1] * offset`, and skip the offset when its weight is 0.
"""

from typing import Any

import numpy as np

from ._jit import Array, Kernel, aligned_zeros, helper, inline, share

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


@helper
def _workspace(like: Array, columns: Array, left: int) -> tuple[Array, Array, Array]:
    """A padded line, a row of results and a row of zeros, for `_separable_row`."""
    lead = -left % 16  # so that the image's part of the line begins on a cache line
    work = aligned_zeros(3, lead + columns.size, like)
    return work[0, lead : lead + columns.size], work[1], work[2]


@inline
def _separable_row(image: Array, rows: Array, plan: Any, workspace: Any) -> None:
    """Correlate one row with the outer product of `down` and `across`, into `workspace[1]`."""
    (_, columns, left, down, across), (line, total, zeros) = plan, workspace
    _stack(line[left : left + image.shape[1]], image, rows, down, zeros)
    _fill_border(line, columns, left, image.shape[1])
    _slide(total[: line.size - across.size + 1], line, across, True)


@Kernel
def separable(
    part: int, parts: int, x: Array, out: Array, offset: Array, weights: Array, *plan: Any
) -> None:
    """Correlate by a `plan`, which is (rows, columns, left, down, across)."""
    height, rows, workspace = out.shape[1], plan[0], _workspace(x, plan[1], plan[2])
    for index in range(*share(out.shape[0] * height, part, parts)):
        n, i = divmod(index, height)
        _separable_row(x[n], rows[i:], plan, workspace)
        finish(out[n, i], workspace[1], offset[n, i], weights)


@Kernel
def separable_twice(
    part: int,
    parts: int,
    x: Array,
    out: Array,
    offset: Array,
    a: Array,
    b: Array,
    c: Array,
    weights: Array,
    *plans: Any,
) -> None:
    """w2 * second(w0 * first(x) + w1 * offset) + w3 * a + w4 * b + w5 * c, for two plans.

    The image in between is only a ring of rows. The images of `offset` repeat along the batch.
    """
    first, second, height = plans[:5], plans[5:], out.shape[1]
    there, back = _workspace(x, first[1], first[2]), _workspace(x, second[1], second[2])
    reach, width = first[3].size, first[1].size - first[4].size + 1
    ring, slots = np.empty((reach, width), x.dtype), np.arange(2 * reach) % reach
    scale, wa, wb, wc = weights[2], weights[3], weights[4], weights[5]
    begin, end = share(len(out) * height, part, parts)
    for index in range(begin, end):
        n, i = divmod(index, height)
        for t in range(0 if index == begin or i == 0 else reach - 1, reach):
            row, slot = second[0][i + t], ring[(i + t) % reach]
            if row < 0:
                slot[:] = 0
            else:
                _separable_row(x[n], first[0][row:], first, there)
                finish(slot, there[1], offset[n % len(offset), row if weights[1] else 0], weights)
        _separable_row(ring, slots[i % reach :], second, back)
        total, target = back[1], out[n, i]
        if wa == 0 and wb == 0 and wc == 0:
            finish(target, total, total, weights[2:])
        else:
            p, q, r = a[n, i], b[n, i], c[n, i]
            for j in range(target.size):
                target[j] = scale * total[j] + wa * p[j] + wb * q[j] + wc * r[j]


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
