"""The runs of `restore`: of a fixed length, or until a precision is reached."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from torch import Tensor

from ...inference import Driver, Marginal
from ..calibration import default_warmup
from ..chains import Cooling, ImageChain, require_calm, short_warmup, travel_steps
from ..checks import CHECKS, CheckInputs, Findings, Sampling, doubts, error_of_error_bars, measured
from ..problem import Term
from ._kept import Thinned
from ._pooling import pooled_std, quantile_from_moments
from ._recording import LEVELS
from ._running import ChainRun
from ._stopping import STRIDE, StoppingRule
from ._sums import RegionSums

_CHECK_EVERY = 32  # steps, on a GPU, where a chain that diverges is run again anyway
_BLOCK_STEPS = 16  # so that a divergence is met at the same step however fast the machine is
_RELAXATIONS = 15  # After this many relaxation times, a chain has forgotten even a poor start.


class TileContext(NamedTuple):
    """A tile's measurement, its corner in the image, and its regions.

    Attributes:
        on_steps: A callback that takes the stage, the steps just taken, and the steps expected to
            follow.
    """

    term: Term
    origin: tuple[int, ...]
    regions: RegionSums | None
    on_steps: Callable[[str, int, int], None]
    keep: int = 0


class TileRun(ChainRun):
    """A fixed number of draws. An oscillating chain counts as diverged, and gives no results."""

    probes = 256
    checks = CHECKS

    def __init__(self, chain: ImageChain, draws: int, warmup: int, context: TileContext) -> None:
        super().__init__(chain, draws, warmup)
        self._take(context)

    def _take(self, context: TileContext) -> None:
        self.context, self.regions = context, context.regions
        self.scenes = Thinned(2 * context.keep) if context.keep else None
        self.forward = context.term.forward

    def for_channel(self, channel: int, context: TileContext) -> Self:
        """A run like this one, which records another of the chain's scenes."""
        other = copy.copy(self)
        other.channel, other.model = channel, self.chain.models[channel]
        other._take(context)
        return other

    def _drive(self, driver: Driver) -> None:
        def report(step: int) -> None:
            stage, stride = "warm-up" if step <= driver.warmup else "sampling", self.chain.stride
            left = driver.warmup + driver.draws - step + self._draws_to_come()
            self.context.on_steps(stage, stride, left * stride)

        driver.check_every = 1 if self.chain.params[0].is_cpu else _CHECK_EVERY
        driver.block_steps = _BLOCK_STEPS
        driver.extend = lambda: max(run._more_draws(driver) for run in (self, *self.others))
        driver.callback = report
        driver.run()

    def _draws_to_come(self) -> int:
        """The number of further draws expected, beyond those that the driver has planned."""
        return 0

    def _more_draws(self, driver: Driver) -> int:
        if driver.done > _RELAXATIONS * self.chain.relaxation():
            require_calm(self.chain)
        return 0

    def _more_arrays(self, inputs: CheckInputs, findings: Findings) -> dict[str, Tensor]:
        units, y, keep = self.model.likelihood, self.model.observation.y, self.context.keep
        assert inputs.mean is not None
        arrays = {
            "blurred": units.expected(inputs.mean[None])[0].to(y),
            "doubts": doubts(inputs, findings),
        }
        if self.scenes is not None:
            arrays["draws"] = self.scenes.spread(keep).to(y.dtype) * units.unit + units.offset
        return arrays

    def _inputs(self) -> CheckInputs:
        (term, origin, regions, *_), scene = self.context, self.chain.states()[self.channel]
        return CheckInputs(self.model, scene[:1], term, origin, regions)

    def _sampling(self) -> Sampling:
        sampling = super()._sampling()
        precision = error_of_error_bars(sampling.traces, self.model.prior.has_heavy_tails)
        return sampling._replace(precision=precision, remedy="Leave draws unset, or take more.")


class AdaptiveRun(TileRun):
    """A run whose length a `StoppingRule` sets. `coasts` lengthens a bright scene's warm-up."""

    states_error_of_mean = True

    def __init__(
        self, chain: ImageChain, precision: float, context: TileContext, coasts: bool
    ) -> None:
        prior, observation = chain.model.prior, chain.model.observation
        self.rule = rule = StoppingRule(precision)
        rule.guess(chain.relaxation())
        is_cooled = rule.is_short and not chain.calibrating
        is_brief = is_cooled and not prior.has_heavy_tails
        warmup = short_warmup(chain) if is_brief else default_warmup(chain)
        coasting = max(travel_steps(chain) - warmup, 0) if is_brief and coasts else 0
        warmup += coasting
        super().__init__(chain, max(rule.first_draws, context.keep), warmup, context)
        chain.stride = STRIDE
        if is_cooled:
            # The pixels with the largest variance dominate the mean's error, and mix best with less
            # friction. Region sums are tightly constrained, and need the full friction.
            share = 1.0 if self.regions else prior.edge_friction
            self.tuners = [Cooling(chain, warmup, share, coasting)]
        self._most = max(rule.most_draws(observation.shape.numel(), observation.dims), self.draws)
        self.likely_draws = min(self._most, 20 * self.draws)

    def _take(self, context: TileContext) -> None:
        super()._take(context)
        self.rule = copy.copy(self.rule)  # Each channel has its own stopping rule.

    def _draws_to_come(self) -> int:
        return max(self.rule.expected - self.recorder.goal, 0)

    def _more_draws(self, driver: Driver) -> int:
        require_calm(self.chain)
        inputs = self._inputs()

        def is_hopeless() -> bool:
            return measured(self.checks, inputs).is_fatal()

        return self.rule.more_draws(self.recorder, self._most - driver.draws, inputs, is_hopeless)

    def _sampling(self) -> Sampling:
        return super()._sampling()._replace(remedy=self.rule.remedy(self.recorder.count * STRIDE))

    def _spreads(self, pixels: Marginal, sampling: Sampling) -> tuple[Tensor, Any, Sampling]:
        if not self.rule.is_short or sampling.error_of_mean is None or sampling.precision is None:
            return super()._spreads(pixels, sampling)
        std, observation, lowest = pixels.std, self.model.observation, self.model.coordinates.lowest
        # The sample variance is biased low, since it is taken about the draws' own mean. The error
        # of that mean also adds to the distance from the truth, so intervals are widened twice.
        widening = (1 + sampling.error_of_mean**2) ** 0.5
        pooled, precision = pooled_std(std[observation.frame], sampling.precision, observation.dims)
        std[observation.frame] = pooled.mul_(widening)
        ends = (quantile_from_moments(pixels.mean, std * widening, lowest, p) for p in LEVELS)
        return std, ends, sampling._replace(precision=precision)
