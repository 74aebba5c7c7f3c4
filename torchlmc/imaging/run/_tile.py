"""Sampling one tile of a calibrated problem."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from ...inference import Checkpoint
from ..calibration import default_warmup
from ..chains import QUIET, ColourChain, ImageChain, Kinetic, recovering
from ..estimation import colour_experts
from ..forward import Window
from ..model import Model, Trait
from ..problem import BLOCKS, Problem, Tile
from ._memory import require_memory
from ._psf_error import widen
from ._running import Sampled
from ._sums import RegionSums
from ._tile_run import AdaptiveRun, TileContext, TileRun

SCENE_ARRAYS, DATA_ARRAYS = (
    ("mean", "std", "lower", "upper"),
    ("observation", "residual", "blurred"),
)

TileResult = dict[str, Any]  # in types that a checkpoint holds


class Policy(NamedTuple):
    """The settings of `restore` for run length and memory, with the memory in bytes.

    Attributes:
        is_legacy: Whether to keep the step and the warm-up of checkpoints before format 4, which
            must go on as they began.
    """

    draws: int | None
    precision: float
    chains: int
    seed: int
    memory: float
    keep: int = 0
    is_legacy: bool = False


def sample_tile(
    problems: Sequence[Problem],
    tile: Tile,
    policy: Policy,
    sums: Sequence[RegionSums | None],
    file: Checkpoint | None,
    on_steps: Any,
) -> list[TileResult]:
    """The statistics and the checks of a tile's core, in one image or in colours together.

    `on_steps` is as for `TileContext`.
    """
    pairs = list(zip(problems, sums, strict=True))
    if any(one.is_blank or one.term.read(tile.window).isnan().all() for one in problems):
        if len(pairs) == 1:
            return [_unsampled(problems[0], tile, sums[0], policy.keep)]
        return [sample_tile([p], tile, policy, [own], None, on_steps)[0] for p, own in pairs]
    is_tiled = tile.core != problems[0].term.read.whole
    origin = tuple(part.start for part in tile.window) if is_tiled else ()
    contexts = [TileContext(one.term, origin, own, on_steps, policy.keep) for one, own in pairs]

    def work(model: Model) -> list[TileResult]:
        models = [model, *(other.model(tile.window) for other in problems[1:])]
        run = _run(problems[0], models, policy, contexts)
        found = [run.sample(file, **QUIET), *(other.results() for other in run.others)]
        parts = zip(problems, (run, *run.others), found, strict=True)
        return [_result(problem, tile, own, sampled) for problem, own, sampled in parts]

    return recovering(lambda: problems[0].model(tile.window), work, file)[0]


def _result(problem: Problem, tile: Tile, run: TileRun, sampled: Sampled) -> TileResult:
    term, model, sums, warmup = problem.term, run.model, run.regions, run.warmup
    is_tiled = tile.core != term.read.whole
    units, shifts = model.likelihood, term.forward.shifts(sampled.arrays["mean"])
    if len(shifts):
        widen(sampled, shifts, units.offset + units.unit * model.coordinates.lowest)
    image, corner = term.read.name, tuple(part.start for part in tile.core)
    numbers = sampled.findings.numbers() | {"image": image, "dims": model.observation.dims}
    numbers["noise"] = repr(term.noise)
    numbers |= {"is_encoded": True} if Trait.ENCODED in model.traits else {}
    numbers["name"] = ", ".join(filter(None, (image, f"the tile at {corner}" if is_tiled else "")))
    numbers |= {"sigma": term.sigma, "tau": sampled.tau, "draws": sampled.draws, "warmup": warmup}
    numbers |= {} if problem.form is None else {"prior": repr(model.prior)}
    numbers |= {"is_together": True} if run.chain.models[1:] else {}
    numbers |= {"is_correlated": True} if term.spectrum else {}
    numbers |= {"step_shortening": model.steps.shortening} if model.steps.shortening < 1 else {}
    if (places := sampled.findings.places()) and Trait.PICTURE in model.traits:
        numbers |= {"places": places, "index": [*map(int, term.read.index)]}
    inner = tile.inner if is_tiled else (slice(None),) * 2
    within: Any = (..., *inner)
    names = set(sampled.arrays) - {"traces"}
    arrays = {name: sampled.arrays[name][within].cpu().contiguous() for name in names}
    checks = sampled.findings.judgements()
    numbers["trusted"] = all(check.passed for check in checks)
    return {
        "arrays": arrays | {"traces": sampled.arrays["traces"].cpu()},
        "block_std": {n: std[coarse(inner, n)].cpu() for n, std in sampled.block_std.items()},
        "numbers": numbers,
        "checks": [[name, bool(passed), text] for name, passed, text in checks],
        "regions": sums and sums.results(units.offset, units.unit, shifts, sampled.arrays),
    }


def _run(
    problem: Problem, models: list[Model], policy: Policy, contexts: list[TileContext]
) -> TileRun:
    remedy = (
        "" if problem.term.forward.halo() is None else "lower memory (--memory), for more tiles"
    )
    require_memory(models[0].observation, policy.chains * len(models), Kinetic.name, False, remedy)
    for model, context in zip(models, contexts, strict=True):
        if not policy.is_legacy:
            model.steps.lengthen(model.likelihood.steady_curvature)
        if context.regions is not None:
            context.regions.restart()
    if models[1:] and problem.palette and (experts := colour_experts(problem.prior)):
        chain: ImageChain = ColourChain(
            models, experts, problem.palette, policy.chains, policy.seed
        )
    else:
        chain = ImageChain(models[0], None, policy.chains, policy.seed)
    # A warm-up that estimates the prior's scale affects the model, so it is never shortened.
    is_whole = chain.calibrating and not policy.is_legacy
    warmup = default_warmup(chain, None if is_whole else policy.draws)
    run = (
        TileRun(chain, policy.draws, warmup, contexts[0])
        if policy.draws
        else AdaptiveRun(chain, policy.precision, contexts[0], not policy.is_legacy)
    )
    run.others = [run.for_channel(n, context) for n, context in enumerate(contexts) if n]
    return run


def coarse(window: Window, side: int) -> Window:
    """The same window, in the coordinates of the block means."""
    ends = ((part.start, part.stop) for part in window[-2:])
    return (*window[:-2], *(slice(a and a // side, b and b // side) for a, b in ends))


def _unsampled(problem: Problem, tile: Tile, sums: RegionSums | None, keep: int) -> TileResult:
    """The result of a constant tile, or NaN for an unobserved one. Neither has error bars."""
    level = problem.scene.background if problem.is_blank else math.nan
    flat = torch.full_like(problem.term.read(tile.window), level)
    core, std = flat[tile.inner], 0 * flat[tile.inner]
    arrays = dict.fromkeys(("mean", "lower", "upper", "observation", "blurred"), core)
    arrays["doubts"] = torch.ones_like(core, dtype=torch.bool)
    arrays |= {"draws": core.expand(keep, *core.shape)} if keep else {}
    whole = {side: [n // side * side for n in std.shape[-2:]] for side in BLOCKS}
    return {
        "arrays": arrays | {"std": std, "residual": torch.zeros_like(core)},
        "block_std": {n: std[..., :a:n, :b:n] for n, (a, b) in whole.items() if a and b},
        "numbers": {},
        "regions": sums and sums.of_known(flat),
    }
