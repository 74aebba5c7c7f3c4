"""Scores for real images, which have a measured reference or none."""

import numpy as np
from scipy import ndimage, optimize


def sharpening(restored, image):
    """The slope of the result's fine detail on the image's, at the twentieth that has the most."""
    before, after = (
        np.subtract(*(ndimage.gaussian_filter(np.asarray(one, float), w) for w in (1, 3)))
        for one in (image, restored)
    )
    contrast = ndimage.gaussian_filter(np.square(before), 1.5)
    busy = contrast > np.percentile(contrast, 95)
    return float(after[busy] @ before[busy] / (before[busy] @ before[busy]))


def moved(image, shift):
    return ndimage.shift(np.asarray(image, float), shift, order=1, mode="nearest")


def _least_over_shifts(error, image, reference, rim, reach):
    """The least error and its shift, since two exposures are never quite aligned."""
    inner = (slice(rim, -rim),) * 2

    def at(shift):
        return error(moved(image, shift)[inner], np.asarray(reference, float)[inner])

    start = optimize.brute(at, [slice(-reach, reach + 1)] * 2, finish=None)
    best = min((start + np.subtract(step, 3) / 4 for step in np.ndindex(7, 7)), key=at)
    return at(best), best


def aligned(image, reference, reach=5):
    """The PSNR inside a rim of 15 pixels at the best shift, to a quarter of a pixel; and that."""
    least, shift = _least_over_shifts(
        lambda a, b: np.mean((a - b) ** 2), image, reference, 15, reach
    )
    return float(10 * np.log10(255**2 / least)), shift


def unexplained(image, reference):
    """The share of the reference's spread that no shift, gain and offset of the image explain."""

    def error(a, b):
        return np.sqrt(1 - np.corrcoef(a.ravel(), b.ravel())[0, 1] ** 2)

    rim = min(15, min(reference.shape) // 8)
    return float(_least_over_shifts(error, image, reference, rim, rim // 3)[0])
