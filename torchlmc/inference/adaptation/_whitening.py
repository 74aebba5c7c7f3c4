"""Whitening: linear coordinates that bring the target nearest a standard Gaussian.

The metric M solves M Cov(gradient) M = Cov(position), which minimises the Fisher divergence, as
in nutpie. For a Gaussian that is its covariance exactly, from any few states.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import _deterministic, _precision

MOST_DENSE = 300
_RANK, _MOST_SAMPLES, _WORTH_A_COLUMN = 32, 512, 2.0


class Whitening(NamedTuple):
    """x = shift + z @ factor; or, with many values, shift + scale * (z + (z @ axes) @ factor)."""

    shift: Tensor
    scale: Tensor
    axes: Tensor
    factor: Tensor

    @classmethod
    def about(cls, start: Tensor) -> "Whitening":
        """The identity."""
        size = len(start)
        if size <= MOST_DENSE:
            return cls(start, start.new_ones(0), start.new_ones(0), torch.eye(size).to(start))
        thin = start.new_zeros(size, 0)
        return cls(start, torch.ones_like(start), thin, thin.T.contiguous())

    def position(self, z: Tensor) -> Tensor:
        """x, for the rows of z."""
        if not self.scale.numel():
            return torch.addmm(self.shift, z, self.factor)
        z = torch.addmm(z, z @ self.axes, self.factor) if len(self.factor) else z
        return torch.addcmul(self.shift, self.scale, z)

    def pull(self, grad: Tensor) -> Tensor:
        """A gradient in x as one in z."""
        if not self.scale.numel():
            return grad @ self.factor.T
        grad = grad * self.scale
        return torch.addmm(grad, grad @ self.factor.T, self.axes.T) if len(self.factor) else grad

    def conditional_spreads(self) -> Tensor:
        """The sd of each entry of x given the rest, were z standard; with many values, roughly."""
        return self.scale if self.scale.numel() else 1 / torch.linalg.inv(self.factor).norm(dim=1)

    def refined(
        self, z: Tensor, moves: Tensor, slopes: Tensor, growth: float, hints: Tensor
    ) -> tuple["Whitening", Tensor, Tensor]:
        """Better coordinates, z in them, and the factors by which the variances change.

        Args:
            moves, slopes: Centred samples of z and of its gradient, as rows.
            growth: How many times wider than the samples a direction may be made, in variance.
            hints: With many values, directions in x's gradient that may be worth a column.
        """
        centre = _deterministic.median(z, 0)
        shift, z = self.position(centre[None])[0], z - centre
        if not self.scale.numel():
            root, changes = fisher_root(moves, slopes, growth)
            better = self._replace(shift=shift, factor=(root @ self.factor).contiguous())
            return better, torch.linalg.solve(root.T, z.T).T, changes
        old = self._replace(shift=torch.zeros_like(shift))
        stride = -(-len(moves) // _MOST_SAMPLES)
        moves, slopes = old.position(moves), self._stretch(slopes, -1).div_(self.scale)
        scale = _diagonal(moves, slopes, growth)
        moves, slopes = moves[::stride].div_(scale), slopes[::stride].mul_(scale)
        basis = torch.linalg.qr(
            torch.cat(((hints * scale).T, _leading(moves), _leading(slopes)), 1)
        ).Q
        wide = _precision.widest(z.device)
        root = fisher_root((moves @ basis).to(wide), (slopes @ basis).to(wide), growth)[0]
        _, widths, turns = (part.to(z) for part in torch.linalg.svd(root))
        is_worth = widths.log().abs().exp() ** 2 > _WORTH_A_COLUMN
        axes = turns[is_worth] @ basis.T
        better = Whitening(shift, scale, axes.T, (widths[is_worth, None] - 1) * axes)
        return better, better._stretch(old.position(z) / scale, -1), (scale / self.scale) ** 2

    def _stretch(self, v: Tensor, power: int) -> Tensor:
        widths = 1 + (self.factor * self.axes.T).sum(1)
        return torch.addmm(v, v @ self.axes * (widths**power - 1), self.axes.T)


def _diagonal(moves: Tensor, slopes: Tensor, growth: float) -> Tensor:
    spread, grad_cov = moves.square().mean(0), slopes.square().mean(0)
    return (spread * (spread * grad_cov).rsqrt().clamp_max(growth)).sqrt()


def _leading(rows: Tensor) -> Tensor:
    """The directions in which the rows vary most."""
    rough = (rows / max(rows.max(), -rows.min())).float()  # any basis near theirs will do
    return rows.T @ torch.linalg.eigh((rough @ rough.T).to(rows)).eigenvectors[:, -_RANK:]


def fisher_root(moves: Tensor, slopes: Tensor, growth: float) -> tuple[Tensor, Tensor]:
    """R, with R'R the metric, and the metric's eigenvalues."""
    count, size = moves.shape
    scale = _diagonal(moves, slopes, growth)
    # Shrink each covariance towards its diagonal, more strongly with fewer samples per dimension.
    shrinkage = 1e-12 + 0.1 * min(size / count, 1.0) ** 2
    products = (rows.T @ rows / count for rows in (moves / scale, slopes * scale))
    spread, grad_cov = (matrix + shrinkage * matrix.diagonal().diag() for matrix in products)
    factor = torch.linalg.cholesky(spread)
    values, vectors = torch.linalg.eigh(factor.T @ grad_cov @ factor)
    half = factor @ vectors * values.clamp_min(1e-30).rsqrt().clamp_max(growth).sqrt()
    _, widths, right = torch.linalg.svd(half.T * scale)
    return right.T * widths @ right, widths**2  # the symmetric root turns the axes least
