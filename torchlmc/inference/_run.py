"""The results of `sample`."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import _diagnostics


class Streamed(NamedTuple):
    """Flat statistics of `count` draws, pooled over chains."""

    count: int  # type: ignore[assignment]
    mean: Tensor
    squares: Tensor
    quantiles: dict[float, Tensor]


class Marginal:
    """One parameter's draws and statistics. Each statistic pools the chains, entry by entry.

    Without `keep_draws`, the mean and standard deviation still use every draw. The rest comes from
    up to 4 million values of evenly thinned draws, so `ess` is a lower bound. Of a parameter with
    more than 2,048 entries, whose draws do not fit in that, only the quantiles named to `sample`
    are known, and diagnostics are NaN but for 256 entries.
    """

    def __init__(
        self,
        event: torch.Size,
        stored: Tensor,
        streamed: Streamed | None = None,
        probes: Tensor | None = None,
    ) -> None:
        self._event, self._streamed, self._probes = event, streamed, probes
        self.stored = stored  # (chain, draw, entry)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"stored" if key == "_stored" else key: state[key] for key in state})

    @property
    def draws(self) -> Tensor:
        """Every draw, as (chain, draw, *event)."""
        if self._streamed is not None:
            raise AttributeError("the draws were not kept; run sample with keep_draws=True")
        return self.stored.reshape(*self.stored.shape[:2], *self._event)

    @functools.cached_property
    def mean(self) -> Tensor:
        """The mean."""
        flat = self.stored.mean((0, 1)) if self._streamed is None else self._streamed.mean
        return flat.reshape(self._event)

    @functools.cached_property
    def std(self) -> Tensor:
        """The standard deviation; NaN from a single draw."""
        if self._streamed is None:
            count = self.stored.shape[:2].numel()
            squares = self.stored.var((0, 1), correction=0) * count
        else:
            count, squares = self._streamed.count, self._streamed.squares
        return (squares / (count - 1)).sqrt_().reshape(self._event)

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """The quantile at `q`; several levels give a leading axis."""
        levels = torch.as_tensor(q, dtype=torch.float64, device="cpu")
        if self._probes is None or self._streamed is None:
            flat = _diagnostics.quantile(self.stored.flatten(0, 1), levels, 0)
            return flat.reshape(levels.shape + self._event)
        known = self._streamed.quantiles
        rows = []
        for level in levels.reshape(-1).tolist():
            match = next((row for p, row in known.items() if abs(p - level) < 1e-7), None)
            if match is None:
                raise ValueError(
                    f"only the quantiles {list(known)} were streamed, not {level:g}; "
                    "name it in sample(quantiles=...), or keep the draws"
                )
            rows.append(match)
        return (torch.stack(rows) if levels.ndim else rows[0]).reshape(levels.shape + self._event)

    @functools.cached_property
    def rhat(self) -> Tensor:
        """Rank-normalised split R-hat."""
        return self._diagnose(_diagnostics.rhat)

    @functools.cached_property
    def ess(self) -> Tensor:
        """The bulk effective sample size."""
        return self._diagnose(_diagnostics.ess_bulk)

    @functools.cached_property
    def ess_tail(self) -> Tensor:
        """The tail effective sample size."""
        return self._diagnose(_diagnostics.ess_tail)

    @functools.cached_property
    def mcse(self) -> Tensor:
        """The Monte Carlo standard error of the mean."""
        return self._diagnose(_diagnostics.mcse)

    def _diagnose(self, diagnostic: Callable[[Tensor], Tensor]) -> Tensor:
        values = diagnostic(self.stored)
        if self._probes is not None:
            blank = values.new_full((self._event.numel(),), math.nan)
            values = blank.index_copy_(0, self._probes, values)
        return values.reshape(self._event)


class Summary(str):
    """A table as text, which also shows itself as a table at a prompt or in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


class Run:
    """What `sample` returns. `run[p]` is the `Marginal` of a parameter, its position or its name.

    Iterating gives the names. Rates and counts leave out the warm-up, and are `None` where they do
    not apply.

    Attributes:
        acceptance_rate: The share of proposals that each chain accepted.
        nonfinite_proposals: How many proposals of each chain were not finite.
        temperatures: The ladder of replica exchange, coldest first.
        swap_rates: The share of swaps accepted between each pair of neighbouring temperatures.
        round_trips: How often a state went from the coldest rung to the hottest and back, in all.
        diverged_at: With `on_divergence="continue"`, each chain's first bad step, or 0.
    """

    acceptance_rate: Tensor | None = None
    nonfinite_proposals: Tensor | None = None
    temperatures: Tensor | None = None
    swap_rates: Tensor | None = None
    round_trips: int | None = None
    diverged_at: Tensor | None = None

    def __init__(self, params: dict[str, Tensor], marginals: dict[str, Marginal]) -> None:
        self._params, self._marginals = params, marginals

    def __getitem__(self, key: Tensor | int | str) -> Marginal:
        names = list(self._params)
        if isinstance(key, Tensor):
            name = next((name for name in names if self._params[name] is key), None)
        elif isinstance(key, str):
            name = key
        else:
            name = names[key] if -len(names) <= key < len(names) else None
        if name not in self._marginals:
            what = "this tensor" if isinstance(key, Tensor) else repr(key)
            raise KeyError(f"{what} was not sampled; the sampled parameters are {list(self)}")
        return self._marginals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._marginals)

    def __len__(self) -> int:
        return len(self._marginals)

    def __repr__(self) -> str:
        return f"<Run of {', '.join(self)}; see summary()>"

    def summary(self, max_rows: int = 20) -> Summary:
        """A table of statistics and diagnostics, with up to `max_rows` entries a parameter."""
        table = [["", "mean", "std", "5%", "95%", "mcse", "ess_bulk", "ess_tail", "rhat"]]
        notes = []
        for name, marginal in self._marginals.items():
            rows = _rows(name, marginal, max_rows)
            table += rows
            if len(rows) < marginal._event.numel():
                notes.append(f"{name}: {len(rows)} of {marginal._event.numel()} entries shown")
        if self.acceptance_rate is not None and self.nonfinite_proposals is not None:
            rate, bad = self.acceptance_rate, int(self.nonfinite_proposals.sum())
            notes.append(
                f"acceptance rate {rate.mean():.2f} (lowest chain {rate.min():.2f}), "
                f"{bad} proposals not finite"
            )
        if self.swap_rates is not None and self.temperatures is not None:
            notes.append("temperatures " + " ".join(f"{t:.3g}" for t in self.temperatures))
            notes.append("swap rates " + " ".join(f"{rate:.2f}" for rate in self.swap_rates))
            notes.append(f"round trips {self.round_trips}")
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in table
        ]
        return Summary("\n".join(lines + notes))

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `posterior` group. It needs the `arviz` extra."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
        posterior = {name: self[name].draws.cpu().numpy() for name in self}
        if int(arviz.__version__.split(".")[0]) >= 1:
            return arviz.from_dict({"posterior": posterior})
        return arviz.from_dict(posterior=posterior)


def _rows(name: str, marginal: Marginal, count: int) -> list[list[str]]:
    stored, probes = marginal.stored[:, :, :count], marginal._probes
    entries = list(range(stored.shape[2])) if probes is None else probes[:count].tolist()
    moments = (statistic.reshape(-1)[entries] for statistic in (marginal.mean, marginal.std))
    tails = _diagnostics.quantile(stored.flatten(0, 1), (0.05, 0.95), 0)
    checks = (_diagnostics.mcse, _diagnostics.ess_bulk, _diagnostics.ess_tail, _diagnostics.rhat)
    columns = [column.tolist() for column in (*moments, *tails, *(f(stored) for f in checks))]
    formats = (".4g", ".4g", ".4g", ".4g", ".2g", ".0f", ".0f", ".3f")
    rows = []
    for entry, *values in zip(entries, *columns, strict=True):
        index = ",".join(map(str, np.unravel_index(entry, marginal._event)))
        rows.append([f"{name}[{index}]" if index else name, *map(format, values, formats)])
    return rows
