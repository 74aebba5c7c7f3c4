"""The stopping rule: a run ends when its Monte Carlo error is small enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...inference import extension
from ..checks import CheckInputs, MixingCheck, Sampling, error_of_error_bars
from ..model import Trait
from ._pooling import pooled_std
from ._recording import ImageRecorder

DEFAULT_PRECISION, FINE_PRECISION = 0.15, 0.05
STRIDE = 5  # Successive draws are so correlated that keeping one in five loses almost nothing.
_SHORT_RUNS = 0.07  # a coarser precision leaves too few draws for a pixel's own quantiles
_FEWEST_DRAWS, _FINE_DRAWS = 40, 200  # recorded before the first check
# The largest relative error of a region's error bar. A 90% interval then covers 89%.
_REGIONS_PRECISION = 0.1
_POOLED_SHARE = 0.72  # of the precision; fitted so that pooled error bars are within 12% of HMC's
_OVERSHOOT = 1.08  # so that one more round is usually the last
# This is a factor on the limit of R-hat. A pixel that is still in its initial transient exceeds it,
# and the draws so far are then dropped. A smaller drift is only slow mixing, which more draws fix.
_GROSS_DRIFT = 1.25
_PATIENCE = 200  # Beyond this many draws, a run continues only if the model passes its checks.
_MOST_STEPS, _FEWEST_AT_THE_CAP = 20_000, 3000
_MOST_VALUES = {2: 8e8, 3: 2e9}  # of all steps, by the number of axes; stacks mix more slowly


@dataclass
class StoppingRule:
    """Draws are counted as they are recorded, one in each `STRIDE` steps.

    Attributes:
        precision: The target Monte Carlo error of the mean and of the standard deviation, relative
            to the posterior standard deviation.
        expected: The draws that the run will have taken when it ends, as far as is known.
        gave_up: Whether it ended early, because the model does not fit.
    """

    precision: float
    expected: int = 0
    gave_up: bool = False

    @property
    def is_short(self) -> bool:
        """Whether to use a short warm-up, and smooth the standard deviations across pixels."""
        return self.precision > _SHORT_RUNS

    @property
    def first_draws(self) -> int:
        """The draws before the first check."""
        scaled = round(_FINE_DRAWS * (FINE_PRECISION / self.precision) ** 2)
        return min(max(scaled, _FEWEST_DRAWS), _FINE_DRAWS)

    def guess(self, relaxation: float) -> None:
        """Set `expected` from the chain's relaxation time, in steps."""
        self.expected = round(relaxation / (2 * self.precision**2) / STRIDE)

    def most_draws(self, values: int, dims: int) -> int:
        """The limit on draws for a scene of this size. A very fine precision raises it."""
        steps = min(
            max(100 * int(_MOST_VALUES[dims] / values / 100), _FEWEST_AT_THE_CAP), _MOST_STEPS
        )
        return round(steps // STRIDE * max(FINE_PRECISION / self.precision, 1) ** 2)

    def more_draws(
        self,
        recorder: ImageRecorder,
        room: int,
        inputs: CheckInputs,
        is_hopeless: Callable[[], bool],
    ) -> int:
        """The number of further draws, at most `room`. `is_hopeless` runs the model's checks."""
        count, traces = recorder.count, recorder.traces()
        share, error_of_mean = recorder.drifting()
        mixing = MixingCheck.measure(replace(inputs, sampling=Sampling(traces, share)))
        is_arriving = mixing.drift_over_limit() > (_GROSS_DRIFT if self.is_short else 1)
        if room >= 2 * count and is_arriving:
            self.expected = max(self.expected, 3 * count)
            if self._gives_up(count, is_hopeless):
                return 0
            recorder.restart()  # what has been drawn so far was warm-up
            recorder.goal = 2 * count
            return recorder.goal
        has_heavy_tails = inputs.model.prior.has_heavy_tails
        error, allowed = error_of_error_bars(traces, has_heavy_tails), self.precision
        if self.is_short and not has_heavy_tails:
            error = pooled_std(recorder.spread(), error, inputs.model.observation.dims)[1]
            # This is a margin for the estimate's own noise.
            allowed *= _POOLED_SHARE / (1 + 2 / math.sqrt(share.numel()))
        shortfalls = [
            (error / allowed) ** 2,
            max(mixing.min_ess, self.precision**-2) / mixing.ess,
            (mixing.rhat - 1) / (mixing.max_rhat - 1),
            1.5 if mixing.still_moving() and not is_arriving else 0.0,
        ]
        if not has_heavy_tails:  # With heavy tails, a few rare draws would dominate the variance.
            shortfalls.append((error_of_mean / self.precision) ** 2)
        # In a widefield stack the PSF's error dominates a region's flux error, so the sampled part
        # of that error need not be as precise.
        regions = None if Trait.HAZE in inputs.traits else recorder.regions
        if regions is not None and len(regions.labels):
            error = error_of_error_bars(regions.traces(), has_heavy_tails)
            shortfalls.append((error / min(self.precision, _REGIONS_PRECISION)) ** 2)
        if (shortfall := max(filter(math.isfinite, shortfalls), default=0.0)) <= 1:
            return 0
        self.expected = min(math.ceil(count * shortfall * _OVERSHOOT), count + room)
        if self._gives_up(count, is_hopeless):
            return 0
        recorder.goal = count + extension(count, shortfall * _OVERSHOOT, room, _FEWEST_DRAWS // 4)
        return recorder.goal - count

    def _gives_up(self, count: int, is_hopeless: Callable[[], bool]) -> bool:
        if self.is_short and count >= 2 * self.first_draws and self.expected > _PATIENCE:
            self.gave_up = is_hopeless()
        return self.gave_up

    def remedy(self, steps: int) -> str:
        """The advice for a run that ended without having converged."""
        if self.gave_up:
            return "The run was stopped early, because another check failed. Fix that one first."
        return f"The run reached its limit of steps. For a longer one, set --draws {4 * steps}."
