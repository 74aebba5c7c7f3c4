"""Forward differences, from (images, rows, columns) to fields (images, 2, rows, columns).

`forward` and `adjoint` write `weights[0] * result + weights[1] * offset`, as the blur kernels do.
"""

import numpy as np

from ._jit import Array, Kernel, inverse_length, share
from .blur import finish


@Kernel
def forward(part: int, parts: int, x: Array, out: Array, offset: Array, weights: Array) -> None:
    """Differences down the rows and across the columns, zero at the far ends."""
    height, width = x.shape[1], x.shape[2]
    total = np.empty(width, x.dtype)
    for index in range(*share(len(x) * height, part, parts)):
        n, i = divmod(index, height)
        row, below, right = x[n, i], x[n, min(i + 1, height - 1)], x[n, i, 1:]
        for j in range(width):
            total[j] = below[j] - row[j]
        finish(out[n, 0, i], total, offset[n, 0, i], weights)
        for j in range(width - 1):
            total[j] = right[j] - row[j]
        total[width - 1] = 0
        finish(out[n, 1, i], total, offset[n, 1, i], weights)


@Kernel
def adjoint(part: int, parts: int, y: Array, out: Array, offset: Array, weights: Array) -> None:
    """The transpose of `forward`."""
    height, width = out.shape[1], out.shape[2]
    total, zeros = np.empty(width, y.dtype), np.zeros(width, y.dtype)
    later = total[1:]
    for index in range(*share(len(y) * height, part, parts)):
        n, i = divmod(index, height)
        above = y[n, 0, i - 1] if i > 0 else zeros
        down, across = y[n, 0, i] if i < height - 1 else zeros, y[n, 1, i]
        for j in range(width):
            total[j] = above[j] - down[j]
        for j in range(width - 1):
            total[j] -= across[j]
        for j in range(width - 1):
            later[j] += across[j]
        finish(out[n, i], total, offset[n, i], weights)


@Kernel
def project(part: int, parts: int, field: Array, out: Array, settings: Array) -> None:
    """Shorten each pixel's pair to at most the radius `settings[0]`."""
    height, radius = field.shape[2], settings[0]
    for index in range(*share(len(field) * height, part, parts)):
        n, i = divmod(index, height)
        a, b, p, q = field[n, 0, i], field[n, 1, i], out[n, 0, i], out[n, 1, i]
        for j in range(a.size):
            shrink = radius * inverse_length(a[j], b[j], radius)
            p[j], q[j] = a[j] * shrink, b[j] * shrink


@Kernel
def clip_moduli(part: int, parts: int, x: Array, out: Array, settings: Array) -> None:
    """As `project`, for pairs that lie side by side, as the parts of complex values do."""
    # A loop's last few pairs may round otherwise, so the threads take whole blocks of 256.
    (first, end), radius = share((x.size // 2 + 255) // 256, part, parts), settings[0]
    first, end = min(256 * first, x.size // 2), min(256 * end, x.size // 2)
    pairs, results = x[2 * first : 2 * end], out[2 * first : 2 * end]
    for j in range(end - first):
        a, b = pairs[2 * j], pairs[2 * j + 1]
        shrink = radius * inverse_length(a, b, radius)
        results[2 * j], results[2 * j + 1] = a * shrink, b * shrink
