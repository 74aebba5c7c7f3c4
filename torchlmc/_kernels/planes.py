"""Convolution along z of the spectra of a stack's planes, with taps for each frequency."""

from typing import Any

import numpy as np

from ._jit import Array, Kernel, inline, share

BLOCK = 256  # floats of a plane, whose taps stay in the cache from one plane to the next


@inline
def _four(taps: Array, at: int, a: Any, b: Any, c: Any, d: Any) -> Any:
    early = taps[at] * a + taps[at + 2 * BLOCK] * b
    return early + (taps[at + 4 * BLOCK] * c + taps[at + 6 * BLOCK] * d)


@inline
def _add_four(totals: Array, taps: Array, a: Array, b: Array, c: Array, d: Array) -> None:
    for i in range(BLOCK):
        totals[i] += _four(taps, i, a[i], b[i], c[i], d[i])
        totals[i + BLOCK] += _four(taps, i + BLOCK, a[i], b[i], c[i], d[i])


@inline
def _plane(totals: Array, taps: Array, spectra: Array, left: int, first: int) -> None:
    tap, end = max(-first, 0), min(taps.size // (2 * BLOCK), len(spectra) - first)
    for i in range(2 * BLOCK):
        totals[i] = 0
    while tap + 4 <= end:
        at = first + tap
        a, b = spectra[at, left:], spectra[at + 1, left:]
        _add_four(
            totals, taps[2 * BLOCK * tap :], a, b, spectra[at + 2, left:], spectra[at + 3, left:]
        )
        tap += 4
    for last in range(tap, end):
        own, a = taps[2 * BLOCK * last :], spectra[first + last, left:]
        for i in range(BLOCK):
            totals[i] += own[i] * a[i]
            totals[i + BLOCK] += own[i + BLOCK] * a[i]


@Kernel
def convolve(part: int, parts: int, spectra: Array, taps: Array, out: Array, first: int) -> None:
    """out[p] = sum over k of tap k times spectra[first + p + k], where that plane exists.

    Planes are rows of interleaved complex numbers, in whole blocks. `taps` has a row for each
    block, which holds for each tap its real parts and then its imaginary ones, each doubled.
    """
    totals = np.empty(2 * BLOCK, out.dtype)
    for block in range(*share(len(taps), part, parts)):
        for plane in range(len(out)):
            _plane(totals, taps[block], spectra, block * BLOCK, first + plane)
            target = out[plane, block * BLOCK :]
            for i in range(BLOCK // 2):
                target[2 * i] = totals[2 * i] - totals[BLOCK + 2 * i + 1]
                target[2 * i + 1] = totals[2 * i + 1] + totals[BLOCK + 2 * i]
