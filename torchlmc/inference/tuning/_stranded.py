"""Telling a chain that lies in a negligible mode from one in a wide mode, whose U is high too."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ._window import Window

_NEGLIGIBLE = math.log(1000)
_MOST_FOR_A_HESSIAN = 100


def negligible(log_masses: Tensor, size: int) -> Tensor:
    """Which chains hold under a thousandth of the best one's mass, beyond the estimates' error."""
    margin = _NEGLIGIBLE + 2 * math.sqrt(size)
    log_masses = log_masses.nan_to_num(-math.inf, -math.inf, -math.inf)
    best = log_masses[log_masses >= log_masses.max() - margin].median()
    return log_masses < best - margin


def rough_log_masses(window: Window) -> Tensor:
    """Of each chain's mode, up to a constant: its entropy, axis by axis, less its mean U."""
    late = slice(len(window.z) // 3, None)
    widths = (window.z[late].var(0) / window.grad[late].var(0)).log() / 4
    usual = widths.where(widths.isfinite(), math.nan).nanmedian(0).values.nan_to_num(0.0)
    return widths.where(widths.isfinite(), usual).sum(1) - window.value[late].mean(0)


def confirmed(
    suspects: Tensor, window: Window, gradient: Callable[[Tensor], Tensor], steps: Tensor
) -> Tensor:
    """Those that Laplace's estimate condemns too. It sees a mode that is wide along no axis."""
    z, size = window.z[-1], window.z.shape[2]
    if size > _MOST_FOR_A_HESSIAN:
        return suspects
    nudge, here = 0.05 * steps[:, None], gradient(z)
    rows = [(gradient(z + nudge * unit) - here) / nudge for unit in torch.eye(size).to(z)]
    hessians = torch.stack(rows, 1).nan_to_num(0.0, 0.0, 0.0)
    curvatures = torch.linalg.eigvalsh((hessians + hessians.mT).cpu() / 2).abs().to(z)
    # No direction counts as wider than a hundred of the chain's own steps.
    least = (100 * steps[:, None]) ** -2
    masses = -curvatures.maximum(least).log().sum(1) / 2 - window.value[len(window.z) // 2 :].mean(
        0
    )
    return suspects & negligible(masses.where(suspects, masses[~suspects].median()), size)
