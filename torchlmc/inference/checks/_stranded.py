"""Telling a chain that lies in a negligible mode from one in a wide mode, whose U is high too."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..adaptation import Window

_NEGLIGIBLE = math.log(1000)
_MOST_FOR_A_HESSIAN = 300


def negligible(log_masses: Tensor, size: int) -> Tensor:
    """Which chains hold under a thousandth of the best one's mass, beyond the estimates' error."""
    margin = _NEGLIGIBLE + 2 * math.sqrt(size)
    log_masses = log_masses.nan_to_num(-math.inf, -math.inf, -math.inf)
    best = log_masses[log_masses >= log_masses.max() - margin].median()
    return log_masses < best - margin


class Stranded:
    """The log mass of each chain's mode, as its entropy less its mean U, and which are too low."""

    def __init__(self, window: Window) -> None:
        late = slice(len(window.z) // 3, None)
        widths = (window.z[late].var(0) / window.grad[late].var(0)).log() / 4
        usual = widths.where(widths.isfinite(), math.nan).nanmedian(0).values.nan_to_num(0.0)
        self.log_masses = widths.where(widths.isfinite(), usual).sum(1) - window.value[late].mean(0)
        self.window, self.is_low = window, negligible(self.log_masses, window.z.shape[2])

    def confirmed(self, gradient: Callable[[Tensor], Tensor], steps: Tensor) -> Tensor:
        """Those that Laplace's estimate condemns too, which sees a mode wide along no axis."""
        suspects, window = self.is_low, self.window
        z, size = window.z[-1], window.z.shape[2]
        if size > _MOST_FOR_A_HESSIAN:
            return suspects
        nudge, here = 0.05 * steps[:, None], gradient(z)
        rows = [(gradient(z + nudge * unit) - here) / nudge for unit in torch.eye(size).to(z)]
        hessians = torch.stack(rows, 1).nan_to_num(0.0, 0.0, 0.0)
        curvatures = torch.linalg.eigvalsh((hessians + hessians.mT).cpu() / 2).abs().to(z)
        # No direction counts as wider than a hundred of the chain's own steps.
        least = (100 * steps[:, None]) ** -2
        energies = window.value[len(window.z) // 2 :].mean(0)
        masses = -curvatures.maximum(least).log().sum(1) / 2 - energies
        return suspects & negligible(masses.where(suspects, masses[~suspects].median()), size)
