"""Background subtraction and denoising of a bead's image."""

import math

import numpy as np
from numpy import ndarray as Array

_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
_CORNERS = 0.25  # This fraction of a cube that just holds a bead is background.
_LEAST_SIDE = 7  # A smaller kernel has too little background to measure.


def _radius(shape: tuple[int, ...], centre: Array) -> Array:
    """Each pixel's distance from the centre, within a plane."""
    rows, columns = np.indices(shape[-2:])
    return np.hypot((rows - centre[-2]) / shape[-2], (columns - centre[-1]) / shape[-1])


def _rings(kernel: Array) -> tuple[Array, Array, Array]:
    """Masks of the 13% of a plane farthest from the peak, the next 17%, and the farthest half."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(kernel, 3)
    radius = _radius(kernel.shape, np.array(np.unravel_index(smooth.argmax(), kernel.shape)))
    far, near, wide = np.quantile(radius, (0.87, 0.7, 0.5))
    return radius >= far, (radius >= near) & (radius < far), radius >= wide


def noise_level(kernel: Array) -> float:
    """The noise's sigma, from second differences far from the peak, where a PSF is smooth."""
    if min(kernel.shape[-2:]) < _LEAST_SIDE:
        return 0.0
    rough = np.diff(np.diff(kernel, 2, -1), 2, -2)[..., _rings(kernel)[2][1:-1, 1:-1]] / 6
    if np.mean(rough == 0) > 0.5:  # it was made by a formula, or has been cleaned
        return 0.0
    noise = _MAD * float(np.median(np.abs(rough)))
    # In noise, neighbouring differences tend to have opposite signs.
    steps = np.diff(kernel, 1, -1)
    turns = (steps[..., 1:] * steps[..., :-1] < 0)[..., _rings(kernel)[2][:, 1:-1]]
    return noise if turns.mean() > 0.4 and noise > 1e-6 * np.ptp(kernel) else 0.0


def pedestal(kernel: Array, noise: float) -> Array | None:
    """The background level of each plane, or None if the kernel does not flatten out to one."""
    if min(kernel.shape[-2:]) < _LEAST_SIDE:
        return None
    far, near, _ = _rings(kernel)
    planes = kernel.reshape(-1, *kernel.shape[-2:])
    levels, inner = (_clipped_mean(planes[:, ring], noise) for ring in (far, near))
    level, height = float(np.median(levels)), float((planes - levels[:, None, None]).max())
    error = noise * math.sqrt(1 / far.sum() + 1 / max(near.sum(), 1))
    rise = abs(float(np.median(inner - levels)))
    overall = error / math.sqrt(len(planes))
    is_flat = rise <= min(0.25 * abs(level), 0.03 * height) + 3 * overall
    if not (is_flat and height > 6 * noise + 1e-9 * abs(level)):
        return _under_tight_crop(kernel)
    in_focus = levels[planes.max((1, 2)).argmax()]
    # Without noise, a pedestal is the same in all planes, and nothing lies below it.
    if not noise and (
        abs(in_focus) < 0.05 * np.abs(levels).max() or 0 <= kernel.min() < 0.8 * level
    ):
        return _under_tight_crop(kernel)  # or a computed cone, whose light fills the far planes
    # In the planes that the light's cone fills, the corners hold light too.
    clear = np.abs(inner - levels) <= 3 * error + 0.01 * abs(level)
    places = np.arange(len(planes))
    is_smooth = len(levels) < 3 or np.median(np.abs(np.diff(levels, 2))) <= 6 * error + 0.01 * abs(
        level
    )
    if is_smooth and clear.sum() >= max(len(planes) // 2, 1):
        levels = np.interp(places, places[clear], levels[clear])
    if np.std(levels) <= 1.5 * noise / math.sqrt(far.sum()):
        levels = np.full(len(planes), levels.mean())
    matters = np.abs(levels).max() > max(2 * overall, 1e-3 * height / planes[0].size)
    return levels.reshape(*kernel.shape[:-2], 1, 1) if matters else None


def _under_tight_crop(kernel: Array) -> Array | None:
    """The pedestal of a tightly cropped bead, from its darkest pixels if they are only noise."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(kernel, 3)
    darkest = smooth <= np.quantile(smooth, _CORNERS)
    level, spread = float(np.median(kernel[darkest])), float(kernel[darkest].std())
    # The corners of a noiseless kernel correlate with its smoothed copy, and noise does not.
    is_noise = spread > 0 and np.corrcoef(kernel[darkest], smooth[darkest])[0, 1] < 0.7
    is_pedestal = is_noise and 4 * spread < level < kernel.max() / 3
    return np.full([1] * kernel.ndim, level) if is_pedestal else None


def _clipped_mean(values: Array, noise: float) -> Array:
    """The winsorised mean of each row. A median would be off by up to half a count."""
    middle = np.median(values, 1, keepdims=True)
    return np.mean(np.clip(values, middle - 4 * noise, middle + 4 * noise), 1)


def without_noise(kernel: Array, noise: float) -> Array:
    """Keep the pixels that stand out, smooth the faint halo, and drop the rest.

    Clipping the noise at zero instead would leave a false halo.
    """
    from scipy import ndimage

    def standing_out(image: Array, width: float, least: float) -> tuple[Array, Array]:
        widths = [width / 2] * (image.ndim - 2) + [width, width]
        smooth = ndimage.gaussian_filter(image, widths, mode="nearest" if width < 1 else "reflect")
        gain = math.prod(min(1, (4 * math.pi * w * w) ** -0.25) for w in widths)
        return smooth, smooth > least * gain * noise

    def joined(found: Array, seed: Array) -> Array:
        labels = ndimage.label(found | seed, np.ones((3,) * kernel.ndim))[0]
        return np.isin(labels, np.unique(labels[seed]))

    smooth, found = standing_out(kernel, 0.8, 4.0)
    core = joined(found, smooth >= 0.5 * smooth.max())
    core = ndimage.binary_dilation(core)
    # The halo is smoothed apart from the core, and only over its own pixels.
    halo, found = standing_out(np.where(core, 0, kernel), 1.5, 3.0)
    share = standing_out(np.where(core, 0.0, 1.0), 1.5, 0)[0]
    faint = ndimage.binary_dilation(joined(found, core))
    return np.where(core, kernel, np.where(faint, halo / np.maximum(share, 0.3), 0)).clip(0)
