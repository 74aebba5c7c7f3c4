"""Estimating a mass matrix from the positions and gradients of a window of steps."""

from typing import Any

import torch
from torch import Tensor

_SAVED = ("matrix", "means", "scatter")


class MetricEstimate:
    """The M that solves M Cov(gradient) M = Cov(position), pooled within chains.

    For a Gaussian that is its covariance exactly, from any few states, whether or not the chains
    have mixed; the covariance of positions alone would only show how far they have got.
    """

    def __init__(self, size: int, chains: int, dense: bool, device: torch.device) -> None:
        device = torch.device("cpu") if device.type == "mps" else device  # it has no float64
        ones = torch.ones(size, dtype=torch.float64, device=device)
        self.matrix = ones.diag() if dense else ones
        self.means = ones.new_zeros(2, chains, size)  # of positions and gradients, in each chain
        self.scatter = ones.new_zeros(2, *self.matrix.shape)
        self.count = 0

    def add(self, position: Tensor, gradient: Tensor) -> None:
        """Take one state of every chain."""
        self.count += 1
        values = torch.stack((position, gradient)).to(self.means.device).double()
        deviations = (values - self.means).nan_to_num(0.0, 0.0, 0.0)
        self.means += deviations / self.count
        # Otherwise one outlying chain with large gradients would outweigh all the others.
        scaled = (
            deviations[1] @ self.matrix if self.matrix.ndim == 2 else deviations[1] * self.matrix
        )
        size = (scaled * deviations[1]).sum(1, keepdim=True)
        weights = (50 * size.median() / size).nan_to_num(1.0).clamp_max(1) * (1 - 1 / self.count)
        if self.matrix.ndim == 2:
            self.scatter += (weights * deviations).mT @ deviations
        else:
            self.scatter += (weights * deviations.square()).sum(1)

    def update(self, settled: bool, local_only: bool) -> float | None:
        """End a window. Return how much the new M stiffens the dynamics; None if it is unchanged.

        Args:
            settled: The chains have had time to spread, so M should not exceed their covariance.
            local_only: Chains jump between modes, so only the gradients tell a mode's shape.
        """
        samples = max((self.count - 1) * self.means.shape[1], 1)
        position_cov, grad_cov = self.scatter.cpu() / samples
        self.scatter.zero_()
        self.means.zero_()
        self.count = 0
        old = self.matrix.cpu()
        moved = position_cov.diagonal() if old.ndim == 2 else position_cov
        if not (moved.min() > 0 and position_cov.isfinite().all() and grad_cov.isfinite().all()):
            return None
        power, most = 1.0 if local_only else 0.5, 2.0 if settled else 100.0
        if old.ndim == 1:
            new = position_cov * ((position_cov * grad_cov) ** -power).clamp_max(most)
        else:
            new = _dense_estimate(old, position_cov, grad_cov, samples, power, most)
        if not (new.isfinite().all() and 1e-30 < new.abs().max() < 1e30):
            return None
        self.matrix = new.to(self.matrix)
        growth = float((new * grad_cov).sum() / (old * grad_cov).sum())
        return growth if growth > 0 else float(new.abs().sum() / old.abs().sum())

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers for a checkpoint."""
        return {"count": self.count, **{key: getattr(self, key) for key in _SAVED}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint."""
        self.count = state["count"]
        for key in _SAVED:
            getattr(self, key).copy_(state[key])


def _dense_estimate(
    old: Tensor, position_cov: Tensor, grad_cov: Tensor, samples: int, power: float, most: float
) -> Tensor:
    size, eye = len(old), torch.eye(len(old), dtype=old.dtype, device=old.device)
    # Where the old M is the identity, shrink towards it: more, the fewer samples a dimension.
    root = torch.linalg.cholesky(old)
    whiten = torch.linalg.solve_triangular(root, eye, upper=False)
    shrinkage = 1e-8 + min(size / samples, 1.0) ** 2
    position_cov, grad_cov = (
        matrix + shrinkage * matrix.diagonal().diag()
        for matrix in (whiten @ position_cov @ whiten.T, root.T @ grad_cov @ root)
    )
    # Where the positions' covariance is the identity, M is a power of the gradients' covariance.
    factor = torch.linalg.cholesky(position_cov)
    values, vectors = torch.linalg.eigh(factor.T @ grad_cov @ factor)
    half = root @ factor @ vectors * (values.clamp_min(1e-300) ** -power).clamp_max(most).sqrt()
    new = half @ half.T
    # This much on the diagonal keeps the matrix positive definite once rounded to float32.
    return (new + new.T) / 2 + 2e-7 * new.diagonal().diag()
