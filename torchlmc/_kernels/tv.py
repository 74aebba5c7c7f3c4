"""Total variation on (images, rows, columns) arrays, with forward differences."""

import numpy as np

from ._jit import Array, Kernel, aligned_zeros, inline, inverse_length, share
from ._llvm import rsqrt

_PAD = 16  # zeros left of each dual row: one is read, and the rest keep the row aligned


@inline
def _primal(out: Array, x: Array, above: Array, down: Array, across: Array) -> None:
    """One row of x - D'u. `across` starts with a zero, so that no column is special."""
    here = across[1:]
    for j in range(x.size):
        out[j] = x[j] + (down[j] - above[j]) + (here[j] - across[j])


@inline
def _ascend(
    z: Array,
    below: Array,
    dual: tuple[Array, Array],
    ahead: tuple[Array, Array],
    settings: Array,
    momentum: float,
    isotropic: bool,
) -> None:
    """One row of a projected gradient step from `ahead`, and the next point ahead."""
    (p, q), (r, s) = dual, ahead
    radius, rate = settings[0], settings[1]
    right = z[1:]
    if isotropic:
        for j in range(p.size):
            a, b = r[j] + rate * (below[j] - z[j]), s[j] + rate * (right[j] - z[j])
            shrink = radius * inverse_length(a, b, radius)
            a, b = a * shrink, b * shrink
            r[j], s[j] = a + momentum * (a - p[j]), b + momentum * (b - q[j])
            p[j], q[j] = a, b
    else:
        for j in range(p.size):
            a, b = r[j] + rate * (below[j] - z[j]), s[j] + rate * (right[j] - z[j])
            a, b = (radius if a > radius else a), (radius if b > radius else b)
            a, b = (-radius if a < -radius else a), (-radius if b < -radius else b)
            r[j], s[j] = a + momentum * (a - p[j]), b + momentum * (b - q[j])
            p[j], q[j] = a, b


@inline
def _sweep(
    x: Array,
    out: Array,
    start: Array,
    end: Array,
    settings: Array,
    momenta: Array,
    isotropic: bool,
    top: int,
    bottom: int,
    state: Array,
    zeros: Array,
) -> None:
    """Rows `top` to `bottom` of one image's prox.

    All iterations move down the image together, each a row behind the one before, so their rows
    stay in cache: `state` is a ring of them, each holding the dual (0, 1), the point ahead (2, 3)
    and the primal (4). The few rows beyond the band that reach into it are computed again.
    """
    (height, width), steps, wrap = x.shape, momenta.size, len(state) - 1
    low, high = max(top - steps - 1, 0), min(bottom + steps, height)
    for front in range(low, high + steps + 1):
        if front < high:
            for k in range(4):
                target = state[front & wrap, k, _PAD:]
                source = start[k % 2, front] if start.size else zeros
                for j in range(width):
                    target[j] = source[j]
        for step in range(max(front - high, 0), min(front - low + 1, steps)):
            i = front - step  # the row whose primal is made; the dual of the row above moves
            row, up = state[i & wrap], state[(i - 1) & wrap]
            if i < high:
                above = up[2, _PAD:] if i > low else zeros
                _primal(row[4], x[i], above, row[2, _PAD:], row[3, _PAD - 1 :])
                row[4, width] = row[4, width - 1]
            if i > low:
                below = row[4] if i < high else up[4]
                dual = up[0, _PAD : _PAD + width], up[1, _PAD:]
                ahead = up[2, _PAD:], up[3, _PAD:]
                _ascend(up[4], below, dual, ahead, settings, momenta[step], isotropic)
        i = front - steps
        if top <= i < bottom:
            row = state[i & wrap]
            above = state[(i - 1) & wrap, 0, _PAD:] if i > low else zeros
            _primal(out[i], x[i], above, row[0, _PAD:], row[1, _PAD - 1 :])
            for k in range(2 if end.size else 0):
                target, source = end[k, i], row[k, _PAD:]
                for j in range(width):
                    target[j] = source[j]


@Kernel
def prox(
    part: int,
    parts: int,
    x: Array,
    out: Array,
    start: Array,
    end: Array,
    settings: Array,
    momenta: Array,
    isotropic: bool,
) -> None:
    """Fast gradient projection on the dual; `settings` is (radius, rate).

    The dual starts from `start` and is written to `end`. Each is (images, 2, rows, columns), or
    has no rows for "zero" and "not wanted".
    """
    height, width = x.shape[1], x.shape[2]
    ring = 2
    while ring < min(momenta.size + 2, height):
        ring *= 2
    state = aligned_zeros(ring * 5, width + _PAD, x).reshape(ring, 5, -1)
    zeros = np.zeros(width, x.dtype)
    first, last = share(x.shape[0] * height, part, parts)
    for n in range(first // height, (last + height - 1) // height):
        top, bottom = max(first - n * height, 0), min(last - n * height, height)
        _sweep(
            x[n], out[n], start[n], end[n], settings, momenta, isotropic, top, bottom, state, zeros
        )


@inline
def _huber_field(x: Array, below: Array, down: Array, across: Array, settings: Array) -> None:
    """One row of weight Dx / max(|Dx|, width)."""
    weight, width = settings[0], settings[1]
    right, last = x[1:], x.size - 1
    for j in range(last):
        a, b = below[j] - x[j], right[j] - x[j]
        scale = weight * inverse_length(a, b, width)
        down[j], across[j] = a * scale, b * scale
    a = below[last] - x[last]
    down[last] = a * weight / (width if abs(a) < width else abs(a))


@Kernel
def huber_gradient(part: int, parts: int, x: Array, out: Array, settings: Array) -> None:
    """Add the gradient of Huber-smoothed isotropic TV to `out`; `settings` is (weight, width)."""
    height, width = x.shape[1], x.shape[2]
    above, down = np.zeros(width, x.dtype), np.zeros(width, x.dtype)
    across = np.zeros(width + 1, x.dtype)
    here = across[1:]
    first, last = share(x.shape[0] * height, part, parts)
    for index in range(first, last):
        n, i = divmod(index, height)
        above, down = down, above
        if i == 0:
            above[:] = 0
        elif index == first:
            _huber_field(x[n, i - 1], x[n, i], above, here, settings)
        _huber_field(x[n, i], x[n, min(i + 1, height - 1)], down, here, settings)
        target = out[n, i]
        for j in range(width):
            target[j] += (above[j] - down[j]) + (across[j] - here[j])


@inline
def _volume_field(x: Array, behind: Array, field: Array, settings: Array) -> None:
    """One plane of weight Dx / max(|Dx|, width), each part a row and a column from its corner."""
    (height, columns), weight, width, depth = x.shape, settings[0], settings[1], settings[2]
    least, last = width * width, columns - 1
    for i in range(height):
        row, below, back, right = x[i], x[min(i + 1, height - 1)], behind[i], x[i, 1:]
        deep, down, across = field[0, i + 1, 1:], field[1, i + 1, 1:], field[2, i + 1, 1:]
        for j in range(last):
            across[j] = right[j] - row[j]
        across[last] = 0
        for j in range(columns):
            a, b, c = depth * (back[j] - row[j]), below[j] - row[j], across[j]
            square = a * a + b * b + c * c
            scale = weight * rsqrt(least if square < least else square)
            deep[j], down[j], across[j] = depth * a * scale, b * scale, c * scale


@Kernel
def huber_gradient_of_volumes(part: int, parts: int, x: Array, out: Array, settings: Array) -> None:
    """The same on (volumes, planes, rows, columns); `settings` is (weight, width, depth)."""
    planes, height, width = x.shape[1:]
    before = np.zeros((3, height + 1, width + 1), x.dtype)
    field = np.zeros((3, height + 1, width + 1), x.dtype)
    first, last = share(len(x) * planes, part, parts)
    for index in range(first, last):
        n, k = divmod(index, planes)
        before, field = field, before
        if k == 0:
            before[0] = 0
        elif index == first:
            _volume_field(x[n, k - 1], x[n, k], before, settings)
        _volume_field(x[n, k], x[n, min(k + 1, planes - 1)], field, settings)
        for i in range(height):
            target, front, deep = out[n, k, i], before[0, i + 1, 1:], field[0, i + 1, 1:]
            above, down = field[1, i, 1:], field[1, i + 1, 1:]
            left, across = field[2, i + 1], field[2, i + 1, 1:]
            for j in range(width):
                target[j] += (front[j] - deep[j]) + (above[j] - down[j]) + (left[j] - across[j])
