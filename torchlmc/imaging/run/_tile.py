"""Sampling one tile of a calibrated problem."""

import math
from typing import Any, NamedTuple

import torch

from ...inference import Checkpoint
from ..calibration import default_warmup
from ..chains import QUIET, ImageChain, Kinetic, recovering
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
    """How long and in how much memory to sample: as `restore` was asked, but in bytes.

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
    problem: Problem,
    tile: Tile,
    policy: Policy,
    sums: RegionSums | None = None,
    file: Checkpoint | None = None,
    on_steps: Any = lambda *_: None,
) -> TileResult:
    """The statistics and the checks of a tile's core. `on_steps` is as for `TileContext`."""
    term = problem.term
    if problem.is_blank or term.read(tile.window).isnan().all():
        return _unsampled(problem, tile, sums, policy.keep)
    is_tiled = tile.core != term.read.whole
    origin = tuple(part.start for part in tile.window) * is_tiled
    context = TileContext(term, origin, sums, on_steps, policy.keep)
    (sampled, warmup), model = recovering(
        lambda: problem.model(tile.window), lambda model: _run(model, policy, context, file), file
    )
    units, shifts = model.likelihood, term.forward.shifts(sampled.arrays["mean"])
    if len(shifts):
        widen(sampled, shifts, units.offset + units.unit * model.coordinates.lowest)
    image, corner = term.read.name, tuple(part.start for part in tile.core)
    numbers = sampled.findings.numbers() | {"image": image, "dims": model.observation.dims}
    numbers["noise"] = repr(term.noise)
    numbers |= {"is_encoded": True} if Trait.ENCODED in model.traits else {}
    numbers["name"] = ", ".join(filter(None, (image, f"the tile at {corner}" * is_tiled)))
    numbers |= {"sigma": term.sigma, "tau": sampled.tau, "draws": sampled.draws, "warmup": warmup}
    numbers |= {} if problem.form is None else {"prior": repr(model.prior)}
    numbers |= {"is_correlated": True} if term.spectrum else {}
    numbers |= {"step_shortening": model.steps.shortening} if model.steps.shortening < 1 else {}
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
    model: Model, policy: Policy, context: TileContext, file: Checkpoint | None
) -> tuple[Sampled, int]:
    """The results, and the length of the warm-up."""
    remedy = (
        "" if context.term.forward.halo() is None else "lower memory (--memory), for more tiles"
    )
    require_memory(model.observation, policy.chains, Kinetic.name, False, remedy)
    if not policy.is_legacy:
        model.steps.lengthen(model.likelihood.steady_curvature)
    chain = ImageChain(model, None, policy.chains, policy.seed)
    if context.regions is not None:
        context.regions.restart()
    # A warm-up that estimates the prior's scale is a part of the model, and is never cut short.
    is_whole = chain.calibrating and not policy.is_legacy
    warmup = default_warmup(chain, None if is_whole else policy.draws)
    run = (
        TileRun(chain, policy.draws, warmup, context)
        if policy.draws
        else AdaptiveRun(chain, policy.precision, context, not policy.is_legacy)
    )
    return run.sample(file, **QUIET), run.warmup


def coarse(window: Window, side: int) -> Window:
    """The same window of the means of blocks."""
    ends = ((part.start, part.stop) for part in window[-2:])
    return (*window[:-2], *(slice(a and a // side, b and b // side) for a, b in ends))


def _unsampled(problem: Problem, tile: Tile, sums: RegionSums | None, keep: int) -> TileResult:
    """A constant image as it is, or NaN where nothing was observed. Neither has error bars."""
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
