"""Credible regions of the whole state."""

import torch

from .. import _checks
from ._run import Marginal, Run


def hpd_threshold(run: Run, level: float) -> float:
    """The value of U that bounds the region of highest posterior density.

    The states whose U is at most this hold `level` of the posterior. To test a structure in an
    image, remove it from an estimate: if that raises U past the threshold, the data reject its
    absence (Pereyra, 2017). The test is conservative, so a lower U proves nothing.

    Args:
        run: A run whose `stats["lp"]` is -U, such as one from `sample`. This U includes the values
            of any proxes, so add those to the U of a state that you compare.
        level: The probability of the region, such as 0.99.

    Returns:
        The `level` quantile of U over the draws.

    Example:
        >>> import torch, torchlmc
        >>> sampler = torchlmc.MALA([torch.zeros(400, requires_grad=True)], lr=1.0, seed=0)
        >>> run = torchlmc.sample(sampler, lambda x: x**2 / 2, 100, warmup=20, progress=False)
        >>> print(f"{(2 * torchlmc.inference.hpd_threshold(run, 0.95)) ** 0.5:.1f}")
        2.0
    """
    level = _checks.positive("level", _checks.fraction("level", level))
    if "lp" not in run.stats:
        raise ValueError(
            'the run has no stats["lp"]; it needs sample or infer, and a value for each prox'
        )
    energies = Marginal(torch.Size(), -run.stats["lp"][:, :, None])
    energies.weights = run[next(iter(run))].weights
    if (share := 1 - energies.stored.isfinite().float().mean()) > 0:
        raise ValueError(
            f"U is not finite at {share:.1%} of the draws, which happens when they leave a "
            "constraint that is only smoothed; pass that as reflect, or use PGLD or MYMALA"
        )
    return float(energies.quantile(level))
