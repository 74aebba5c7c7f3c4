"""How close an image is to the truth."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks


def _error(estimate: Any, truth: Any) -> Tensor:
    estimate, truth = _checks.real_tensor("estimate", estimate), _checks.real_tensor("truth", truth)
    if estimate.squeeze().shape != truth.squeeze().shape:
        raise ValueError(
            f"estimate and truth must have one shape, not {tuple(estimate.shape)} "
            f"and {tuple(truth.shape)}"
        )
    return _mean_square(estimate.squeeze() - truth.squeeze().to(estimate.device))


def _mean_square(x: Tensor) -> Tensor:
    return x.detach().cpu().double().square().mean()


def mse(estimate: Any, truth: Any) -> float:
    """The mean squared error."""
    return float(_error(estimate, truth))


def psnr(estimate: Any, truth: Any, peak: float = 255.0) -> float:
    """The peak signal-to-noise ratio in dB: 10 log10(peak^2 / MSE)."""
    return float(10 * torch.log10(_checks.positive("peak", peak) ** 2 / _error(estimate, truth)))


def snr(estimate: Any, truth: Any) -> float:
    """The signal-to-noise ratio in dB: 10 log10(mean of truth^2 / MSE)."""
    power = _mean_square(_checks.real_tensor("truth", truth))
    return float(10 * torch.log10(power / _error(estimate, truth)))
