"""The results of `sample`, `infer` and `smc`."""

import copy
import functools
import importlib.util
import math
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _precision
from . import _arviz, diagnostics


class Streamed(NamedTuple):
    """Flat statistics of `count` draws, pooled over chains."""

    count: int  # type: ignore[assignment]
    mean: Tensor
    squares: Tensor
    quantiles: dict[float, Tensor]


class Marginal:
    """One parameter's draws and statistics. Each statistic pools the chains, entry by entry.

    Without `keep_draws`, the mean and standard deviation still use every draw. The other statistics
    come from up to 4 million values of evenly thinned draws, so `ess` is a lower bound. If a
    parameter has more than 2,048 entries and its draws exceed that limit, only the quantiles named
    in the call to `sample` are available, and the diagnostics are NaN for all but 256 entries.

    Args:
        event: The shape of one draw. A `Run` makes its own marginals.
        stored: The draws, as (chain, draw, entry).
        streamed, probes: Without `keep_draws`, the running statistics and the entries stored.

    Attributes:
        weights: `None`, or the importance weights of the draws, as (chain, draw) with a sum of 1.
            The mean, `std`, quantiles and `mcse` then use them, and `ess` allows for them.

    Example:
        >>> import torch, torchlmc
        >>> init = {"x": torch.zeros(2)}
        >>> run = torchlmc.infer(lambda x: (x - 3).square().sum() / 2, init, progress=False)
        >>> run["x"].std.round(), run["x"].quantile(0.84).round(), bool(run["x"].ess.min() > 900)
        (tensor([1., 1.]), tensor([4., 4.]), True)
    """

    weights: Tensor | None = None

    def __init__(
        self,
        event: torch.Size,
        stored: Tensor,
        streamed: Streamed | None = None,
        probes: Tensor | None = None,
    ) -> None:
        self.event, self.streamed, self.probes = event, streamed, probes
        self.stored = stored  # (chain, draw, entry)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({key.lstrip("_"): value for key, value in state.items()})

    @property
    def draws(self) -> Tensor:
        """Every draw, as (chain, draw, *event)."""
        if self.streamed is not None:
            raise AttributeError("the draws were not kept; run sample with keep_draws=True")
        return self.stored.reshape(*self.stored.shape[:2], *self.event)

    def _weighted(self, values: Tensor) -> Tensor:
        assert self.weights is not None
        return _precision.multiplied(torch.tensordot, self.weights, values)

    @functools.cached_property
    def mean(self) -> Tensor:
        """The mean."""
        if self.weights is not None:
            return self._weighted(self.stored).reshape(self.event)
        flat = self.stored.mean((0, 1)) if self.streamed is None else self.streamed.mean
        return flat.reshape(self.event)

    @functools.cached_property
    def std(self) -> Tensor:
        """The standard deviation; NaN from a single draw."""
        if self.weights is not None:
            squares = (self.stored - self.mean.flatten()).square()
            return self._weighted(squares).sqrt().reshape(self.event)
        if self.streamed is None:
            count = self.stored.shape[:2].numel()
            squares = self.stored.var((0, 1), correction=0) * count
        else:
            count, squares = self.streamed.count, self.streamed.squares
        return (squares / (count - 1)).sqrt_().reshape(self.event)

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """The quantile at `q`; several levels give a leading axis."""
        levels = torch.as_tensor(q, dtype=torch.float64, device="cpu")
        if self.probes is None or self.streamed is None:
            flat = diagnostics.quantile(self.resampled().flatten(0, 1), levels, 0)
            return flat.reshape(levels.shape + self.event)
        known = self.streamed.quantiles
        rows = []
        for level in levels.reshape(-1).tolist():
            match = next((row for p, row in known.items() if abs(p - level) < 1e-7), None)
            if match is None:
                raise ValueError(
                    f"only the quantiles {list(known)} were streamed, not {level:g}; "
                    "name it in sample(quantiles=...), or keep the draws"
                )
            rows.append(match)
        return (torch.stack(rows) if levels.ndim else rows[0]).reshape(levels.shape + self.event)

    def resampled(self) -> Tensor:
        """The stored draws as (chain, draw, entry), resampled to have equal weights."""
        if self.weights is None:
            return self.stored
        totals = self.weights.flatten().cpu().double().cumsum(0)
        marks = (torch.arange(len(totals), device="cpu").double() + 0.5) / len(totals) * totals[-1]
        return self.stored.flatten(0, 1)[torch.searchsorted(totals, marks)].view(self.stored.shape)

    @functools.cached_property
    def rhat(self) -> Tensor:
        """Rank-normalised split R-hat."""
        return self._diagnose(diagnostics.rhat)

    @functools.cached_property
    def ess(self) -> Tensor:
        """The bulk effective sample size."""
        if self.weights is not None:
            return (self.std / self.mcse).square()
        return self._diagnose(diagnostics.ess_bulk)

    @functools.cached_property
    def ess_tail(self) -> Tensor:
        """The tail effective sample size."""
        evenness = (
            1.0 if self.weights is None else 1 / self.weights.square().sum() / self.weights.numel()
        )
        return self._diagnose(diagnostics.ess_tail) * evenness

    @functools.cached_property
    def mcse(self) -> Tensor:
        """The Monte Carlo standard error of the mean."""
        if self.weights is not None:
            terms = (self.stored - self.mean.flatten()) * self.weights[:, :, None]
            return diagnostics.mcse(terms * self.weights.numel()).reshape(self.event)
        return self._diagnose(diagnostics.mcse)

    def _diagnose(self, diagnostic: Callable[[Tensor], Tensor]) -> Tensor:
        values = diagnostic(self.stored)
        if self.probes is not None:
            blank = values.new_full((self.event.numel(),), math.nan)
            values = blank.index_copy_(0, self.probes, values)
        return values.reshape(self.event)


class Summary(str):
    """A table as text, which also shows itself as a table at a prompt or in a notebook.

    Example:
        >>> import torch, torchlmc
        >>> init = {"x": torch.zeros(2)}
        >>> run = torchlmc.infer(lambda x: (x - 3).square().sum() / 2, init, progress=False)
        >>> run.summary().splitlines()[0].split()
        ['mean', 'std', '5%', '95%', 'mcse', 'ess_bulk', 'ess_tail', 'rhat']
    """

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


class Run:
    """Draws by parameter. `run[p]` is the `Marginal` of a parameter, its position or its name.

    Iterating gives the names. Rates and counts leave out the warm-up, and are `None` where they do
    not apply.

    Args:
        params: The sampled tensors, by name. `sample`, `infer` and `smc` make a run for you.
        marginals: The `Marginal` of each.

    Attributes:
        warnings: A sentence for each reason not to trust the run, with its remedy.
        notes: A sentence for each automatic choice or correction during the run.
        stats: The sampler's statistics for each step, as (chain, draw), by ArviZ's names. `lp` is
            -U at each draw; for a minibatch sampler, it is minus the loss before the step.
        acceptance_rate: The share of proposals that each chain accepted.
        nonfinite_proposals: How many proposals of each chain were not finite.
        divergences: How many of each chain's paths diverged, under `HMC` or `NUTS`.
        temperatures: The ladder of replica exchange, coldest first.
        swap_rates: The share of swaps accepted between each pair of neighbouring temperatures.
        round_trips: How often a state went from the lowest temperature to the highest and back, in
            total.
        diverged_at: With `on_divergence="continue"`, each chain's first bad step, or 0.
        gradient_evaluations: From `infer` and `smc`, the total over all chains, warm-up included.
        path: How the potential ran: `"compiled"`, `"replayed"` from a recording, `"eager"`, or
            `"looped"` over the chains. `notes` says why a faster option was not used.
        log_evidence, log_evidence_error: From `smc`, with its standard error.

    Example:
        >>> import torch, torchlmc
        >>> init = {"x": torch.zeros(2)}
        >>> run = torchlmc.infer(lambda x: (x - 3).square().sum() / 2, init, progress=False)
        >>> list(run), run["x"].mean.round(), run.warnings
        (['x'], tensor([3., 3.]), [])
    """

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    path: str | None = None
    stats: Mapping[str, Tensor] = types.MappingProxyType({})
    acceptance_rate: Tensor | None = None
    nonfinite_proposals: Tensor | None = None
    divergences: Tensor | None = None
    temperatures: Tensor | None = None
    swap_rates: Tensor | None = None
    round_trips: int | None = None
    diverged_at: Tensor | None = None
    gradient_evaluations: int | None = None
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    _source: _arviz.Source | None = None

    def __init__(self, params: dict[str, Tensor], marginals: dict[str, Marginal]) -> None:
        self.params, self._marginals = params, marginals

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"params" if key == "_params" else key: state[key] for key in state})

    def with_marginals(self, params: dict[str, Tensor], marginals: dict[str, Marginal]) -> "Run":
        """A run of other parameters, with the same rates and counts."""
        run = copy.copy(self)
        run.params, run._marginals = params, marginals
        return run

    def __getitem__(self, key: Tensor | int | str) -> Marginal:
        names = list(self.params)
        if isinstance(key, Tensor):
            name = next((name for name in names if self.params[name] is key), None)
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
        notes, is_chain = [], self.log_evidence is None
        if not is_chain:
            table = [table[0][:5]]
            notes.append(f"log evidence {self.log_evidence:.3f} +- {self.log_evidence_error:.2g}")
        for name, marginal in self._marginals.items():
            rows = _rows(name, marginal, max_rows, is_chain) if marginal.event.numel() else []
            table += rows
            if len(rows) < marginal.event.numel():
                notes.append(f"{name}: {len(rows)} of {marginal.event.numel()} entries shown")
        if self.acceptance_rate is not None and self.nonfinite_proposals is not None:
            rate, bad = self.acceptance_rate, int(self.nonfinite_proposals.sum())
            notes.append(
                f"acceptance rate {rate.mean():.2f} (lowest chain {rate.min():.2f}), "
                f"{bad} proposals not finite"
            )
        if self.divergences is not None:
            notes[-1] += f", {int(self.divergences.sum())} divergences"
        if self.swap_rates is not None and self.temperatures is not None:
            notes.append("temperatures " + " ".join(f"{t:.3g}" for t in self.temperatures))
            notes.append("swap rates " + " ".join(f"{rate:.2f}" for rate in self.swap_rates))
            notes.append(f"round trips {self.round_trips}")
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in table
        ]
        return Summary("\n".join([*lines, *notes, *self.notes, *self.warnings]))

    def to_arviz(
        self,
        *,
        log_likelihood: _arviz.Terms | Literal[False] | None = None,
        predictive: _arviz.Terms | Literal[False] | None = None,
        observed: Any = None,
    ) -> Any:
        """The run as ArviZ's data, for its `loo`, `compare`, `bfmi` and predictive plots.

        It needs ArviZ, and returns an `InferenceData` under ArviZ 0.x and a `DataTree` under 1.x. A
        model from `from_pyro` supplies all three arguments, unless the run has been pickled. ArviZ
        does not support weights, so weighted draws are resampled and their `stats` are omitted.

        Args:
            log_likelihood: Called with one draw of the run as keywords, it returns the log density
                of each datum: a tensor, which is named y, or a dict of them. `False` leaves the
                group out.
            predictive: Likewise, for a random replicate of the data.
            observed: The data, as a tensor or a dict.
        """
        if importlib.util.find_spec("arviz") is None:
            raise ImportError("to_arviz needs ArviZ: pip install arviz")
        draws = {name: self[name].resampled().reshape_as(self[name].draws) for name in self}
        groups: dict[str, Mapping[str, Tensor]] = {"posterior": draws}
        if self.stats and "log_weight" not in self.stats:
            groups["sample_stats"] = self.stats
        given = {"log_likelihood": log_likelihood, "predictive": predictive, "observed": observed}
        return _arviz.inference_data(groups | _arviz.data_groups(draws, self._source, given))


def _rows(name: str, marginal: Marginal, count: int, has_diagnostics: bool) -> list[list[str]]:
    stored, probes = marginal.stored[:, :, :count], marginal.probes
    entries = list(range(stored.shape[2])) if probes is None else probes[:count].tolist()
    shown = Marginal(stored.shape[2:], stored)
    shown.weights = marginal.weights
    columns = [statistic.reshape(-1)[entries] for statistic in (marginal.mean, marginal.std)]
    columns += shown.quantile((0.05, 0.95))
    columns += (shown.mcse, shown.ess, shown.ess_tail, shown.rhat) if has_diagnostics else ()
    formats = (".4g", ".4g", ".4g", ".4g", ".2g", ".0f", ".0f", ".3f")
    rows = []
    for entry, *values in zip(entries, *(column.tolist() for column in columns), strict=True):
        index = ",".join(map(str, np.unravel_index(entry, marginal.event)))
        rows.append([f"{name}[{index}]" if index else name, *map(format, values, formats)])
    return rows
