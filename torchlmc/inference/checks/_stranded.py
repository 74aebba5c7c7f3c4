"""Distinguishing a chain in a negligible mode from one in a wide mode, where U is also high."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ... import _deterministic
from ..adaptation import Window, variance

_NEGLIGIBLE = math.log(1000)
_MOST_FOR_A_HESSIAN = 300
_PROBES, _LANCZOS_STEPS = 4, 25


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
        widths = (variance(window.z[late]) / variance(window.grad[late])).log() / 4
        known = widths.where(widths.isfinite(), math.nan)
        usual = _deterministic.median(known, 0, skips_nan=True).nan_to_num(0.0)
        self.log_masses = widths.where(widths.isfinite(), usual).sum(1) - window.value[late].mean(0)
        self.window, self.is_low = window, negligible(self.log_masses, window.z.shape[2])

    def confirmed(self, gradient: Callable[[Tensor], Tensor], steps: Tensor) -> Tensor:
        """The stranded chains whose modes Laplace's approximation finds negligible too."""
        suspects, window = self.is_low, self.window
        z, size = window.z[-1], window.z.shape[2]
        nudge, here = 0.05 * steps[:, None], gradient(z)

        def hessian_times(v: Tensor) -> Tensor:
            return ((gradient(z + nudge * v) - here) / nudge).nan_to_num(0.0, 0.0, 0.0)

        spectrum = _whole_spectrum if size <= _MOST_FOR_A_HESSIAN else _lanczos_spectrum
        curvatures, counts = spectrum(hessian_times, z)
        # No direction counts as wider than a hundred of the chain's own steps.
        least = (100 * steps[:, None]) ** -2
        energies = window.value[len(window.z) // 2 :].mean(0)
        masses = -(counts * curvatures.abs().maximum(least).log()).sum(1) / 2 - energies
        return suspects & negligible(masses.where(suspects, masses[~suspects].median()), size)

    @property
    def cost(self) -> int:
        """The gradients that `confirmed` takes."""
        size = self.window.z.shape[2]
        return 1 + (size if size <= _MOST_FOR_A_HESSIAN else _PROBES * _LANCZOS_STEPS)


def _whole_spectrum(times: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of each chain's Hessian, and how many times each counts."""
    hessians = torch.stack([times(unit) for unit in torch.eye(z.shape[1]).to(z)], 1)
    return torch.linalg.eigvalsh((hessians + hessians.mT).cpu() / 2).to(z), z.new_ones(())


def _lanczos_spectrum(times: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, Tensor]:
    """Approximate the spectrum by stochastic Lanczos quadrature (Ubaru et al., 2017)."""
    size, nodes, weights = z.shape[1], [], []
    signs = torch.randint(
        2, (_PROBES, size), generator=torch.Generator().manual_seed(0), device="cpu"
    )
    for probe in (2 * signs - 1).to(z):
        v, last, beta = probe.expand_as(z) / size**0.5, 0 * z, 0 * z[:, :1]
        diagonal, beside = [], []
        for _ in range(_LANCZOS_STEPS):
            # A unit vector of so many values would move each by less than float32 resolves.
            w = times(v * size**0.25) / size**0.25 - beta * last
            w = w - (alpha := (w * v).sum(1, keepdim=True)) * v
            beta = w.norm(dim=1, keepdim=True)
            last, v = v, (w / beta).nan_to_num(0.0)
            diagonal.append(alpha)
            beside.append(beta)
        matrix = torch.cat(diagonal, 1).diag_embed() + torch.cat(beside[:-1], 1).diag_embed(-1)
        values, vectors = torch.linalg.eigh(matrix.cpu())
        nodes.append(values)
        weights.append(vectors[:, 0].square() * size / _PROBES)
    return torch.cat(nodes, 1).to(z), torch.cat(weights, 1).to(z)
