"""One level of a periodic wavelet transform, in place on the corner of (images, rows, columns).

`filters` holds the low-pass and the high-pass taps. Output k of either reads the inputs from
2 k + 1 - taps / 2 on. A level reads what it overwrites, so each image stays with one thread.
"""

import numpy as np

from ._jit import Array, Kernel, helper, inline, share


@inline
def _clear(out: Array) -> None:
    for j in range(out.size):
        out[j] = 0


@inline
def _add(out: Array, a: float, first: Array, b: float, second: Array) -> None:
    for j in range(out.size):
        out[j] += a * first[j] + b * second[j]


@inline
def _split(x: Array, filters: Array, rows: Array, phases: Array, places: Array) -> None:
    (height, width), taps = rows.shape, filters.shape[1]
    half, lag = width // 2, taps // 2 - 1
    for i in range(height):
        row, even, odd = x[i], phases[0], phases[1]
        for j in range(even.size):
            even[j], odd[j] = row[places[2 * j]], row[places[2 * j + 1]]
        for band in range(2):
            out = rows[i, band * half : (band + 1) * half]
            _clear(out)
            for k in range(lag + 1):
                _add(out, filters[band, 2 * k], even[k:], filters[band, 2 * k + 1], odd[k:])
    for i in range(height):
        band, centre = divmod(i, height // 2)
        out = x[i, :width]
        _clear(out)
        for k in range(lag + 1):
            at = 2 * (centre + k) - lag
            above, below = rows[at % height], rows[(at + 1) % height]
            _add(out, filters[band, 2 * k], above, filters[band, 2 * k + 1], below)


@inline
def _merge(x: Array, filters: Array, rows: Array, phases: Array, places: Array) -> None:
    (height, width), taps = rows.shape, filters.shape[1]
    half, lag = width // 2, taps // 2 - 1
    for i in range(height):
        _clear(rows[i])
        for tap in range((i + lag) % 2, taps, 2):
            k = (i + lag - tap) // 2 % (height // 2)
            _add(rows[i], filters[0, tap], x[k], filters[1, tap], x[k + height // 2])
    for i in range(height):
        row, even, odd = x[i, :width], phases[0], phases[1]
        for out in (row, even, odd):
            _clear(out)
        for tap in range(taps):
            out = phases[tap % 2, tap // 2 : tap // 2 + half]
            _add(out, filters[0, tap], rows[i], filters[1, tap], rows[i, half:])
        for j in range(even.size):
            row[places[2 * j]] += even[j]
            row[places[2 * j + 1]] += odd[j]


@helper
def _scratch(x: Array, taps: int, height: int, width: int) -> tuple[Array, Array, Array]:
    """Room for the corner and for a row's even and odd entries, and the columns of those."""
    lag = taps // 2 - 1
    places = ((np.arange(width + 2 * lag) - lag) % width).astype(np.uint32)
    return np.empty((height, width), x.dtype), np.empty((2, width // 2 + lag), x.dtype), places


@Kernel
def split(part: int, parts: int, x: Array, filters: Array, height: int, width: int) -> None:
    """From the corner's pixels to its four bands."""
    rows, phases, places = _scratch(x, filters.shape[1], height, width)
    for n in range(*share(len(x), part, parts)):
        _split(x[n], filters, rows, phases, places)


@Kernel
def merge(part: int, parts: int, x: Array, filters: Array, height: int, width: int) -> None:
    """The inverse of `split`, which is its transpose."""
    rows, phases, places = _scratch(x, filters.shape[1], height, width)
    for n in range(*share(len(x), part, parts)):
        _merge(x[n], filters, rows, phases, places)
