"""Handing an image chain to the driver, and summing up what it drew."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from ... import _fast, _memory
from ..._errors import DivergenceError
from ...inference import Checkpoint, Driver, Recorder, Run, Tuner, mean_over_ranks, pool
from ..model import Model, Observation
from . import _measures
from ._chains import ImageChain
from ._cooling import Cooling
from ._methods import METHODS
from ._pooling import pooled_std, quantile_from_moments
from ._recording import LEVELS, ImageRecorder
from ._regions import RegionSums
from ._scale import ScaleTuner, default_warmup
from ._stopping import STRIDE, StoppingRule
from ._verdict import misfits

# Arrays the size of the scene, at the peak, beside those that each chain's sampler needs:
SHARED_ARRAYS = 17  # for the data and the results
TEMPORARY_ARRAYS = 12  # for each chain's plain torch forms, FFTs and costlier models

_SHORTENING, _SHORTEST = 0.6, 0.1  # factors on the step: at each divergence, and in all
# A kick is a standard normal times at most 2 in a stable chain, once it has forgotten its start.
_MOST_KICK, _RELAXATIONS = 30.0, 15

Callback = Callable[[int, Tensor], Any]
Result = TypeVar("Result")


def require_memory(seen: Observation, chains: int, sampler: str, is_simple: bool) -> None:
    """Refuse a run that would not fit. What a user's own modules allocate is not known."""
    per_chain = METHODS[sampler].arrays if sampler in METHODS else 0
    lean = seen.kernel is not None and seen.kernel.numel() <= 400
    if not (lean and is_simple and seen.y.is_cpu and _fast.enabled()):
        per_chain += TEMPORARY_ARRAYS
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", "1")) if seen.y.is_cpu else 1
    size = (SHARED_ARRAYS + chains * per_chain) * seen.shape.numel() * seen.y.itemsize * processes
    remedy = "crop the image" + (", or run fewer chains" if chains > 1 else "")
    _memory.require(size, f"an image of shape {tuple(seen.y.shape)}", remedy, seen.y.device)


@dataclass
class Sampled:
    """The statistics of one run's frame, in the units of y.

    Attributes:
        arrays: `mean`, `std`, `lower`, `upper`, `observation`, `residual` and `traces`.
        numbers: Those that the verdict reads.
    """

    arrays: dict[str, Tensor]
    block_std: dict[int, Tensor]
    numbers: dict[str, Any]
    tau: float
    draws: int


def recovering(model: Model, work: Callable[[], Result], file: Checkpoint | None = None) -> Result:
    """Do work with a chain of this model, and again with a shorter step whenever it diverges."""
    while True:
        try:
            return work()
        except DivergenceError:
            if model.steps.shortening * _SHORTENING < _SHORTEST:
                raise
        model.steps.shortening *= _SHORTENING
        if file is not None:
            file.path.unlink(missing_ok=True)


def _require_calm(chain: ImageChain) -> None:
    """A step that is a little too long may not diverge, but keep a few pixels ringing."""
    can_shorten = chain.model.steps.shortening * _SHORTENING >= _SHORTEST
    if can_shorten and chain.largest_kick() > _MOST_KICK:
        raise DivergenceError("the chain's step is unstable")


def _driver(
    chain: ImageChain, recorder: Recorder, draws: int, warmup: int, callback: Any, **options: Any
) -> Driver:
    """A driver that calls a scene diverged once it is far larger than the data."""
    model, likelihood = chain.model, chain.model.likelihood
    ends = (end for t in (likelihood.data, *chain.states()) for end in t.aminmax())
    limit = 1e4 * (max(abs(float(end)) for end in ends) + 1 + 1 / model.prior.rate(model.scale))

    def show(step: int) -> None:
        callback(step, likelihood.to_frame(chain.states()[0][0]))

    options.setdefault(
        "advice", "lower lr or leave it unset, and check sigma, tau and any operator's adjoint"
    )
    params, recorders = {"x": chain.params[0]}, {"x": recorder}
    return Driver(
        chain, params, recorders, draws, warmup, callback=callback and show, limit=limit, **options
    )


def last_scene(
    chain: ImageChain,
    steps: int,
    tuners: Sequence[Tuner],
    callback: Callback | None = None,
    **options: Any,
) -> Tensor:
    """The first chain's scene after so many steps, each but the last followed by the tuners."""
    recorder = Recorder(chain.states()[0], 1, keep=True)
    _driver(chain, recorder, 1, steps - 1, callback, tuners=tuners, **options).run()
    return chain.states()[0][0]


def calibrate(
    model: Model, start: Tensor | None, seed: int, draws: int | None = None, **options: Any
) -> None:
    """Estimate the model's scale in a warm-up of its own, if that is to be done."""
    if model.tunes_scale:
        chain = ImageChain(model, start, 1, seed)
        warmup = default_warmup(chain, draws)
        last_scene(chain, warmup + 1, [ScaleTuner(chain, warmup)], **options)


def run_chain(
    chain: ImageChain,
    draws: int | StoppingRule,
    warmup: int,
    *,
    file: Checkpoint | None = None,
    callback: Callback | None = None,
    regions: RegionSums | None = None,
    inspect: Callable[[Tensor], dict[str, Any]] | None = None,
    on_steps: Callable[[str, int, int], None] | None = None,
    is_watched: bool = False,
    **options: Any,
) -> Sampled:
    """Warm up, draw and sum up, pooling the ranks' chains. The chain is used up.

    Args:
        inspect: Gives more numbers for the verdict, from the last scene of the first chain.
        on_steps: Is told the stage, the steps just taken, and those likely to follow.
        is_watched: Raise `DivergenceError` for a chain that rings, too.
        options: For the `Driver`.
    """
    model, like = chain.model, chain.states()[0]
    rule, most = draws if isinstance(draws, StoppingRule) else None, None
    is_short = rule is not None and rule.is_short
    is_watched &= not isinstance(draws, int) or warmup + draws > _RELAXATIONS * chain.relaxation()
    tuners: list[Tuner] = [ScaleTuner(chain, warmup)] if chain.calibrating else []
    if isinstance(draws, StoppingRule):
        chain.stride, most = STRIDE, draws.most_draws(like[0].numel(), model.seen.dims)
        if is_short and not tuners:
            # The widest pixels decide the mean's error. Regions' sums are stiff, and need friction.
            tuners = [Cooling(chain, warmup, 1.0 if regions else model.prior.edge_friction)]
        draws, warmup = draws.first_draws, warmup // STRIDE
    planned, probes = most and min(most, 20 * draws), 64 if inspect is None else 256
    recorder = ImageRecorder(like, draws, model.seen.frame, planned, probes, regions)
    driver = _driver(chain, recorder, draws, warmup, callback, tuners=tuners, **options)

    def fit_of(scene: Tensor) -> dict[str, Any]:
        observed = model.seen.y.numel() if model.seen.keep is None else int(model.seen.keep.sum())
        residual = model.likelihood.residual(scene)[0]
        numbers = _measures.measure_fit(residual, observed) | _measures.measure_misfit(residual)
        del residual
        return numbers | (inspect(scene) if inspect else {})

    def extend() -> int:
        assert rule is not None
        assert most is not None
        _require_calm(chain)
        room, has_heavy_tails = most - driver.draws, model.prior.has_heavy_tails
        return rule.more_draws(
            recorder, room, has_heavy_tails, lambda: misfits(fit_of(chain.states()[0][:1]))
        )

    def report(step: int) -> None:
        assert on_steps is not None
        later = max(rule.expected - recorder.goal, 0) if rule else 0
        left = warmup + driver.draws - step + later
        on_steps("warm-up" if step <= warmup else "sampling", chain.stride, left * chain.stride)

    driver.extend = None if rule is None else extend
    driver.callback = driver.callback if on_steps is None else report
    _resume(driver, file, model.likelihood.unit)
    failure = None
    try:
        driver.run()
    except DivergenceError as error:
        if error.results is None or on_steps is not None:
            raise
        failure = error
    if is_watched:
        _require_calm(chain)
    last = chain.finish()[:1]
    numbers = _measures.measure_drift(share := recorder.drifting())
    if rule is not None:
        numbers |= {"gave_up": True} if rule.gave_up else {}
        numbers["precision"] = _measures.measure_precision(
            recorder.traces(), model.prior.has_heavy_tails
        )
        if not model.prior.has_heavy_tails:
            numbers["error_of_mean"] = recorder.error_of_mean(share)
    del share
    numbers |= fit_of(last)
    run = Run({}, {"x": recorder.marginal(), **recorder.coarse_marginals()})
    count = recorder.count * chain.stride
    recorder.release()
    if failure is not None:
        failure.results = _summary(run, model, numbers, model.tau, count)
        raise failure
    is_pooled = is_short and not model.prior.has_heavy_tails
    return _summary(pool(run), model, numbers, mean_over_ranks(model.tau), count, is_pooled)


def _resume(driver: Driver, file: Checkpoint | None, unit: float) -> None:
    driver.checkpoint = file
    if file is not None:
        file.extras = {"unit": unit}
        if (saved := file.load()) is not None:
            if not math.isclose(file.extras["unit"], unit, rel_tol=1e-3):
                raise file.refusal("was made with a different estimate of sigma")
            driver.load_state_dict(saved)


def _summary(
    run: Run, model: Model, numbers: dict[str, Any], tau: float, draws: int, is_pooled: bool = False
) -> Sampled:
    units, pixels, dtype = model.likelihood, run["x"], model.seen.y.dtype
    std, lowest = pixels.std, model.coordinates.lowest
    if is_pooled:
        # Draws scatter less about their own mean than about the true one, and the truth more.
        widening = (1 + numbers["error_of_mean"] ** 2) ** 0.5
        frame = std[model.seen.frame]
        pooled, numbers["precision"] = pooled_std(frame, numbers["precision"], model.seen.dims)
        std[model.seen.frame] = pooled.mul_(widening)
        ends = (quantile_from_moments(pixels.mean, std * widening, lowest, p) for p in LEVELS)
    else:  # a streamed quantile may step past the edge of the law
        ends = (pixels.quantile(level).clamp_min(lowest) for level in LEVELS)
    lower, upper = map(units.to_frame, ends)
    arrays = {
        "mean": units.to_frame(pixels.mean),
        "std": units.to_frame(std, is_spread=True),
        "lower": lower,
        "upper": upper,
        "observation": model.seen.y,
        "residual": units.residual(pixels.mean[None])[0],
        "traces": pixels.stored.to(dtype) * units.unit + units.offset,
    }
    blocks = {int(size): run[size].std.to(dtype) * units.unit for size in run if size != "x"}
    return Sampled(arrays, blocks, _measures.measure_mixing(pixels.stored) | numbers, tau, draws)
