"""What a run records beside the parameters: the user's own quantities, and the log density."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ...samplers import Sampler
from .._run import Run

LOG_DENSITY = "minus U"  # The recorder of `stats["lp"]` has a name that no parameter is given.


class Observer:
    """Evaluates them at the recorded states.

    Args:
        sampler: The user's, whose parameters are the potential's arguments.
        track: Functions of those arguments, by name.
        chains: As the potential declares them.
        start: The potential's first value.

    Attributes:
        values: The first of each by name, as (chains, *event).
        is_due: Whether the present state is recorded. If not, the first values stand in.
    """

    def __init__(
        self,
        sampler: Sampler,
        track: Mapping[str, Callable[..., Any]],
        chains: int | None,
        start: Tensor,
    ) -> None:
        self._sampler, self._track, self._chains = sampler, track, chains
        self.is_due, self._notes = True, []
        arguments = [p.detach() for p in sampler.all_params()]
        with torch.no_grad():
            self.values = self._tracked(arguments)
            # A minibatch sampler has its own `lp`, since its potential is not U.
            if "num_data" not in sampler.defaults:
                try:
                    self.values[LOG_DENSITY] = self._log_density(start, arguments)
                except Exception as error:  # An unadjusted sampler needs no values of its terms.
                    self._notes = [f'There is no stats["lp"], since a term has no value ({error}).']

    def __call__(self, states: list[Tensor], potential: Callable[[], Tensor]) -> list[Tensor]:
        """The values at a chain's states, where `potential()` gives the closure's value."""
        if self.is_due:
            own = dict(zip(self._sampler.live_params(), states, strict=True))
            own = own if self._chains else {p: state[0] for p, state in own.items()}
            arguments = [own.get(p, p) for p in self._sampler.all_params()]
            try:
                values = self._tracked(arguments)
                if LOG_DENSITY in self.values:
                    values[LOG_DENSITY] = self._log_density(potential(), arguments)
            except Exception:
                if all(state.isfinite().all() for state in states):
                    raise
                # The divergence is the root cause, and the driver reports it.
                values = {name: value + torch.nan for name, value in self.values.items()}
            return list(values.values())
        return list(self.values.values())

    def _log_density(self, potential: Tensor, arguments: list[Tensor]) -> Tensor:
        terms = self._sampler.value_of_terms(arguments, 1 if self._chains else 0)
        # The replicas at higher temperatures come after the recorded chains.
        return -terms - potential.reshape(-1)[: self._chains or 1]

    def _tracked(self, arguments: list[Tensor]) -> dict[str, Tensor]:
        values = {}
        for name, function in self._track.items():
            value = torch.as_tensor(function(*arguments), device=arguments[0].device)
            if value.is_complex():
                raise TypeError(f"track[{name!r}] is complex; return its abs() or view_as_real")
            if self._chains and value.shape[:1] != (self._chains,):
                raise ValueError(
                    f"track[{name!r}] has the shape {tuple(value.shape)}, but must have a value "
                    f"for each of the {self._chains} chains on its first axis"
                )
            value = value.to(torch.promote_types(value.dtype, torch.float32))
            values[name] = value if self._chains else value[None]
        return values

    def describe(self, run: Run, log_density: Tensor | None) -> None:
        """Add `lp` to a run's statistics, or the reason that it has none."""
        run.notes = [*run.notes, *self._notes]
        if log_density is not None:
            run.stats = {**run.stats, "lp": log_density}
