"""The numbers behind the verdict. A place is an index into the frame."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...inference import ess_bulk, mcse, rhat

OUTLIER = 4.0  # standard deviations
_PATCH = 8
_WINDOWS = (1, 3, 7, 15)
# A patch may misfit by this factor in power, as a prior that is not quite right makes it.
_TOLERATED_POWER = 1.3
_BANDS, _BAND_WIDTH = (0.6, 0.3, 0.15, 0.07, 0.03, 0.012), 6  # by the amplitude that a PSF passes


def measure_mixing(traces: Tensor) -> dict[str, float]:
    """Medians over the probed pixels."""
    return {"rhat": float(rhat(traces).median()), "ess": float(ess_bulk(traces).median())}


def measure_precision(traces: Tensor, by_ranks: bool) -> float:
    """The relative Monte Carlo error of the probed pixels' standard deviations, as an rms.

    Each counts as at most twice the median, or the few with heavy tails would decide. If all
    have such tails, `by_ranks` gives the error that Gaussian pixels would have, mixing as they do.
    """
    values = traces.detach().cpu().double()
    if by_ranks:
        ranks = values.flatten(0, 1).argsort(0).argsort(0).view_as(values)
        values = torch.special.ndtri((ranks + 0.5) / values.shape[:2].numel())
    squares = (values - values.mean((0, 1))).square()
    errors = mcse(squares) / (2 * squares.mean((0, 1)))
    return float(errors.clamp_max(2 * errors.nanmedian()).square().nanmean().sqrt())


def _worst(values: Tensor) -> tuple[float, list[int]]:
    index = int(values.argmax())
    place = [int(i) for i in np.unravel_index(index, values.shape)]
    return float(values[*place]), place


def _patch_means(image: Tensor, side: int, stride: int) -> tuple[Tensor, list[int]]:
    """Means over squares within each plane, and a square's sides."""
    sides = [min(side, size) for size in image.shape[-2:]]
    means = functional.avg_pool2d(image.reshape(-1, *image.shape[-2:]), sides, stride)
    return means.view(*image.shape[:-2], *means.shape[-2:]), sides


def _middle(place: list[int], sides: list[int], stride: int) -> list[int]:
    return place[:-2] + [
        at * stride + side // 2 for at, side in zip(place[-2:], sides, strict=True)
    ]


def measure_drift(share: Tensor) -> dict[str, Any]:
    """R-hat between the stretches of the run, at the worst pixel and in the worst patch."""
    share = share.contiguous()
    pixel, place = _worst(share)
    means, sides = _patch_means(share, _PATCH, _PATCH // 2)
    patch, corner = _worst(means)
    return {
        "worst_pixel_rhat": (1 - pixel) ** -0.5,
        "worst_pixel": place,
        "worst_patch_rhat": (1 - patch) ** -0.5,
        "worst_patch": _middle(corner, sides, _PATCH // 2),
    }


def measure_fit(residual: Tensor, count: int) -> dict[str, float]:
    """How a draw's residual, of `count` observed values, differs from white noise of size 1.

    That of the mean would not do: it is too small and anticorrelated even if the model is right.
    """
    power = float(residual.square().sum())
    neighbours = [
        float((residual.narrow(axis, 1, size - 1) * residual.narrow(axis, 0, size - 1)).sum())
        for axis, size in zip((-1, -2), reversed(residual.shape), strict=False)
    ]
    return {
        "residual_rms": math.sqrt(power / count),
        "residual_correlation": max(neighbours, key=abs) / (power or 1.0),
        "residual_outliers": int((residual.abs() > OUTLIER).sum()) / count,
        "observed_values": count,
    }


def measure_misfit(residual: Tensor) -> dict[str, Any]:
    """The patch, of any of a few sizes, whose residual is least like noise.

    Its score is its chi-square as a standard normal, by Wilson and Hilferty's cube root.
    """
    squares, found = torch.atleast_2d(residual).square(), []
    for side in _WINDOWS:
        stride = (side + 2) // 3
        means, sides = _patch_means(squares, side, stride)
        (power, place), spread = _worst(means), 2 / (9 * math.prod(sides))
        score = ((power / _TOLERATED_POWER) ** (1 / 3) - 1 + spread) / math.sqrt(spread)
        found.append((score, math.sqrt(power), _middle(place, sides, stride)))
    score, size, place = max(found)
    return {"misfit_score": score, "misfit_size": size, "misfit_place": place}


def measure_lost_detail(residual: Tensor, kernel: Tensor, count: int) -> dict[str, float]:
    """The power of the mean's residual over the noise's, where the PSF begins to cut detail off.

    Under the right model it is at most 1 at every frequency. This is the most in any band, less
    three standard errors.
    """
    shape = [max(sizes) for sizes in zip(residual.shape[-kernel.ndim :], kernel.shape, strict=True)]
    power = torch.fft.rfftn(residual.cpu().float(), shape).abs().square_().flatten() / count
    passed = torch.fft.rfftn((kernel / kernel.sum()).cpu().float(), shape).abs().flatten()
    noise, most = max(float(power[passed <= passed.median()].mean()), 1.0), 0.0
    for top in _BANDS:
        band = power[(passed < top) & (passed > top / _BAND_WIDTH)]
        if len(band):
            independent = len(band) * count / math.prod(shape)
            most = max(most, float(band.mean()) / noise * math.exp(-3 / math.sqrt(independent)))
    return {"lost_detail": most}
