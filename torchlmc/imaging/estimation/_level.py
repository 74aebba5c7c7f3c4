"""Estimating the standard deviation of white noise in an image."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ._pca import principal_axes, quiet_count, zero_sum_basis

# The first size that gives enough patches is used.
_PATCHES = ((6, 6), (4, 4), (3, 3), (2, 2), (1, 2), (2, 1))
_MAX_PATCHES = 40_000
_PATCHES_PER_ENTRY = 8
_MAD_OF_NORMAL = 0.6744898


def estimate_sigma(y: Any) -> float:
    """The standard deviation of white noise in an image (H, W) or (C, H, W); NaN is missing.

    The noise is measured by principal component analysis of small patches, because the smallest
    components of a blurred image hold almost no signal. The components are found in one half of the
    image, and the median absolute value along them is taken in the other. Pixels at the image's
    extremes may be clipped, and are left out. The result is at least the error of rounding to the
    image's grey levels.

    Args:
        y: A tensor or an array.

    Returns:
        A float, in the image's units.

    Example:
        >>> from torchlmc import imaging
        >>> y, _ = imaging.paper_observation()  # its noise is 0.75
        >>> abs(imaging.estimate_sigma(y) - 0.75) < 0.05
        True
    """
    y = _checks.real_tensor("y", y).detach().cpu()
    if y.ndim not in (2, 3) or y.numel() == 0:
        raise ValueError(f"y of shape {tuple(y.shape)} is not an image, so pass sigma")
    y = y.reshape(-1, *y.shape[-2:])
    low = float(y.nan_to_num(math.inf, math.inf, math.inf).min())
    high = float(y.nan_to_num(-math.inf, -math.inf, -math.inf).max())
    if not low < high:
        raise ValueError(
            f"the image is constant (every pixel is {low:g}), so it shows no noise and nothing to "
            "restore; check the file, or pass sigma and tau"
        )
    rounding = grey_step(y, low, high) / math.sqrt(12)
    inner = (y > low) & (y < high)
    measured = (_in_patches(y, inner, size) for size in _PATCHES)
    sigma = next((value for value in measured if value is not None), 0.0)
    if max(sigma, rounding) < 1e-6 * (high - low):
        raise ValueError(
            f"the image shows no noise ({sigma:.1g}, in a range of {high - low:g}); "
            "pass as sigma the error that you would allow a pixel"
        )
    if sigma < rounding / 2:
        warnings.warn(
            f"the image shows no noise, so sigma is {rounding:.3g}, the error of rounding to its "
            "grey levels; pass sigma if you know better",
            stacklevel=2,
        )
    return max(sigma, rounding)


def grey_step(y: Tensor, low: float, high: float) -> float:
    """The smallest gap between values, which is negligible unless they lie on a grid."""
    some = y.reshape(-1)[:: max(y.numel() // 50_000, 1)].double()
    values = torch.cat((some[some.isfinite()], some.new_tensor([low, high])))
    return float(values.unique().diff().min())


def _in_patches(y: Tensor, usable: Tensor, size: tuple[int, int]) -> float | None:
    if size[0] > y.shape[1] or size[1] > y.shape[2]:
        return None
    values, whole = (t.unfold(1, size[0], 1).unfold(2, size[1], 1) for t in (y, usable))
    places, entries = values.shape[:3], math.prod(size)
    stride = places.numel() // _MAX_PATCHES + 1
    while math.gcd(stride, places.numel()) > 1:  # Otherwise the same columns recur in every row.
        stride += 1
    flat = torch.arange(0, places.numel(), stride, device="cpu")
    row, channel, column = flat // (places[0] * places[2]), flat // places[2] % places[0], flat
    index = channel, row, column % places[2]
    patches = values[index].flatten(1).double()[whole[index].flatten(1).all(1)]
    patches = patches[(patches != patches[:, :1]).any(1)]  # A constant patch is a fill value.
    if len(patches) < 2 * _PATCHES_PER_ENTRY * entries:
        return None
    basis = zero_sum_basis(torch.eye(entries, dtype=torch.float64, device="cpu"))
    halves = (patches @ basis).chunk(2)
    quiet = [principal_axes(half)[:, : quiet_count(entries)] for half in halves]
    noise = torch.cat((halves[0] @ quiet[1], halves[1] @ quiet[0]))
    return float(noise.abs().median()) / _MAD_OF_NORMAL
