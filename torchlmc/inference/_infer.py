"""`infer`: sample any model, with nothing to choose."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from .. import _checks, _distributed, _precision
from .._errors import ConvergenceWarning, DivergenceError
from . import checks
from ._draws import Draws
from ._run import Run
from ._stopping import LEAST_DRAWS, Stopping, require_memory
from .adaptation import SelfTuning
from .models import FREE, Density, Gradient, Miscompiled
from .running import Checkpoint, Driver, Recorder

# The initial checks and the dispersal of the chains may use most of this budget.
_LEAST_BUDGET = 100
_IN_WARMUP = "in the warm-up, so its draws are not of the target"
_IMPROPER = "check that exp(-U) has a finite integral, and give every parameter a proper prior"
_REMEDIES = checks.Remedies(
    slow=(
        "the run would not have reached its goal within {limit}. Rule out mirror images "
        f"(symmetric modes, such as those of a neural network), and {_IMPROPER}; or ask for a "
        "smaller ess"
    ),
    stuck="check that U is smooth, and that its gradient is right",
    modes=(
        "use torchlmc.smc, which estimates the mass of each mode, or rule out mirror "
        "images (symmetric modes) with a constraint"
    ),
    stranded="give an init that is nearer the main mode",
    divergent=f"give the scale parameters a prior that keeps them away from 0; and {_IMPROPER}",
    infinite=_IMPROPER,
    wall="declare that bound in constraints, or write the model in terms that cannot cross it",
)


class _Cut(NamedTuple):
    """Why a run ended before its goal."""

    cause: str
    remedy: str
    has_draws: bool


@_precision.full()
def infer(
    potential: Callable[..., Tensor],
    init: Mapping[str, Any],
    *,
    constraints: Mapping[str, Any] | None = None,
    batched: bool = False,
    ess: int = 1000,
    chains: int | None = None,
    seed: int = 0,
    compile: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    max_gradients: int | None = None,
) -> Run:
    """Sample exp(-U) until every bulk and tail ESS reaches `ess` and R-hat is good.

    It runs `HMC` on many chains, and tunes the step, the path length and the metric. A run that is
    too slow to reach its goal ends early. A `ConvergenceWarning`, which is in the result's
    `warnings` too, names the cause and the remedy of anything that is wrong. A potential that is
    random, has a broken gradient or has the wrong sign is refused before the run. After the
    warm-up, Ctrl-C returns the draws so far with a warning, unless they are saved in a checkpoint.

    Args:
        potential: Called with the names of `init` as keywords, it returns U: minus the log of the
            density of the constrained values, up to a constant.
        init: A start for one chain. The others are scattered about it.
        constraints: From names to `torch.distributions.constraints`, or to a `Transform` from the
            real numbers. The Jacobians are added for you, and draws come back constrained.
        batched: The potential takes a leading axis of chains, and returns a value for each.
            Otherwise it is vectorised by `torch.vmap`, or called in a loop where that fails.
        ess: The effective sample size that every value must reach.
        chains: The number of chains on each rank. `None` chooses up to 128, by the potential's
            size.
        seed: Under a process group each rank adds its rank to the seed, and gets the chains of all
            ranks.
        compile: `None` replays a recording of the potential's operations, and compiles that once
            the run is long enough to pay for it. `True` compiles at once, or warns why it cannot.
            `False` calls the potential itself every time, as for a debugger. A replayed or compiled
            potential is checked against the original during the run. If they differ, the run starts
            again eagerly.
        checkpoint: A file, as for `sample`.
        progress: Show a progress bar.
        max_gradients: A budget, in gradients of all chains at once, of at least 100. When it is
            spent, the draws so far come back with a warning. The run may exceed the budget while it
            finds which chain made the potential raise. `None` allows 250,000 for each 1,000 of
            `ess`.

    Returns:
        A `Run`, with the draws of each name as (chain, draw, ...).

    Raises:
        ValueError: The potential is random, has a broken gradient or has the wrong sign, or `init`
            does not meet its constraint.
        DivergenceError: U is not finite near `init`, or the chains diverge to infinity.
        CheckpointError: The file is damaged, or belongs to another run.

    Example:
        >>> import torch, torchlmc
        >>> limits = {"rate": torch.distributions.constraints.positive}
        >>> def potential(rate):  # of Gamma(3, 1)
        ...     return rate - 2 * rate.log()
        >>> run = torchlmc.infer(potential, {"rate": 1.0}, constraints=limits, progress=False)
        >>> print(f"{run['rate'].mean:.0f}", run.warnings)
        3 []
    """
    ranks, ess = _distributed.world_size(), _checks.count("ess", ess)
    seed = _checks.count("seed", seed, minimum=0) + _distributed.rank()
    if max_gradients is not None:
        max_gradients = _checks.count("max_gradients", max_gradients, minimum=_LEAST_BUDGET)
        if ranks > 1:
            raise ValueError(f"max_gradients cannot stop {ranks} ranks together; lower ess instead")
    if checkpoint is not None and constraints:
        constraints = _as_saved(constraints, Checkpoint(checkpoint, {}, 0.0))
    density = Density(potential, init, constraints, bool(batched))
    chains = (
        density.usual_chains(ess / ranks) if chains is None else _checks.count("chains", chains)
    )
    require_memory(density, chains, ess / ranks)
    checks.check_potential(density, chains)
    file = None
    if checkpoint is not None:
        shapes = {name: f"{x.dtype}{list(x.shape)}" for name, x in density.space.init.items()}
        settings = {"parameters": shapes, "ess": ess, "chains": chains, "seed": seed}
        settings["constraints"] = {name: repr(c) for name, c in (constraints or {}).items()}
        file = Checkpoint(checkpoint, settings, 30.0)
    chain = SelfTuning(density, chains, seed, Gradient(density, compile), checks.Stranded)
    chain.budget = max_gradients or math.inf
    try:
        draws, stopping, cut = _drive(chain, ess, file, progress, max_gradients)
    except Miscompiled as fault:
        chain = _started_over(chain, str(fault), seed, file)
        draws, stopping, cut = _drive(chain, ess, file, progress, max_gradients)
    run = stopping.latest_run()
    matrices = [name for name, limit in (constraints or {}).items() if _event_dim(limit) > 1]
    run.warnings = _judged(run, stopping, cut, ess, density.eps, matrices)
    if chain.spare > len(density.space.maps):
        run.warnings += checks.wells_at_bounds(density, chain.here()[0])
    run = draws.reported(run, seed - _distributed.rank())
    if run.warnings:
        warnings.warn(" ".join(run.warnings), ConvergenceWarning, stacklevel=3)
    return run


def _drive(
    chain: SelfTuning, ess: int, file: Checkpoint | None, progress: bool, max_gradients: int | None
) -> tuple[Draws, Stopping, _Cut | None]:
    """Run the chains to their goal, resuming from any checkpoint. It may raise `Miscompiled`."""
    recorders = {"z": Recorder(chain.states()[0], LEAST_DRAWS, keep=True)}
    driver = Driver(
        chain, {"z": chain.params[0]}, recorders, chain.round_length(), advice=_IMPROPER
    )
    draws = Draws(driver, chain)
    stopping, cut = Stopping(driver, chain, draws, ess), None
    driver.progress, driver.extend = progress, stopping.next_length
    driver.stage = lambda: chain.progress.stage
    driver.dot = lambda a, b: float(a.flatten() @ b.flatten())
    driver.is_spent = lambda: chain.spare <= 0
    if file is not None:
        _resume(driver, file, chain)
    if driver.done == driver.draws:  # finished, but other ranks may not be
        driver.draws += stopping.next_length()
    elif not driver.done:
        stopping.look_ahead(driver.draws)
    try:
        if driver.done < driver.draws:
            driver.run()
        if driver.is_spent() and not stopping.is_finished:
            cause = f"The run spent its max_gradients of {max_gradients}"
            cut = _Cut(cause, "raise max_gradients", stopping.has_draws)
    except KeyboardInterrupt:
        if file is not None or _distributed.world_size() > 1 or not stopping.has_draws:
            raise
        cut = _Cut("The run was interrupted", "let it run on", True)
    except DivergenceError as error:
        chain.audit()  # The fault may be ours, and not the model's.
        raise DivergenceError(str(error), error.step) from None  # its draws are in no user's terms
    if cut is not None:
        chain.audit()
    return draws, stopping, cut


def _started_over(chain: SelfTuning, fault: str, seed: int, file: Checkpoint | None) -> SelfTuning:
    """Restart on the eager potential. Audits are only spot checks, so no past step is trusted."""
    warnings.warn(
        f"{fault}. The draws so far are dropped, and the run starts again eagerly. If the "
        "potential does not change as it runs, please report this",
        stacklevel=4,
    )
    if file is not None:
        file.path.unlink(missing_ok=True)
    density, spent = chain.density, chain.progress.calls
    gradient = Gradient(density, False, f"{fault}, and the draws until then were dropped")
    fresh = SelfTuning(density, len(chain.params[0]), seed, gradient, checks.Stranded)
    fresh.budget = max(chain.budget - spent, density.calls + _LEAST_BUDGET)
    return fresh


def _event_dim(limit: Any) -> int:
    return limit.event_dim if isinstance(limit, Constraint) else 0


def _as_saved(limits: Mapping[str, Any], file: Checkpoint) -> dict[str, Any]:
    """The constraints to resume with: a site saved under its plain support keeps that support."""
    saved = file.saved_settings().get("constraints", {}) if file.path.exists() else {}
    return {
        name: c.support if hasattr(c, "support") and saved.get(name) == repr(c.support) else c
        for name, c in limits.items()
    }


def _resume(driver: Driver, file: Checkpoint, chain: SelfTuning) -> None:
    density, other = chain.density, "a different potential or different data"

    def agrees(extras: dict[str, Any]) -> bool:
        now, then = _fingerprint(density, extras["start"].to(start)), extras["values"]
        tolerance = 1000 * density.eps
        return bool(
            (now - then).abs().le(tolerance * then.abs() + tolerance * then[1:].norm()).all()
        )

    extras = {"start": (start := density.space.start), "values": _fingerprint(density, start)}
    _allow_for_renaming(file)
    driver.resume(file, extras, agrees, other)
    if not chain.has_its_saved_potential():
        raise file.refusal(f"was made with {other}")


def _allow_for_renaming(file: Checkpoint) -> None:
    """A sparse Pyro site was once saved under its own name. Its coordinates are the same."""
    saved = file.saved_settings() if file.path.exists() else {}
    then, now = list(saved.get("parameters", ())), list(file.settings["parameters"])
    if (
        len(then) == len(now)
        and then != now
        and all(new in (old, FREE.format(old)) for old, new in zip(then, now, strict=True))
    ):
        file.settings |= {key: saved[key] for key in ("parameters", "constraints")}


def _fingerprint(density: Density, x: Tensor) -> Tensor:
    """U and its gradient. At a start of zeros, U alone is often the same for any data."""
    value, grad = density(x[None])
    return torch.cat((value, grad[0])).cpu().nan_to_num(0.0, 0.0, 0.0)


def _judged(
    run: Run, stopping: Stopping, cut: _Cut | None, ess: int, eps: float, matrices: list[str]
) -> list[str]:
    """A run's warnings. `matrices` are the parameters that have a matrix constraint."""
    if cut is None:
        remedies = _REMEDIES._replace(slow=_REMEDIES.slow.format(limit=stopping.limit))
        found = list(checks.spike(run, remedies))
        found = found or checks.complaints(run, remedies, lambda: None, stopping.worst, ess)
    else:
        remedies, least = _REMEDIES._replace(slow=cut.remedy), min(ess, checks.MIN_ESS)
        when = "before it reached its ess" if cut.has_draws else _IN_WARMUP
        found = [f"{cut.cause} {when}: {cut.remedy}."]
        found += checks.complaints(run, remedies, lambda: None, None, least)
    size = float(run.stats["lp"][:, -1].abs().median())
    return [*found, *checks.rounding(run, size, eps, matrices), *checks.autocast(found)]
