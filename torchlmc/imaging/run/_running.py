"""Handing an image chain to the driver, and summing up what it drew."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ... import _fast, _memory
from ..._errors import DivergenceError
from ...inference import Checkpoint, Driver, Recorder, Run, Tuner, mean_over_ranks, pool
from ..model import Model, Observation
from . import _measures, _stopping
from ._chains import ImageChain
from ._methods import METHODS
from ._recording import LEVELS, ImageRecorder
from ._regions import RegionSums
from ._scale import ScaleTuner, default_warmup

# Arrays the size of the scene, at the peak, beside those that each chain's sampler needs:
SHARED_ARRAYS = 17  # for the data and the results
TEMPORARY_ARRAYS = 12  # for each chain's plain torch forms, FFTs and costlier models

Callback = Callable[[int, Tensor], Any]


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
    draws: int | None,
    warmup: int,
    *,
    file: Checkpoint | None = None,
    callback: Callback | None = None,
    regions: RegionSums | None = None,
    inspect: Callable[[Tensor], dict[str, Any]] | None = None,
    **options: Any,
) -> Sampled:
    """Warm up, draw and sum up, pooling the ranks' chains. The chain is used up.

    Args:
        draws: `None` runs until the error bars are good to about 5%.
        inspect: Gives more numbers for the verdict, from the last scene of the first chain.
        options: For the `Driver`.
    """
    model, like = chain.model, chain.states()[0]
    tuners = [ScaleTuner(chain, warmup)] if chain.calibrating else []
    most, probes = None, 64 if inspect is None else 256
    if draws is None:
        chain.stride = stride = _stopping.STRIDE
        most = _stopping.most_draws(like[0].numel(), model.seen.dims) // stride
        draws, warmup = _stopping.FIRST_DRAWS // stride, warmup // stride
    recorder = ImageRecorder(like, draws, model.seen.frame, most, probes, regions)
    driver = _driver(chain, recorder, draws, warmup, callback, tuners=tuners, **options)
    if most is not None:
        by_ranks = model.prior.has_heavy_tails
        driver.extend = lambda: _stopping.more_draws(recorder, most - driver.draws, by_ranks)
    _resume(driver, file, model.likelihood.unit)
    failure = None
    try:
        driver.run()
    except DivergenceError as error:
        if error.results is None:
            raise
        failure = error
    last = chain.finish()[:1]
    numbers = _measures.measure_drift(recorder.drifting())
    observed = model.seen.y.numel() if model.seen.keep is None else int(model.seen.keep.sum())
    residual = model.likelihood.residual(last)[0]
    numbers |= _measures.measure_fit(residual, observed) | _measures.measure_misfit(residual)
    del residual
    numbers |= inspect(last) if inspect else {}
    run = Run({}, {"x": recorder.marginal(), **recorder.coarse_marginals()})
    count = recorder.count * chain.stride
    recorder.release()
    if failure is not None:
        failure.results = _summary(run, model, numbers, model.tau, count)
        raise failure
    return _summary(pool(run), model, numbers, mean_over_ranks(model.tau), count)


def _resume(driver: Driver, file: Checkpoint | None, unit: float) -> None:
    driver.checkpoint = file
    if file is not None:
        file.extras = {"unit": unit}
        if (saved := file.load()) is not None:
            if not math.isclose(file.extras["unit"], unit, rel_tol=1e-3):
                raise file.refusal("was made with a different estimate of sigma")
            driver.load_state_dict(saved)


def _summary(run: Run, model: Model, numbers: dict[str, Any], tau: float, draws: int) -> Sampled:
    units, pixels, dtype = model.likelihood, run["x"], model.seen.y.dtype
    # A streamed quantile may step past the edge of the law.
    lower, upper = (
        units.to_frame(pixels.quantile(level).clamp_min(model.coordinates.lowest))
        for level in LEVELS
    )
    arrays = {
        "mean": units.to_frame(pixels.mean),
        "std": units.to_frame(pixels.std, is_spread=True),
        "lower": lower,
        "upper": upper,
        "observation": model.seen.y,
        "residual": units.residual(pixels.mean[None])[0],
        "traces": pixels.stored.to(dtype) * units.unit + units.offset,
    }
    blocks = {int(size): run[size].std.to(dtype) * units.unit for size in run if size != "x"}
    return Sampled(arrays, blocks, _measures.measure_mixing(pixels.stored) | numbers, tau, draws)
