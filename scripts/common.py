"""What the experiment scripts share: their flags and their tables."""

import argparse
import csv
import importlib
import multiprocessing
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib

matplotlib.use("Agg")


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    """A parser with `--out` and `--quick`."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--out", type=Path, default=Path("results", name), help="%(default)s")
    flags.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    return flags


def shared_out(work: Callable[[Any], Any], items: Iterable[Any], jobs: int) -> Iterator[Any]:
    """The results in order, from so many processes of one thread each."""
    if jobs == 1:
        yield from map(work, items)
        return
    with multiprocessing.get_context("spawn").Pool(jobs, _on_one_thread) as pool:
        yield from pool.imap(work, items)


def _on_one_thread() -> None:
    warnings.simplefilter("ignore")
    importlib.import_module("torch").set_num_threads(1)


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def print_table(rows: Sequence[dict[str, Any]]) -> None:
    """The rows as a Markdown table."""
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("|", " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells), "|")


def scores(probabilities: Any, labels: Any) -> dict[str, float]:
    """The calibration error is the gap between confidence and accuracy, over 15 bins."""
    confidence, guess = probabilities.max(1)
    correct, bins = (guess == labels).float(), (15 * confidence).long().clamp_max(14)
    gaps = confidence.new_zeros(15).index_add(0, bins, confidence - correct)
    return {
        "accuracy": float(correct.mean()),
        "negative log-likelihood": -float(probabilities.gather(1, labels[:, None]).log().mean()),
        "calibration error": float(gaps.abs().sum() / len(labels)),
    }


def spreads(results: Sequence[dict[str, float]]) -> dict[str, str]:
    """Each score's mean, with its standard deviation if there are three results or more."""
    columns = {name: [result[name] for result in results] for name in results[0]}
    return {
        name: f"{statistics.mean(c):.3f}" + (f" ± {statistics.stdev(c):.3f}" if c[2:] else "")
        for name, c in columns.items()
    }
