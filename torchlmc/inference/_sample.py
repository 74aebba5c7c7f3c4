"""`sample`: run a sampler on a potential."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _precision
from .._errors import ConvergenceWarning
from ..samplers import MCLMC, Metropolis, Sampler, count_chains
from . import checks, running
from ._run import Run
from .adaptation import MIN_WARMUP, Adaptation, EnergyTuner, check_adaptable
from .running import BoundPotential, Chain, Driver, Recorder, Tuner, first_value, named_params
from .sequential import Replicas


def sample(
    sampler: Sampler,
    potential: Callable[..., Tensor] | None,
    draws: int,
    *,
    warmup: int = 0,
    thin: int = 1,
    adapt: bool | str = False,
    replicas: int = 1,
    keep_draws: bool = True,
    compile: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    scheduler: Any = None,
    callback: Callable[[int], Any] | None = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    max_temperature: float = 1e5,
    checkpoint_every: float = 30.0,
    on_divergence: str = "raise",
    across_ranks: bool = True,
    track: Mapping[str, Callable[..., Any]] | None = None,
) -> Run:
    """Take `warmup + draws * thin` steps, and return the draws with their statistics.

    The parameters are left at the last state. A `ConvergenceWarning` says if the run cannot be
    trusted, and what to change.

    Args:
        sampler: Any torchlmc sampler. Its parameters hold the starting point.
        potential: `potential(*params)` is the smooth part of U, or `None` if there is none. A
            result of shape (C,) declares C chains along the first axis of every parameter. With
            `None`, a first axis that the sampler's data term lacks holds the chains.
        draws: How many states of each chain to record.
        warmup: Steps to take first, and discard.
        thin: Steps from one draw to the next.
        adapt: Tune lr and the preconditioner of a Metropolis sampler during warm-up, and leave them
            in the sampler. `"dense"` or `"diagonal"` chooses the form; `True` is dense up to 200
            values a chain. For `MCLMC`, it tunes each chain's lr.
        replicas: Above 1, run this many temperatures of each chain and swap states between them,
            to cross between modes. The ladder is tuned during warm-up.
        keep_draws: `False` streams the statistics in bounded memory; see `Marginal`.
        compile: Fuse several steps, potential included, with `torch.compile`. Where that fails,
            it warns and runs eagerly.
        checkpoint: A file to write at intervals, on Ctrl-C and at the end. The same call continues
            from it, and gives the draws of an uninterrupted run.
        progress: Show a progress bar.
        scheduler: Its `step()` is called after every step.
        callback: Called after every step with that step's number, from 1. It may change the
            parameters or the potential, as a Gibbs step does.
        quantiles: The levels to stream for a parameter that is too large to keep draws of.
        max_temperature: The highest temperature of a replica, relative to the target.
        checkpoint_every: The seconds between checkpoints.
        on_divergence: `"raise"` a `DivergenceError`, or `"continue"` with the other chains and
            report it in `Run.diverged_at`.
        across_ranks: Under a process group, every rank makes this call with its own seed, and each
            gets the chains of all ranks. `False` keeps the run to this rank.
        track: Functions to record at each draw, by name. Each takes the potential's arguments and
            gives a value for each chain, and `run[name]` is then like a parameter's marginal.

    Returns:
        A `Run`. Its `stats["lp"]` is -U at each draw, with the values of the sampler's proxes.

    Raises:
        DivergenceError: A chain stopped being finite.
        CheckpointError: The file is damaged, or belongs to another run.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(64, requires_grad=True)  # 64 chains of one value
        >>> sampler, plan = torchlmc.MALA([x], lr=0.1, seed=0), {"warmup": 100, "adapt": True}
        >>> run = torchlmc.sample(sampler, lambda x: x.exp() - 3 * x, 200, progress=False, **plan)
        >>> print(run[x].draws.shape, f"{run[x].draws.exp().mean():.0f}")
        torch.Size([64, 200]) 3
    """
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be a torchlmc sampler, not {type(sampler).__name__}")
    plan = {
        "draws": _checks.count("draws", draws),
        "warmup": _checks.count("warmup", warmup, minimum=0),
        "thin": _checks.count("thin", thin),
        "adapt": _checks.choice("adapt", adapt, (False, True, "dense", "diagonal")),
        "replicas": _checks.count("replicas", replicas),
        "keep_draws": bool(keep_draws),
        "compile": bool(compile),
        "quantiles": [
            _checks.positive("quantiles", _checks.fraction("quantiles", q)) for q in quantiles
        ],
        "max_temperature": _checks.positive("max_temperature", max_temperature),
        "on_divergence": _checks.choice("on_divergence", on_divergence, ("raise", "continue")),
        "scheduler": None if scheduler is None else type(scheduler).__name__,
    }
    track = _checked_track(track, sampler)
    plan |= {"track": list(track)} if track else {}
    if max_temperature <= 1:
        raise ValueError(f"max_temperature must be above 1, not {max_temperature}")
    if scheduler is not None and (adapt or replicas > 1):
        raise ValueError("adapt and replicas set the sampler's settings themselves; drop scheduler")
    if sampler.has_weights and not keep_draws:
        raise ValueError(f"{type(sampler).__name__}'s draws have weights; drop keep_draws=False")
    if adapt and isinstance(sampler, MCLMC):
        _checks.choice("adapt", adapt, (True,))
        _checks.count("warmup", warmup, minimum=MIN_WARMUP)
    elif adapt:
        check_adaptable(sampler, warmup)
    potential, callback = map(_precision.as_caller, (potential, callback))
    options = {"scheduler": scheduler, "callback": callback, "progress": progress, "track": track}
    with _precision.full() if _compares_values(sampler, plan) else _precision.no_autocast():
        run = _sampled(
            sampler, potential, plan, checkpoint, checkpoint_every, across_ranks, options
        )
    if run.warnings:
        warnings.warn(" ".join(run.warnings), ConvergenceWarning, stacklevel=2)
    return run


def _checked_track(track: Any, sampler: Sampler) -> dict[str, Callable[..., Any]]:
    track = {} if track is None else track
    if not isinstance(track, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in track.items()
    ):
        raise TypeError(f"track must be a dict of functions by name, not {track!r:.80}")
    if taken := track.keys() & {*named_params(sampler), running.LOG_DENSITY}:
        raise ValueError(f"the name {taken.pop()!r} in track is taken by a parameter; rename it")
    return {name: _precision.as_caller(function) for name, function in track.items()}


def _compares_values(sampler: Sampler, plan: dict[str, Any]) -> bool:
    """Whether differences of U are used (Metropolis, swaps, tuning), which TF32 would spoil."""
    return isinstance(sampler, Metropolis) or plan["replicas"] > 1 or bool(plan["adapt"])


def _sampled(
    sampler: Sampler,
    potential: Callable[..., Tensor] | None,
    plan: dict[str, Any],
    checkpoint: str | os.PathLike[str] | None,
    checkpoint_every: float,
    across_ranks: bool,
    options: dict[str, Any],
) -> Run:
    """The run that `plan` describes. The options are `track`, and the `Driver`'s."""
    checks.check_order(list(named_params(sampler)), potential)
    start = first_value(sampler, potential, must_be_finite=plan["on_divergence"] == "raise")
    slips = checks.warn_of_slips(sampler, potential, start)
    if across_ranks:
        shapes = [tuple(p.shape) for p in sampler.all_params()]
        running.check_ranks(sampler.noise.seed, (shapes, plan["draws"], plan["keep_draws"]))

    with contextlib.ExitStack() as cleanup:
        file = saved = None
        if checkpoint is not None:
            opened = running.opened(checkpoint, checkpoint_every, sampler, potential, start, plan)
            file, saved = cleanup.enter_context(opened)
            if potential is None:  # An earlier release took them all for one chain.
                start = start.new_zeros(file.extras["value"].shape)
        chains = count_chains(start, sampler.live_params())
        zeros = (lambda *_: start) if plan["replicas"] == 1 else None
        chain, tuners = _build_chain(sampler, potential or zeros, chains, plan, cleanup)
        chain.observer = running.Observer(sampler, options.pop("track"), chains, start)
        options["callback"] = _refreshing(options["callback"], chain)
        params = named_params(sampler)
        live = [name for name, p in params.items() if any(p is q for q in sampler.live_params())]
        states = dict(zip(live, chain.states(), strict=True))
        recorders = {
            name: Recorder(state, plan["draws"], plan["keep_draws"], plan["quantiles"])
            for name, state in (states | chain.observer.values).items()
        }
        driver = Driver(
            chain,
            params,
            recorders,
            plan["draws"],
            plan["warmup"],
            plan["thin"],
            tuners=tuners,
            compile=plan["compile"],
            checkpoint=file,
            tolerate_divergence=plan["on_divergence"] == "continue",
            advice=_advice(sampler),
            **options,
        )
        if saved is not None:
            driver.load_state_dict(saved)
        run = driver.run()
    run = running.pool(run) if across_ranks else run
    for name in run if "log_weight" in run.stats else ():
        logs = run.stats["log_weight"].to(run[name].stored)
        run[name].weights = logs.flatten().softmax(0).view_as(logs)
    run.warnings = slips + _complaints(run, sampler, potential, start, bool(plan["adapt"]))
    if _compares_values(sampler, plan):
        run.warnings += [*checks.autocast(run.warnings)]
    return run


def _refreshing(callback: Callable[[int], Any] | None, chain: Chain) -> Callable[[int], Any] | None:
    """A callback may change the potential, and a Metropolis sampler must not keep its old value."""
    sampler = chain.sampler
    if callback is None or not isinstance(sampler, Metropolis):
        return callback

    def refreshing(step: int) -> None:
        callback(step)
        with torch.no_grad():
            sampler.refresh_cache(chain.closure)

    return refreshing


def _complaints(
    run: Run, sampler: Sampler, potential: Any, start: Tensor, adapt: bool
) -> list[str]:
    is_exact, params = isinstance(sampler, Metropolis), sampler.all_params()
    tune = ", or pass adapt=True with a warm-up" if is_exact and not adapt else ""
    remedies = checks.Remedies(
        slow=f"run longer{tune}",
        stuck=f"lower lr{tune}" if is_exact else "lower lr, if the temperature is not 0",
        modes="raise replicas, to 10 say, or use smc",
        stranded="start them where the others are, or use infer, which does so",
        divergent="lower lr, without adapt",
        infinite="see diverged_at for the chains at fault",
        wall=("sample an unbounded transform of the parameter, as infer does with its constraints"),
    )

    @functools.cache
    def energies() -> Tensor | None:
        temperature = sampler.param_groups[0]["temperature"]
        if potential is None or isinstance(temperature, Tensor) or not temperature:
            return None
        with torch.random.fork_rng([]), torch.enable_grad():
            return potential(*params).detach() / temperature

    is_plain = not any(group.get("prox") for group in sampler.param_groups)
    tracked = run.with_marginals({}, {name: run[name] for name in run if name not in run.params})
    run = run.with_marginals(run.params, {name: run[name] for name in run if name in run.params})
    found = checks.complaints(run, remedies, energies if is_plain else lambda: None)
    if len(tracked) and not found:
        remedies = remedies._replace(infinite="check the functions in track")
        found = checks.complaints(tracked, remedies, lambda: None, may_stand_still=True)
    energy = energies() if is_exact else None
    size = 0.0 if energy is None else float(energy.abs().median())
    found += checks.rounding(run, size, torch.finfo(start.dtype).eps)
    if potential is not None and start.numel() == 1:
        found += checks.averaging(sampler, potential)
    return found


def _build_chain(
    sampler: Sampler,
    potential: Callable[..., Tensor] | None,
    chains: int | None,
    plan: dict[str, Any],
    cleanup: contextlib.ExitStack,
) -> tuple[Chain, list[Tuner]]:
    tuners: list[Tuner] = []
    if isinstance(sampler, Metropolis):  # a cache from another potential must not leak in or out
        sampler.forget_cache()
        cleanup.callback(sampler.forget_cache)
    if plan["replicas"] == 1:
        chain = Chain(sampler, BoundPotential(sampler, potential), chains)
    else:
        chain = Replicas(sampler, potential, chains, plan["replicas"], plan["max_temperature"])
        cleanup.callback(chain.hand_back)
        tuners.append(chain.ladder)
    if plan["adapt"] and isinstance(sampler, MCLMC):
        tuners.append(EnergyTuner(sampler))
    elif plan["adapt"]:
        adaptation = Adaptation(chain, plan["warmup"], plan["adapt"], plan["replicas"])
        cleanup.callback(adaptation.close)
        tuners.append(adaptation)
    return chain, tuners


def _advice(sampler: Sampler) -> str:
    lr = max(float(torch.as_tensor(group["lr"]).max()) for group in sampler.param_groups)
    if isinstance(sampler, Metropolis):
        return "check that exp(-U) has a finite integral"
    return f"lower lr (now {lr:g}), or use a Metropolis sampler such as MALA with adapt=True"
