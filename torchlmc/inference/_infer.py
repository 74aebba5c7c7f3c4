"""`infer`: sample any model, with nothing to choose."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from .. import _checks, _distributed, _memory
from .._errors import ConvergenceWarning, DivergenceError
from . import checks
from ._run import Marginal, Run
from .adaptation import SAMPLING, TUNING, SelfTuning
from .models import Density
from .running import Checkpoint, Driver, Recorder, extension, pool

_LEAST_DRAWS, _MOST_DRAWS, _MOST_VALUES = 48, 10_000, 2**27
_LEAST_BUDGET = 100  # the checks and the scattering of the starts may take most of this
_TRIAL_DRAWS = 400  # before a run that would not reach its goal within the cap is given up
_POOR_EFFICIENCY, _MOST_RETUNINGS = 0.08, 3
_IMPROPER = "check that exp(-U) has a finite integral, and give every parameter a proper prior"
_REMEDIES = checks.Remedies(
    slow=(
        "the run would not have reached its goal within its cap. Reparameterise a hierarchy in "
        f"its non-centred form, {_IMPROPER}; or ask for a smaller ess"
    ),
    stuck="check that U is smooth, and that its gradient is right",
    modes="use torchlmc.smc, which weighs them, or rule out mirror images by a constraint",
    stranded="give an init that is nearer the main mode",
    divergent=f"give its scales a prior that keeps them from 0; and {_IMPROPER}",
    infinite=_IMPROPER,
    wall="declare the bound in constraints",
)


def infer(
    potential: Callable[..., Tensor],
    init: Mapping[str, Any],
    *,
    constraints: Mapping[str, Any] | None = None,
    batched: bool = False,
    ess: int = 1000,
    chains: int | None = None,
    seed: int = 0,
    compile: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    max_gradients: int | None = None,
) -> Run:
    """Sample exp(-U) until every bulk and tail ESS reaches `ess` and R-hat is good.

    It runs `HMC` on many chains, and tunes the step, the path length and the metric. A run that
    would need over 10,000 draws a chain ends early. A `ConvergenceWarning`, which is in the
    result's `warnings` too, names the cause and the remedy of anything that is wrong. A potential
    that is random, has a broken gradient or has the wrong sign is refused before the run. After the
    warm-up, Ctrl-C returns the draws so far with a warning, unless a checkpoint keeps them.

    Args:
        potential: Called with the names of `init` as keywords, it returns U: minus the log of the
            density of the constrained values, up to a constant.
        init: A start for one chain. The others are scattered about it.
        constraints: From names to `torch.distributions.constraints`, or to a `Transform` from the
            real numbers. The Jacobians are added for you, and draws come back constrained.
        batched: The potential takes a leading axis of chains, and returns a value for each.
            Otherwise it is vectorised by `torch.vmap`, or called in a loop where that fails.
        ess: The effective draws wanted of every value.
        chains: On each rank. `None` chooses up to 128, by the potential's size.
        seed: Under a process group each rank adds its number, and gets the chains of all.
        compile: Compile the potential and its gradient. A second call reuses the program.
        checkpoint: A file, as for `sample`.
        progress: Show a progress bar.
        max_gradients: A budget, in gradients of all chains at once, of at least 100. When it is
            spent, the draws so far come back with a warning. Finding which chain made the
            potential raise may overdraw it.
    """
    ranks, ess = _distributed.world_size(), _checks.count("ess", ess)
    seed = _checks.count("seed", seed, minimum=0) + _distributed.rank()
    if max_gradients is not None:
        max_gradients = _checks.count("max_gradients", max_gradients, minimum=_LEAST_BUDGET)
        if ranks > 1:
            raise ValueError(f"max_gradients cannot stop {ranks} ranks together; lower ess instead")
    density = Density(potential, init, constraints, bool(batched))
    chains = (
        density.usual_chains(ess / ranks) if chains is None else _checks.count("chains", chains)
    )
    checks.check_potential(density, chains)
    compile = compile and not density.loop_reason
    chain = SelfTuning(density, chains, seed, compile, checks.Stranded)
    chain.budget = max_gradients or math.inf
    recorders = {"z": Recorder(chain.states()[0], _LEAST_DRAWS, keep=True)}
    driver = Driver(
        chain, {"z": chain.params[0]}, recorders, chain.round_length(), advice=_IMPROPER
    )
    rounds = _Rounds(driver, chain, ess)
    driver.progress, driver.extend = progress, rounds.next_length
    driver.stage = lambda: chain.progress.stage
    driver.is_spent = lambda: chain.spare <= 0
    if checkpoint is not None:
        shapes = {name: f"{x.dtype}{list(x.shape)}" for name, x in density.space.init.items()}
        settings = {"parameters": shapes, "ess": ess, "chains": chains, "seed": seed}
        settings["constraints"] = {name: repr(c) for name, c in (constraints or {}).items()}
        _resume(driver, Checkpoint(checkpoint, settings, 30.0), chain)
        if driver.done == driver.draws:  # finished, but other ranks may not be
            driver.draws += rounds.next_length()
    try:
        if driver.done < driver.draws:
            driver.run()
        if driver.is_spent() and not rounds.is_finished:
            rounds.cut_short(f"The run spent its max_gradients of {max_gradients}", "raise it")
    except KeyboardInterrupt:
        if checkpoint is not None or ranks > 1 or not rounds.has_draws:
            raise
        rounds.cut_short("The run was interrupted", "let it run on")
    except DivergenceError as error:
        raise DivergenceError(str(error), error.step) from None  # its draws are in no user's terms
    run = rounds.judged(
        [name for name, limit in (constraints or {}).items() if _event_dim(limit) > 1]
    )
    if run.warnings:
        warnings.warn(" ".join(run.warnings), ConvergenceWarning, stacklevel=2)
    return run


def _event_dim(limit: Any) -> int:
    return limit.event_dim if isinstance(limit, Constraint) else 0


def _resume(driver: Driver, file: Checkpoint, chain: SelfTuning) -> None:
    density, other = chain.density, "a different potential or different data"

    def agrees(extras: dict[str, Any]) -> bool:
        now, then = _fingerprint(density, extras["start"].to(start)), extras["values"]
        tolerance = 1000 * density.eps
        return bool(
            (now - then).abs().le(tolerance * then.abs() + tolerance * then[1:].norm()).all()
        )

    extras = {"start": (start := density.space.start), "values": _fingerprint(density, start)}
    driver.resume(file, extras, agrees, other)
    if not chain.has_its_saved_potential():
        raise file.refusal(f"was made with {other}")


def _fingerprint(density: Density, x: Tensor) -> Tensor:
    """U and its gradient. At a start of zeros, U alone is often the same for any data."""
    value, grad = density(x[None])
    return torch.cat((value, grad[0])).cpu().nan_to_num(0.0, 0.0, 0.0)


def _marginals(values: dict[str, Tensor], shape: torch.Size) -> dict[str, Marginal]:
    return {n: Marginal(x.shape[1:], x.reshape(*shape, x[0].numel())) for n, x in values.items()}


class _Rounds:
    """Decides, after each round, whether to tune, to draw more or to stop."""

    def __init__(self, driver: Driver, chain: SelfTuning, ess: int) -> None:
        self.driver, self.chain, self.ess = driver, chain, ess
        self._values = chain.params[0].numel()
        self._most = min(max(_MOST_VALUES // self._values, _TRIAL_DRAWS), _MOST_DRAWS)
        self.is_finished = self._is_deciding = False
        self._run: Any = None  # as of the last round of sampling
        self._worst: Any = None
        self._cut: list[str] = []
        self._remedies = _REMEDIES

    def next_length(self) -> int:
        """The steps of the next round, or 0 at the end."""
        self._is_deciding = True
        length = self._decided_length()
        self._is_deciding, self.is_finished = False, not length
        return length

    @property
    def _is_sampling(self) -> bool:
        """Between rounds the coordinates change, and the recorder's draws mean nothing."""
        has_some = self.driver.recorders["z"].count > 0
        return self.chain.progress.stage == SAMPLING and has_some and not self._is_deciding

    @property
    def has_draws(self) -> bool:
        """Whether there are any from after the warm-up."""
        return self._is_sampling or self._run is not None

    def cut_short(self, cause: str, remedy: str) -> None:
        """Make do with the draws so far."""
        when = "before it reached its ess"
        if not self.has_draws:
            when = "in the warm-up, so its draws are not of the target"
        if self._is_sampling or self._run is None:
            self._run = self._own_run()
        self._worst, self._cut = None, [f"{cause} {when}: {remedy}."]
        self._remedies = _REMEDIES._replace(slow=remedy)
        self.ess = min(self.ess, checks.MIN_ESS)

    def _decided_length(self) -> int:
        chain, ranks = self.chain, _distributed.world_size()
        if chain.progress.stage != SAMPLING:
            # No tuning carries a chain between distant modes, so say that soon.
            is_futile = chain.progress.stage == TUNING and self._is_in_distant_modes()
            chain.end_round()
            chain.progress.stage = SAMPLING if is_futile else chain.progress.stage
            return self._begin()
        self._run = run = self._own_run()
        count = run.stats["lp"].shape[1]
        is_too_bold = checks.divergent_share(run) > checks.MOST_DIVERGENT / 2
        is_too_bold |= bool(run.stats["acceptance_rate"].mean(1).min() < 0.25)
        may_retune = not chain.progress.has_met_ranks
        # Tuning again throws the draws away, which pays only if as many can be drawn anew.
        can_pay = chain.spare > chain.progress.calls
        if ranks == 1 and any(checks.spike(run, _REMEDIES)):
            self._worst = None
            return 0
        if is_too_bold and chain.can_be_more_cautious and may_retune and can_pay:
            chain.retune(is_too_bold=True)
            return self._begin()
        self._worst = checks.worst_entries(run, is_thorough=True)
        if self._is_in_distant_modes() and any(map(checks.lies_in_modes, self._worst)):
            return 0
        more = self._more(count, self.ess / ranks) if may_retune else 0
        efficiency = min((w.ess for w in self._worst), default=0) / run.stats["lp"].numel()
        is_poor = efficiency < _POOR_EFFICIENCY and not any(map(checks.lies_in_modes, self._worst))
        if more and is_poor and chain.progress.retunings < _MOST_RETUNINGS and can_pay:
            chain.retune(is_too_bold=False)
            return self._begin()
        if more or ranks == 1:
            return more
        chain.progress.has_met_ranks = True
        while len(set(counts := _distributed.from_all(count))) > 1:
            if count < max(counts):
                return max(counts) - count
        self._run = pool(run)
        self._worst = checks.worst_entries(self._run, is_thorough=True)
        return self._more(count, self.ess)

    def _is_in_distant_modes(self) -> bool:
        z = self.driver.recorders["z"].marginal().stored
        x = self.chain.positions(z.flatten(0, 1)).view(z.shape)
        return _distributed.world_size() == 1 and checks.are_far_apart(x)

    def _begin(self) -> int:
        self.driver.restart()
        if self.chain.progress.stage != SAMPLING:
            return self.chain.round_length()
        chains = len(self.chain.params[0]) * _distributed.world_size()
        expected = self.ess / (chains * max(self.chain.progress.efficiency, 0.25))
        return min(max(math.ceil(expected), _LEAST_DRAWS), _TRIAL_DRAWS)

    def _more(self, count: int, ess: float) -> int:
        shortfall = max((entry.shortfall(ess) for entry in self._worst), default=0.0)
        if shortfall <= 1 or (count >= _TRIAL_DRAWS and count * shortfall > 1.5 * self._most):
            return 0
        more = extension(count, 1.15 * shortfall, self._most - count)
        _memory.require(32 * more * self._values, "keeping more draws", "ask for a smaller ess")
        return more

    def _own_run(self) -> Run:
        chain, run = self.chain, self.driver.results()
        z, density, progress = run["z"].stored, chain.density, chain.progress
        values = density.space.constrain(chain.positions(z.flatten(0, 1)), density.is_wide)[0]
        run = run.with_marginals(density.space.init, _marginals(values, z.shape[:2]))
        run.gradient_evaluations = progress.calls * len(z)
        run.notes = [
            f"{len(z)} chains of HMC took {progress.steps - z.shape[1]} steps of warm-up, and then "
            f"{z.shape[1]} of {run.stats['n_steps'].float().mean():.1f} gradients each."
        ]
        if progress.restarts:
            run.notes.append(
                f"{progress.restarts} chains were stranded in modes of negligible mass, and were "
                "restarted beside others in the warm-up."
            )
        if density.is_wide:
            run.notes.append("float32 was too coarse, so the potential was given float64.")
        if density.loop_reason:
            run.notes.append(
                "The potential was called for one chain at a time, uncompiled, which is slow; "
                f"batched=True avoids that. torch.vmap said: {density.loop_reason}"
            )
        return run

    def judged(self, matrices: list[str]) -> Run:
        """The finished run, with its warnings. `matrices` are those that have constraints."""
        run, density, remedies = self._run, self.chain.density, self._remedies
        found = list(checks.spike(run, remedies)) if self.is_finished else []
        found = found or checks.complaints(run, remedies, lambda: None, self._worst, self.ess)
        size = float(run.stats["lp"][:, -1].abs().median())
        run.warnings = [*self._cut, *found, *checks.rounding(run, size, density.eps, matrices)]
        own = {name: run[name].draws.flatten(0, 1) for name in run}
        if (values := density.reported(own)) is own:
            return run
        params = {name: density.space.init.get(name, x[0]) for name, x in values.items()}
        return run.with_marginals(params, _marginals(values, run.stats["lp"].shape))
