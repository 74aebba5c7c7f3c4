"""The error that JPEG adds, and the noise that it hides."""

import numpy as np

from ..model import rounded
from ..model.noise import Gaussian
from ._patches import Patches

_BLOCK = 8
# How much of the error in Cb and in Cr reaches red, green and blue.
_CHROMA = ((0.0, 1.402), (0.344, 0.714), (1.772, 0.0))
# JPEG's error is not white. It is largest where the image has detail, which is also where
# deconvolution amplifies it.
_UNEVENNESS = 1.3  # set by judgement


class Compressed(Gaussian):
    """White noise with the variance of a JPEG's error at the frequencies that carry signal.

    Args:
        tables: The file's quantisation steps: for brightness, and then for any colours.
        colour: 0, 1 or 2 for red, green or blue.
    """

    def __init__(self, patches: Patches, tables: list[list[int]], colour: int) -> None:
        from scipy.fft import dctn

        steps = np.array(tables, float).reshape(-1, _BLOCK, _BLOCK)
        rows, columns = (size // _BLOCK for size in patches.planes.shape[1:])
        whole = patches.planes[:, : rows * _BLOCK, : columns * _BLOCK]
        blocks = whole.reshape(len(whole), rows, _BLOCK, columns, _BLOCK).swapaxes(2, 3)
        blocks = blocks.reshape(-1, _BLOCK, _BLOCK)
        powers = dctn(blocks[np.isfinite(blocks).all((1, 2))], axes=(1, 2), norm="ortho") ** 2
        noise, used = 0.0, np.zeros((_BLOCK, _BLOCK))
        if len(powers):
            used = (powers > steps[0] ** 2 / 4).mean(0)
            # What is left of the noise shows in the flatter blocks, at middling frequencies.
            coarse = powers[:, :2, :2].reshape(-1, 4)[:, 1:].sum(1)
            order = np.add.outer(np.arange(_BLOCK), np.arange(_BLOCK))
            noise = powers[coarse <= np.median(coarse)].mean(0)[(order > 3) & (order < 7)].mean()
        used[0, 0] = 1.0
        error = np.average(steps[0] ** 2 / 12, weights=used)
        if len(steps) == 3:
            error += (steps[1:, :2, :2] ** 2 / 12).mean((1, 2)) @ np.square(_CHROMA[colour])
        super().__init__(rounded(np.sqrt(max(_UNEVENNESS**2 * error, error + noise) + 1 / 12)))

    def __repr__(self) -> str:
        return f"Gaussian(sigma={self.sigma:g}) with JPEG's error"
