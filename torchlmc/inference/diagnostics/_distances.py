"""Distances between sets of samples."""

import math
from typing import Any

import torch
from torch import Tensor

from ... import _checks, _memory

_EXACT_UP_TO = 3000  # points; the exact solver is the quicker one up to here
_BLUR = 0.02  # of the sets' spread


def wasserstein2(x: Any, y: Any, *, exact: bool | None = None) -> float:
    """The 2-Wasserstein distance between two sets of equally weighted points.

    Args:
        x, y: Points as (count, dimension), or (count,) on a line. The counts may differ.
        exact: `True` solves the transport problem exactly, in cubic time. `False` takes
            geomloss's debiased Sinkhorn divergence, in quadratic time. `None` is exact on a line,
            and for equal counts of up to 3,000.

    Returns:
        The distance, as a float.

    Example:
        >>> import torch
        >>> from torchlmc import inference
        >>> x = torch.randn(100, 2)
        >>> print(f"{inference.wasserstein2(x, x + torch.tensor([3.0, 4.0])):.2f}")
        5.00
    """
    x, y = _points("x", x), _points("y", y)
    if x.shape[1] != y.shape[1]:
        raise ValueError(f"x and y must have the same dimension, not {x.shape[1]} and {y.shape[1]}")
    if exact is None:
        exact = x.shape[1] == 1 or len(x) == len(y) <= _EXACT_UP_TO
    # The distance splits into that of the means and that of the centred sets, which are scaled
    # to unit size so that neither solver depends on the units.
    x_mean, y_mean = x.cpu().double().mean(0), y.cpu().double().mean(0)
    device, x, y = x.device, x.cpu().double() - x_mean, y.cpu().double() - y_mean
    spread = math.sqrt((x.square().sum(1).mean() + y.square().sum(1).mean()) / 2)
    squared = 0.0
    if spread > 0:
        x, y = x / spread, y / spread
        squared = _exact(x, y) if exact else _sinkhorn(x.float().to(device), y.float().to(device))
    return math.sqrt(max(squared, 0.0) * spread**2 + (x_mean - y_mean).square().sum())


def _points(name: str, value: Any) -> Tensor:
    points = _checks.real_tensor(name, value).detach()
    if points.ndim not in (1, 2) or points.numel() == 0:
        raise ValueError(f"{name} must be (count, dimension), not {tuple(points.shape)}")
    return _checks.finite(name, points, "leave out diverged chains").reshape(len(points), -1)


def _exact(x: Tensor, y: Tensor) -> float:
    n, m = len(x), len(y)
    if x.shape[1] == 1:  # match quantiles, on a grid of n m equal masses
        cuts = torch.cat((torch.arange(n + 1) * m, torch.arange(m + 1) * n)).unique()
        gaps = x[:, 0].sort().values[cuts[:-1] // m] - y[:, 0].sort().values[cuts[:-1] // n]
        return float((gaps.square() * cuts.diff()).sum() / (n * m))
    from scipy import optimize, sparse

    _memory.require((16 if n == m else 1000) * n * m, "the exact distance", "pass exact=False")
    if n == m:
        # Scaling a set does not change the best matching, which is found sooner at equal sizes.
        cost = _costs(x / (x.norm() or 1), y / (y.norm() or 1))
        return float((x - y[optimize.linear_sum_assignment(cost)[1]]).square().sum() / n)
    cost = _costs(x, y)
    sums = sparse.vstack(
        (sparse.kron(sparse.eye(n), [[1] * m]), sparse.kron([[1] * n], sparse.eye(m)))
    )
    return float(optimize.linprog(cost.ravel(), A_eq=sums, b_eq=[m] * n + [n] * m).fun / (n * m))


def _costs(x: Tensor, y: Tensor) -> Any:
    return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist").square_().numpy()


def _sinkhorn(x: Tensor, y: Tensor) -> float:
    from geomloss import SamplesLoss

    size = 16 * (len(x) + len(y)) ** 2
    _memory.require(size, "the Sinkhorn distance", "thin the samples", x.device)
    loss = SamplesLoss("sinkhorn", p=2, blur=_BLUR, scaling=0.9, backend="tensorized")
    with torch.no_grad():  # geomloss leaves gradients switched on, and this puts the mode back
        return 2 * float(loss(x, y))  # geomloss's cost is half the squared distance
