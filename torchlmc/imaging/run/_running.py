"""One run of a chain: warm up, draw, sum up and check."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._errors import DivergenceError
from ...inference import Checkpoint, Driver, Marginal, Run, mean_over_ranks, pool
from ..calibration import warmup_tuners
from ..chains import Callback, ImageChain, image_driver
from ..checks import PAPER_CHECKS, Check, CheckInputs, Findings, Sampling, measured
from ..forward import Forward
from ._kept import Thinned
from ._recording import LEVELS, ImageRecorder
from ._sums import RegionSums


@dataclass
class Sampled:
    """The statistics of one run's frame, in the units of y.

    Attributes:
        arrays: `mean`, `std`, `lower`, `upper`, `observation`, `residual` and `traces`.
    """

    arrays: dict[str, Tensor]
    block_std: dict[int, Tensor]
    findings: Findings
    tau: float
    draws: int


class ChainRun:
    """A run with a fixed number of draws, pooled over the ranks. The chain cannot be reused.

    A `DivergenceError` holds the `Sampled` results of the draws before it.

    Attributes:
        probes: How many pixels' traces are kept.
        channel: Which of the chain's scenes it records.
        others: The runs that record the chain's other scenes, while this one drives it.
    """

    probes, states_error_of_mean = 64, False
    forward: Forward | None = None
    checks: Sequence[type[Check]] = PAPER_CHECKS
    channel = 0
    others: Sequence[Any] = ()

    def __init__(self, chain: ImageChain, draws: int, warmup: int) -> None:
        self.chain, self.model, self.draws, self.warmup = chain, chain.model, draws, warmup
        self.tuners = warmup_tuners(chain, warmup)
        self.regions: RegionSums | None = None
        self.scenes: Thinned | None = None
        self.likely_draws: int | None = None  # at most, if the run may be extended

    def sample(
        self, file: Checkpoint | None = None, callback: Callback | None = None, **options: Any
    ) -> Sampled:
        """Run to the end, or on from the file. The options are the `Driver`'s."""
        recorders = [run.new_recorder() for run in (self, *self.others)]
        arguments = recorders, self.draws, self.warmup // self.chain.stride, callback
        driver = image_driver(self.chain, *arguments, tuners=self.tuners, **options)
        if file is not None:
            unit, other = self.model.likelihood.unit, "a different estimate of sigma"
            driver.resume(
                file,
                file.extras | {"unit": unit},
                lambda then: math.isclose(then["unit"], unit, rel_tol=1e-3),
                other,
            )
        self._drive(driver)
        return self.results()

    def new_recorder(self) -> ImageRecorder:
        """Start to record its channel."""
        like, frame = self.chain.states()[self.channel], self.model.observation.frame
        self.recorder = ImageRecorder(
            like, self.draws, frame, self.likely_draws, self.probes, self.regions, self.scenes
        )
        self.recorder.forward = self.forward
        return self.recorder

    def results(self) -> Sampled:
        """The results for this run's channel, once the chain has ended. Call it only once."""
        inputs, run = self._finished()
        return self._summary(pool(run), inputs, mean_over_ranks(self.model.tau))

    def _drive(self, driver: Driver) -> None:
        try:
            driver.run()
        except DivergenceError as error:
            if error.results is not None:
                inputs, run = self._finished()
                error.results = self._summary(run, inputs, self.model.tau)
            raise

    def _inputs(self) -> CheckInputs:
        return CheckInputs(self.model, self.chain.states()[0][:1])

    def _sampling(self) -> Sampling:
        drift, error = self.recorder.drifting()
        is_stated = self.states_error_of_mean and not self.model.prior.has_heavy_tails
        return Sampling(self.recorder.traces(), drift, error_of_mean=error if is_stated else None)

    def _finished(self) -> tuple[CheckInputs, Run]:
        """Free the chain's and the recorder's buffers, to make room for the results."""
        self.chain.finish()
        inputs = replace(self._inputs(), sampling=self._sampling())
        run = Run({}, {"x": self.recorder.marginal(), **self.recorder.coarse_marginals()})
        self.recorder.release()
        return inputs, run

    def _spreads(self, pixels: Marginal, sampling: Sampling) -> tuple[Tensor, Any, Sampling]:
        """The standard deviations, the intervals' two ends, and how precise those are."""
        lowest = self.model.coordinates.lowest  # a streamed quantile may step past it
        return pixels.std, (pixels.quantile(level).clamp_min(lowest) for level in LEVELS), sampling

    def _more_arrays(self, inputs: CheckInputs, findings: Findings) -> dict[str, Tensor]:
        return {}

    def _summary(self, run: Run, inputs: CheckInputs, tau: float) -> Sampled:
        assert inputs.sampling is not None
        units, y, pixels = self.model.likelihood, self.model.observation.y, run["x"]
        std, ends, sampling = self._spreads(pixels, inputs.sampling)
        mean, residual = pixels.mean, units.residual(pixels.mean[None])[0]
        sampling = sampling._replace(traces=pixels.stored)
        inputs = replace(inputs, sampling=sampling, mean=mean, mean_residual=residual)
        findings = measured(self.checks, inputs)
        arrays = {"mean": units.to_frame(mean), "std": units.to_frame(std, is_spread=True)}
        arrays |= zip(("lower", "upper"), map(units.to_frame, ends), strict=True)
        arrays |= {"observation": y, "residual": residual}
        arrays["traces"] = pixels.stored.to(y.dtype) * units.unit + units.offset
        arrays |= self._more_arrays(inputs, findings)
        blocks = {int(size): run[size].std.to(y.dtype) * units.unit for size in run if size != "x"}
        return Sampled(arrays, blocks, findings, tau, self.recorder.count * self.chain.stride)
