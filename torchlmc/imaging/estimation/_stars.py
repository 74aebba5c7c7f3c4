"""A camera for a field of a few bright sources, with the sky as the scene's floor.

With constant Gaussian noise, the prior favours dark rings around a star over a sharp star. A lower
bound on the scene prevents that. The noise at the bound is measured on the sky, and its growth with
brightness from the residuals of PSF fits to the brightest peaks.
"""

import math

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from ..model import rounded
from ..model.noise import Camera
from ..model.psf import core_size

_BRIGHT = 40.0  # This is in standard deviations. Fainter peaks cause no dark rings.
_FEW = 4.0  # times the range of 95% of the pixels, which no photograph's highlights reach
_DEPTH = 2.0  # of the floor under the sky, in standard deviations
_MOST_STARS = 30


def has_bright_stars(values: Array, sigma: float) -> bool:
    """Whether a few pixels lie far above all the rest."""
    dark, bright = np.quantile(values, (0.02, 0.95))
    return bool(values.max() - dark > max(_BRIGHT * sigma, _FEW * (bright - dark)))


def camera_over_sky(planes: Array, sky: float, sigma: float, kernel: Tensor, most: float) -> Camera:
    """A camera whose noise is `sigma` at the level `sky`. `most` is the patches' largest gain."""
    gain = _gain(planes - sky, sigma, kernel)
    # Errors in the PSF inflate the peaks' residuals. They need some allowance but are not noise, so
    # take the geometric mean of the two gains.
    gain = math.sqrt(gain * most) if 0 < most < gain else gain
    gain, depth = rounded(gain), min(_DEPTH * sigma, sigma**2 / gain)
    digits = 4 + max(int(math.log10(abs(sky) / sigma + 1)), 0)
    read = math.sqrt(max(sigma**2 - gain * depth, 0)) / gain
    return Camera(gain, rounded(sky - depth, digits), rounded(read))


def _gain(planes: Array, sigma: float, kernel: Tensor) -> float:
    """The gain at which shifted and softened PSFs on a curved background fit the peaks."""
    from scipy import ndimage, optimize

    reach = max(max(core_size(kernel)) + 1, 3)
    side, wide = 2 * reach + 1, np.pad(kernel.numpy(), reach + 1)
    top, left = np.array(np.unravel_index(wide.argmax(), wide.shape)) - reach - 1
    y, x = np.indices((side, side)) - reach
    shifted = [wide[top + i :, left + j :][:side, :side] for i, j in np.ndindex(3, 3)]
    shifted += [ndimage.gaussian_filter(psf, 1.0, mode="constant") for psf in shifted]
    design = np.stack([*shifted, y**0, y, x, y * y, x * x, x * y], -1).reshape(side**2, -1)
    known = np.pad(planes, ((0, 0), (reach, reach), (reach, reach)), constant_values=np.nan)
    light = np.nan_to_num(known)
    peaks = np.argwhere(
        (light == ndimage.maximum_filter(light, (1, 5, 5))) & (light > _BRIGHT / 2 * sigma)
    )
    peaks = peaks[np.argsort(-light[tuple(peaks.T)], kind="stable")[:_MOST_STARS]]
    stars = [known[n, i - reach :, j - reach :][:side, :side].ravel() for n, i, j in peaks]

    def excess(log_gain: float) -> float:
        total = freedom = 0.0
        for star in stars:
            valid = np.isfinite(star)
            weights = (sigma**2 + math.exp(log_gain) * star[valid].clip(0)) ** -0.5
            left, right = design[valid] * weights[:, None], star[valid] * weights
            fit, _, rank, _ = np.linalg.lstsq(left, right, rcond=None)
            total, freedom = total + np.sum((left @ fit - right) ** 2), freedom + valid.sum() - rank
        # This gives an upper confidence bound, since there may be few stars, and underestimating
        # the gain does more harm than overestimating it.
        return total - freedom + math.sqrt(2 * freedom)

    # At the least, the brightest pixel has a few times the sky's variance, as any star's has.
    least = min(10 * sigma**2 / light.max(), sigma)
    low, high = math.log(least), math.log(sigma)
    if low >= high or excess(low) <= 0:
        return least
    return math.exp(high if excess(high) >= 0 else optimize.brentq(excess, low, high, xtol=0.01))
