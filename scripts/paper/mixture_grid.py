"""Running one of the paper's planar experiments: each cell of its grid is a chain of one batch."""

import itertools
import math
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import pyplot
from torch import Tensor

import torchlmc
from scripts import common
from torchlmc import plots
from torchlmc.inference import wasserstein2

PRECONDITIONER = [[1.0, 0.1], [0.1, 0.5]]
MIRROR = torchlmc.geometry.HyperbolicEntropy([0.7, 0.3])
_CURVE_POINTS = 8


class Cell(NamedTuple):
    components: int
    lr: float
    smoothing: float | None


@dataclass
class Experiment:
    """One grid.

    Attributes:
        target: The true density with a number of components.
        smoothed: The smoothed potential of a cell, to draw beside it.
        potential: Given the cells, the potential of a batch with a chain for each.
        samplers: Each is built from (parameters, lr, smoothing, seed=...).
        compared: The most points that a W2 compares. Longer runs are thinned evenly to this.
    """

    name: str
    steps: tuple[float, ...]
    smoothings: tuple[float | None, ...]
    draws: int
    limits: tuple[float, float]
    target: Callable[[int], torchlmc.targets.Target]
    smoothed: Callable[[Cell], Callable[[Tensor], Tensor]] | None
    potential: Callable[[list[Cell]], Callable[[Tensor], Tensor]]
    samplers: dict[str, Callable[..., torchlmc.Sampler]]
    compared: int = 1000
    components: tuple[int, ...] = (1, 2, 3, 4, 5)


def log_shares(cells: list[Cell]) -> Tensor:
    """What to add to the `log_components` of the five-part mixture to get each cell's own."""
    means = torchlmc.targets.paper_gaussian_mixture().means
    subsets = (torchlmc.targets.paper_gaussian_mixture(cell.components).means for cell in cells)
    present = torch.stack([(means[:, None] == subset).all(2).any(1) for subset in subsets])
    return (5 * present / present.sum(1, keepdim=True)).log()


def main(experiment: Experiment, description: str | None) -> None:
    options = common.parser(description, experiment.name).parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", torchlmc.ConvergenceWarning)  # W2 is the measure here
    if options.quick:
        experiment.draws, experiment.compared, experiment.components = 200, 100, (1, 4)
        experiment.steps, experiment.smoothings = experiment.steps[-1:], experiment.smoothings[-1:]
    settings = list(itertools.product(experiment.steps, experiment.smoothings))
    cells = [Cell(k, *setting) for setting in settings for k in experiment.components]
    runs = {name: _run(experiment, name, cells) for name in experiment.samplers}
    counts = np.geomspace(100, experiment.draws, _CURVE_POINTS).round().astype(int).tolist()
    curves, rows = _measure(experiment, cells, runs, counts)
    common.write_csv(options.out / "distances.csv", rows)
    for lr, smoothing in settings:
        chosen = {cell: i for i, cell in enumerate(cells) if cell[1:] == (lr, smoothing)}
        title = f"step {lr}" + (f", smoothing {smoothing}" if smoothing else "")
        stem = title.replace(",", "").replace(" ", "_")
        _save(_densities(experiment, chosen, runs), title, options.out / f"densities_{stem}.png")
        _save(_distances(chosen, curves, counts), title, options.out / f"distances_{stem}.png")
    final = [row for row in rows if row["samples"] == experiment.draws]
    common.print_table([_summary(name, final) for name in ("true samples", *runs)])


def _run(experiment: Experiment, name: str, cells: list[Cell]) -> torchlmc.Run:
    print(name, flush=True)
    x = torch.randn(len(cells), 2, generator=torch.Generator().manual_seed(0)).requires_grad_()
    lr, smoothing = torch.tensor([(cell.lr, cell.smoothing or 1.0) for cell in cells]).unbind(1)
    sampler = experiment.samplers[name]([x], lr, smoothing, seed=0)
    potential = experiment.potential(cells)
    return torchlmc.sample(sampler, potential, experiment.draws, on_divergence="continue")


def _measure(
    experiment: Experiment, cells: list[Cell], runs: dict[str, torchlmc.Run], counts: list[int]
) -> tuple[dict[Cell, dict[str, list[float]]], list[dict[str, Any]]]:
    def curve(draws: Tensor, truth: Tensor, diverged_at: int = 0) -> list[float]:
        values = []
        for count in counts:
            chosen = torch.linspace(0, count - 1, min(count, len(truth))).long()
            sound = not 0 < diverged_at <= count
            values.append(wasserstein2(draws[chosen], truth[: len(chosen)]) if sound else math.nan)
        return values

    curves, rows = {}, []
    for index, cell in enumerate(cells):
        target = experiment.target(cell.components)
        truth = target.sample(experiment.compared, seed=1)
        chains = {"true samples": (target.sample(experiment.draws, seed=2 + index), 0)}
        chains |= {k: (run[0].draws[index], int(run.diverged_at[index])) for k, run in runs.items()}
        with ThreadPoolExecutor(os.cpu_count()) as pool:  # the exact solver releases the GIL
            jobs = {k: pool.submit(curve, draws, truth, at) for k, (draws, at) in chains.items()}
        curves[cell] = {name: job.result() for name, job in jobs.items()}
        rows += [
            {"sampler": name, **cell._asdict(), "samples": n, "w2": w2, "diverged_at": at or ""}
            for name, (_, at) in chains.items()
            for n, w2 in zip(counts, curves[cell][name], strict=True)
        ]
    return curves, rows


def _summary(name: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """For each K, the median W2 over the runs that did not diverge."""
    own, summary = [row for row in rows if row["sampler"] == name], {"median final W2": name}
    for k in sorted({row["components"] for row in own}):
        sound = [row["w2"] for row in own if row["components"] == k and not row["diverged_at"]]
        summary[f"K = {k}"] = f"{np.median(sound):.2f}" if sound else "diverged"
    return summary | {"diverged": f"{sum(bool(row['diverged_at']) for row in own)} of {len(own)}"}


def _densities(experiment: Experiment, chosen: dict[Cell, int], runs: dict[str, Any]) -> Any:
    names = ["true", *(["smoothed"] if experiment.smoothed else []), *runs]
    size, limits = (1.9 * len(names), 1.9 * len(chosen) + 0.5), experiment.limits
    figure, axes = pyplot.subplots(len(chosen), len(names), figsize=size, sharex=True, sharey=True)
    for row, (cell, index) in zip(axes, chosen.items(), strict=True):
        row[0].set_ylabel(f"K = {cell.components}")
        plots.density(experiment.target(cell.components), limits, row[0])
        if experiment.smoothed:
            plots.density(experiment.smoothed(cell), limits, row[1])
        for ax, run in zip(row[-len(runs) :], runs.values(), strict=True):
            if run.diverged_at[index]:
                text = f"diverged at\nstep {run.diverged_at[index]}"
                ax.text(0, 0, text, color="firebrick", ha="center", va="center")
            else:
                plots.kde(run[0].draws[index], limits, ax)
    for ax, name in zip(axes[0], names, strict=True):
        ax.set_title(name)
    return figure


def _distances(chosen: dict[Cell, int], curves: dict[Cell, Any], counts: list[int]) -> Any:
    figure, axes = pyplot.subplots(1, len(chosen), figsize=(3.6 * len(chosen), 4))
    for ax, cell in zip(axes, chosen, strict=True):
        plots.distances(counts, curves[cell], ax).set(title=f"K = {cell.components}", xscale="log")
    return figure


def _save(figure: Any, title: str, path: Path) -> None:
    figure.suptitle(title)
    figure.tight_layout()
    figure.savefig(path, dpi=80)
    pyplot.close(figure)
