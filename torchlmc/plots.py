"""Figures of samples. Those with an `ax` draw on it, or on a new figure, and return the axes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _checks, _precision

__all__ = ["density", "distances", "kde", "overview", "trace"]

Limits = tuple[float, float] | tuple[float, float, float, float]
_GRID = 160


def density(potential: Callable[[Tensor], Tensor], limits: Limits = (-6, 6), ax: Any = None) -> Any:
    """The density exp(-potential) in the plane.

    Args:
        potential: U, which takes points as (count, 2).
        limits: (low, high) for both axes, or (left, right, bottom, top).
        ax: Where to draw. `None` makes a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> from torchlmc import plots, targets
        >>> ax = plots.density(targets.paper_gaussian_mixture())
    """
    across, up = _grid(limits)
    with torch.no_grad():
        energy = potential(torch.cartesian_prod(across, up)).cpu().reshape(_GRID, _GRID)
    return _contours(across, up, (energy.min() - energy).exp(), ax)


def kde(samples: Any, limits: Limits = (-6, 6), ax: Any = None, bandwidth: Any = None) -> Any:
    """A Gaussian kernel density estimate of planar samples.

    Args:
        samples: Points as (..., 2).
        limits: (low, high) for both axes, or (left, right, bottom, top).
        ax: Where to draw. `None` makes a new figure.
        bandwidth: The kernel's standard deviation. `None` is Scott's rule on each axis.

    Returns:
        The matplotlib axes.

    Example:
        >>> import torch
        >>> from torchlmc import plots
        >>> ax = plots.kde(torch.randn(500, 2), limits=(-4, 4))
    """
    points = _checks.finite("samples", _checks.real_tensor("samples", samples).detach()).cpu()
    if points.shape[-1:] != (2,) or points.numel() < 4:
        raise ValueError(f"samples must be two or more points (..., 2), not {tuple(points.shape)}")
    points, (across, up) = points.reshape(-1, 2).float(), _grid(limits)
    if bandwidth is None:
        # The interquartile range, because one far excursion would smear the whole picture.
        quartiles = points[:: len(points) // 10**6 + 1].quantile(torch.tensor([0.25, 0.75]), 0)
        spread = torch.minimum(points.std(0), quartiles.diff(dim=0)[0] / 1.349)
        bandwidth = (spread * len(points) ** (-1 / 6)).clamp_min(across[1] - across[0])
    widths = _checks.positive("bandwidth", _checks.real_tensor("bandwidth", bandwidth)).expand(2)
    heights = torch.zeros(_GRID, _GRID)
    for part in points.split(2**15):
        first, second = (
            ((axis - column[:, None]) / width).square().div(-2).clamp_min(-40).exp()
            for axis, column, width in zip((across, up), part.T, widths, strict=True)
        )
        heights += _precision.product(first.T, second)
    return _contours(across, up, heights, ax)


def trace(draws: Any, ax: Any = None, max_chains: int = 8) -> Any:
    """One value against the draw's number, from (chain, draw), with a line for each chain.

    Args:
        draws: The draws of one scalar, as (chain, draw).
        ax: Where to draw. `None` makes a new figure.
        max_chains: The most lines to draw.

    Returns:
        The matplotlib axes.

    Example:
        >>> import torch
        >>> from torchlmc import plots
        >>> len(plots.trace(torch.randn(4, 100)).lines)
        4
    """
    values = torch.atleast_2d(_checks.real_tensor("draws", draws).detach().cpu())
    if values.ndim != 2:
        raise ValueError(
            f"draws must be (chain, draw), not {tuple(values.shape)}; pick one, as draws[:, :, 0]"
        )
    ax = _axes(ax)
    ax.plot(values[: _checks.count("max_chains", max_chains)].T.numpy(), linewidth=0.6)
    ax.set_xlabel("draw")
    return ax


def overview(run: Any, max_entries: int = 4) -> Any:
    """A figure of a `Run`: a histogram and a trace of up to `max_entries` values of each parameter.

    Red ticks mark the draws at which a path diverged.

    Args:
        run: From `sample`, `infer` or `smc`.
        max_entries: The most values to show of one parameter.

    Returns:
        The matplotlib figure.

    Example:
        >>> import torch, torchlmc
        >>> init = {"x": torch.zeros(2)}
        >>> run = torchlmc.infer(lambda x: (x - 3).square().sum() / 2, init, progress=False)
        >>> len(torchlmc.plots.overview(run).axes)
        4
    """
    from matplotlib import pyplot

    most = _checks.count("max_entries", max_entries)
    rows = [(name, at) for name in run for at in range(min(run[name].stored.shape[2], most))]
    columns = 1 + (run[rows[0][0]].stored.shape[1] > 1)  # particles have no trace
    size = (4 * columns, 1.5 * len(rows) + 0.3)
    figure, axes = pyplot.subplots(
        len(rows), columns, figsize=size, squeeze=False, layout="constrained"
    )
    for (name, at), line in zip(rows, axes, strict=True):
        marginal = run[name]
        draws, weights = marginal.stored[:, :, at].cpu(), marginal.weights
        entry = at if marginal.probes is None else int(marginal.probes[at])
        index = ",".join(map(str, np.unravel_index(entry, marginal.event)))
        line[0].hist(
            draws.flatten(), 50, weights=None if weights is None else weights.flatten().cpu()
        )
        line[0].set_yticks([])
        line[0].set_ylabel(f"{name}[{index}]" if index else name, parse_math=False)
        if "diverging" in run.stats and run.stats["diverging"].any():
            marked = draws[run.stats["diverging"].cpu()]
            line[0].plot(marked, torch.zeros_like(marked), "|", color="firebrick", clip_on=False)
        for ax in line[1:]:
            trace(draws, ax, 4).set_xlabel("draw" if (name, at) == rows[-1] else "")
    return figure


def distances(counts: Sequence[int], curves: Mapping[str, Sequence[float]], ax: Any = None) -> Any:
    """Named curves of W2 against the number of samples. NaN marks a run that has diverged.

    Args:
        counts: The numbers of samples.
        curves: From a name to its distances, one for each count.
        ax: Where to draw. `None` makes a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> from torchlmc import plots
        >>> ax = plots.distances([100, 1000], {"ULA": [1.2, 0.5], "MALA": [1.0, 0.3]})
    """
    ax = _axes(ax)
    sound: list[float] = []
    for name, curve in curves.items():
        diverged = not torch.as_tensor(curve).isfinite().all()
        ax.plot(counts, curve, label=f"{name} (diverged)" if diverged else name)
        sound += [] if diverged else [float(value) for value in curve if value > 0]
    ax.set(xlabel="samples", ylabel="2-Wasserstein distance", yscale="log")
    if sound:  # a diverging curve would squash the rest
        ax.set_ylim(min(sound) / 1.2, max(sound) * 2)
    ax.legend(fontsize="small")
    return ax


def _grid(limits: Limits) -> tuple[Tensor, Tensor]:
    left, right, bottom, top = (*limits, *limits)[:4]
    if len(limits) not in (2, 4) or not (left < right and bottom < top):
        raise ValueError(f"limits must be (low, high) or (left, right, bottom, top), not {limits}")
    return torch.linspace(left, right, _GRID), torch.linspace(bottom, top, _GRID)


def _contours(across: Tensor, up: Tensor, heights: Tensor, ax: Any) -> Any:
    ax = _axes(ax)
    ax.contourf(across, up, heights.T, levels=12, cmap="Blues")
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
