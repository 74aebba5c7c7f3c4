"""Periodograms of image blocks under Hann's window, for Welch's method."""

import functools

import numpy as np
from numpy import ndarray as Array


def periodograms(blocks: Array, variances: Array | None = None, detrend: bool = False) -> Array:
    """The power of blocks (count, *shape), less their means, on the frequencies of `rfftn`.

    Args:
        variances: Of each value. With them, white noise has a power of 1.
        detrend: Remove each block's slopes too.
    """
    shape, axes = blocks.shape[1:], tuple(range(1, blocks.ndim))
    hann = (np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape)
    window = functools.reduce(np.multiply.outer, hann)
    ramps = [at - (n - 1) / 2 for at, n in zip(np.indices(shape), shape, strict=True) if detrend]
    for term in (np.ones(shape), *ramps):
        sizes = (blocks * window * term).sum(axes, keepdims=True) / np.sum(window * term**2)
        blocks = blocks - sizes * term
    weights = window[None] ** 2 * (1 if variances is None else variances)
    return np.abs(np.fft.rfftn(blocks * window, axes=axes)) ** 2 / weights.sum(axes, keepdims=True)


def smeared(spectrum: Array, shape: tuple[int, ...]) -> Array:
    """The expected periodogram of blocks of this shape, from a spectrum on the same frequencies."""
    tapers = ((2 + np.cos(2 * np.pi * np.arange(n) / n)) / 3 for n in shape)
    lags = np.fft.irfftn(spectrum, shape, range(len(shape)))
    return np.fft.rfftn(lags * functools.reduce(np.multiply.outer, tapers)).real.clip(1e-30)
