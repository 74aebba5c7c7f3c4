"""The draws of `infer`, from the chains' whitened coordinates to a `Run` in the user's terms."""

from torch import Tensor

from .. import _memory, _precision
from ._arviz import Generative, Source
from ._each_draw import each_draw, seeded
from ._run import Marginal, Run
from .adaptation import SelfTuning
from .models import COMPILED, EAGER, LOOPED, REPLAYED, Angle
from .running import Driver

_VALUES_AT_ONCE = 2**18  # Small enough for the allocator to reuse the memory.
_FEW_DRAWS = 48
_PATHS = {
    COMPILED: "The potential was compiled.",
    REPLAYED: "The potential was replayed from a recording, because {}.",
    EAGER: "The potential ran eagerly, because {}.",
    LOOPED: (
        "The potential was called for one chain at a time, uncompiled, which is slow; batched=True "
        "avoids that. {}"
    ),
}


class Draws:
    """The draws that the driver has recorded since the coordinates last changed."""

    def __init__(self, driver: Driver, chain: SelfTuning) -> None:
        self._driver, self._chain = driver, chain
        self._at_once = max(_VALUES_AT_ONCE // chain.params[0].numel(), 1)

    def __len__(self) -> int:
        return self._driver.recorders["z"].count

    def latest(self) -> Tensor:
        """The last few, unconstrained, as (chain, draw, value)."""
        z = self._driver.recorders["z"].marginal().stored[:, -max(self._at_once, _FEW_DRAWS) :]
        return self._chain.positions(z.flatten(0, 1)).view(z.shape)

    def run(self) -> Run:
        """All of the draws, constrained, with notes on how they were drawn."""
        chain, run = self._chain, self._driver.results()
        z, density, values = run["z"].stored, chain.density, dict[str, Tensor]()
        if z.numel() > _VALUES_AT_ONCE:  # this copy is the peak of the run's memory
            _memory.trim()
        for first in range(0, z.shape[1], self._at_once):
            part = z[:, first : first + self._at_once]
            x = chain.positions(part.flatten(0, 1))
            for name, rows in density.space.constrain(x, density.is_wide)[0].items():
                if name not in values:
                    values[name] = rows.new_empty(*z.shape[:2], *rows.shape[1:])
                values[name][:, first : first + self._at_once] = rows.unflatten(0, part.shape[:2])
        run = run.with_marginals(density.space.init, _marginals(values))
        run.gradient_evaluations, run.notes = chain.progress.calls * len(z), self._notes(run)
        run.path = chain.gradient.path
        return run

    def reported(self, run: Run, seed: int) -> Run:
        """The run with the model's own variables, if the potential is a `Generative`."""
        density = self._chain.density
        if not isinstance(model := density.potential, Generative):
            return run
        values = {name: run[name].draws for name in run}
        source = Source(model, dict(values), seed)
        if not (model.names and set(model.names) <= set(values)):
            with seeded(seed):
                values |= each_draw(
                    _precision.as_caller(model.derived), values, "the derived sites"
                )
        for name, angle in density.space.maps.items():
            if isinstance(angle, Angle) and angle.is_periodic:
                values[name] = angle.about_their_mean(values[name].flatten(0, 1)).view_as(
                    values[name]
                )
        values = {name: values[name] for name in model.names or values}
        params = {name: density.space.init.get(name, x[0, 0]) for name, x in values.items()}
        run = run.with_marginals(params, _marginals(values))
        run._source = source
        return run

    def _notes(self, run: Run) -> list[str]:
        progress, density = self._chain.progress, self._chain.density
        chains, draws = run.stats["n_steps"].shape
        kind = "Metropolis-adjusted MCLMC" if self._chain.is_isokinetic else "HMC"
        notes = [
            f"{chains} chains of {kind} took {progress.steps - draws} steps of warm-up, and then "
            f"{draws} of {run.stats['n_steps'].float().mean():.1f} gradients each."
        ]
        if progress.restarts:
            notes.append(
                f"In the warm-up, {progress.restarts} of the chains were stranded in a region of "
                "negligible probability, and were restarted near other chains."
            )
        gradient = self._chain.gradient
        notes.append(_PATHS[gradient.path].format(gradient.reason))
        if density.is_wide:
            notes.append("float32 was too coarse, so the potential was given float64.")
        if isinstance(density.potential, Generative):
            notes += density.potential.notes
        return notes


def _marginals(values: dict[str, Tensor]) -> dict[str, Marginal]:
    return {
        name: Marginal(x.shape[2:], x.reshape(*x.shape[:2], x.shape[2:].numel()))
        for name, x in values.items()
    }
