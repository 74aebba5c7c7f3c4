"""One level of a periodic wavelet transform, in place on the corner of (images, rows, columns).

`filters` holds the low-pass and the high-pass taps. Output k of either reads the inputs from
2 k + 1 - taps / 2 on. A level reads what it overwrites, so each image stays with one thread.
"""

import numpy as np

from ._jit import Array, Kernel, inline, share


@inline
def _add(out: Array, weight: float, row: Array) -> None:
    for j in range(out.size):
        out[j] += weight * row[j]


@Kernel
def split(part: int, parts: int, x: Array, filters: Array, height: int, width: int) -> None:
    """From the corner's pixels to its four bands."""
    taps, half = filters.shape[1], width // 2
    lag, rows = taps // 2 - 1, np.empty((height, width), x.dtype)
    phases = np.empty((2, half + lag), x.dtype)  # the even and the odd entries of a row
    sources = (np.arange(2 * (half + lag)) - lag) % width
    for n in range(*share(len(x), part, parts)):
        rows[:] = 0
        for i in range(height):
            row = x[n, i]
            for j in range(half + lag):
                phases[0, j], phases[1, j] = row[sources[2 * j]], row[sources[2 * j + 1]]
            for tap in range(taps):
                _add(rows[i, :half], filters[0, tap], phases[tap % 2, tap // 2 :])
                _add(rows[i, half:], filters[1, tap], phases[tap % 2, tap // 2 :])
        for i in range(height):
            band, k = divmod(i, height // 2)
            x[n, i, :width] = 0
            for tap in range(taps):
                _add(x[n, i, :width], filters[band, tap], rows[(2 * k + tap - lag) % height])


@Kernel
def merge(part: int, parts: int, x: Array, filters: Array, height: int, width: int) -> None:
    """The inverse of `split`, which is its transpose."""
    taps, half = filters.shape[1], width // 2
    lag, rows = taps // 2 - 1, np.empty((height, width), x.dtype)
    phases = np.empty((2, half + lag), x.dtype)
    targets = (np.arange(2 * (half + lag)) - lag) % width
    for n in range(*share(len(x), part, parts)):
        rows[:] = 0
        for i in range(height):
            band, k = divmod(i, height // 2)
            for tap in range(taps):
                _add(rows[(2 * k + tap - lag) % height], filters[band, tap], x[n, i])
        for i in range(height):
            phases[:] = 0
            for tap in range(taps):
                window = phases[tap % 2, tap // 2 : tap // 2 + half]
                _add(window, filters[0, tap], rows[i, :half])
                _add(window, filters[1, tap], rows[i, half:])
            row = x[n, i]
            row[:width] = 0
            for j in range(half + lag):
                row[targets[2 * j]] += phases[0, j]
                row[targets[2 * j + 1]] += phases[1, j]
