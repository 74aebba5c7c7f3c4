"""An adaptation window: the last steps of many chains, for the metric and the path length."""

from typing import NamedTuple

import torch
from torch import Tensor

# A chain's samples are scaled down if they exceed this multiple of the median chain's size.
_STRAY = 3.0
# Chains are not pooled if the between-chain variance exceeds this multiple of the within-chain
# variance.
_APART = 5.0
_STEP_COST = 2.0  # The overhead of a step, in units of one gradient evaluation.
_JUMP_SPREAD = 2.0  # a squared jump's sd over its mean: root 2 if Gaussian, more with rejections
_ENOUGH_JUMP = 0.65  # 1 less the correlation of successive draws


def variance(rows: Tensor, correction: int = 1) -> Tensor:
    """Along the first axis, where torch's own is ten times slower."""
    return (rows - rows.mean(0)).square_().sum(0) / (len(rows) - correction)


class Window(NamedTuple):
    """Steps on the first axis, and chains on the second."""

    z: Tensor
    grad: Tensor
    value: Tensor
    accept_prob: Tensor
    n_leapfrog: Tensor

    def deviations(self) -> tuple[Tensor, Tensor]:
        """Positions and gradients about the mean of all chains, if they overlap; else their own."""
        means = self.z.mean(0)
        between, within = variance(means, 0), variance(self.z).mean(0)
        if (between < _APART * within).all():
            return self.z - means.mean(0), self.grad - self.grad.mean((0, 1))
        return self.z - means, self.grad - self.grad.mean(0)

    def samples(self) -> list[Tensor] | None:
        """The deviations as rows, with no stray chain outweighing the rest; None if all are 0."""
        found = []
        for rows in self.deviations():
            sizes = torch.linalg.vector_norm(rows.nan_to_num_(0.0, 0.0, 0.0), dim=2).norm(dim=0)
            if (sizes > 0).any():
                rows *= (_STRAY * sizes[sizes > 0].median() / sizes).clamp_max(1)[:, None]
            found.append(rows.flatten(0, 1))
        return found if (found[0].amax(0) > 0).all() else None

    def fall(self) -> Tensor:
        """How much each chain's U is lower in the second half than in the first."""
        half = len(self.value) // 2
        return self.value[:half].mean(0) - self.value[-half:].mean(0)

    def best_path(self, longest: int, rivals: Tensor, weight: float) -> tuple[float, float]:
        """The best factor on the trajectory length, and about the ESS per step that it gives.

        The paths had many lengths, so the jump distances for any shorter limit are known too. As in
        ChEES, jumps count in the spread as well as in the position, but here for the slowest
        coordinate. The minimum of many estimates is biased low, so each is corrected for the number
        of its `rivals`. `weight` multiplies the cost of a step, because a large model's draws are
        expensive to store and check.
        """

        def relative_jumps(rows: Tensor) -> Tensor:
            variances = variance(rows.flatten(0, 1)).clamp_min(1e-30)
            return rows.diff(dim=0).square_().mean(1) / (2 * variances)

        moves, n_leapfrog = self.deviations()[0], self.n_leapfrog[1:]
        jumps = torch.cat((relative_jumps(moves), relative_jumps(moves.abs_())), 1)
        selection_bias, scores = (
            (2 * rivals.log().repeat(2) / self.z.shape[1]).sqrt() * _JUMP_SPREAD,
            {},
        )

        def mean(rows: Tensor) -> Tensor:
            return rows.mean(0) * (selection_bias / len(rows) ** 0.5).exp()

        for share in (1.0, 0.7, 0.5):
            if (chosen := n_leapfrog <= max(share * longest, 1)).sum() >= 3 or share == 1:
                jump = float(mean(jumps[chosen.to(jumps.device)]).min().clamp(1e-4, 1))
                draws = jump / (2 - jump)
                scores[share] = (
                    draws / (float(n_leapfrog[chosen].mean()) + weight * _STEP_COST),
                    draws,
                )
        # In doubt, the longer.
        best = max(scores, key=lambda share: scores[share][0] * share ** (weight / 4))
        reach = float(mean(jumps)[: moves.shape[2]].min().clamp_min(1e-4))
        if best == 1 and reach < _ENOUGH_JUMP:
            return min(max((_ENOUGH_JUMP / reach) ** 0.5, 1.25), 3.0), scores[best][1]
        return best, scores[best][1]
