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
STRIDE = 5  # neighbouring draws are so alike that one in five tells as much as all
_SHORT_RUNS = 0.07  # a coarser precision leaves too few draws for a pixel's own quantiles
_FEWEST_DRAWS, _FINE_DRAWS = 40, 200  # recorded before the first check
_REGIONS_PRECISION = 0.1  # of their error bars, at most; a 90% interval then holds 89%
_POOLED_SHARE = 0.72  # of the precision; fitted so that pooled error bars are within 12% of HMC's
_OVERSHOOT = 1.08  # so that one more round is usually the last
# Times the limit of R-hat. A pixel that has yet to arrive exceeds this, and the draws so far are
# dropped. One that drifts less is only slow, and more draws mend it.
_GROSS_DRIFT = 1.25
_PATIENCE = 200  # draws; a longer run must be worth it
_MOST_STEPS, _FEWEST_AT_THE_CAP = 20_000, 3000
_MOST_VALUES = {2: 8e8, 3: 2e9}  # of all steps, by the number of axes; stacks mix more slowly


@dataclass
class StoppingRule:
    """Draws are counted as they are recorded, one in each `STRIDE` steps.

    Attributes:
        precision: The Monte Carlo error of the mean and of the error bars, over the error bars.
        expected: The draws that the run will have taken when it ends, as far as is known.
        gave_up: Whether it ended early, because the model does not fit.
    """

    precision: float
    expected: int = 0
    gave_up: bool = False

    @property
    def is_short(self) -> bool:
        """Whether the run has a short warm-up, and pools its error bars."""
        return self.precision > _SHORT_RUNS

    @property
    def first_draws(self) -> int:
        """The draws before the first check."""
        scaled = round(_FINE_DRAWS * (FINE_PRECISION / self.precision) ** 2)
        return min(max(scaled, _FEWEST_DRAWS), _FINE_DRAWS)

    def guess(self, relaxation: float) -> None:
        """Set `expected` for a chain that forgets its velocity in so many steps."""
        self.expected = round(relaxation / (2 * self.precision**2) / STRIDE)

    def most_draws(self, values: int, dims: int) -> int:
        """The cap for a scene of this size. It rises for a precision finer than the fine one."""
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
        """How many more to record, of at most `room`. `is_hopeless` runs the model's checks."""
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
            allowed *= _POOLED_SHARE / (1 + 2 / math.sqrt(share.numel()))  # for luck
        shortfalls = [
            (error / allowed) ** 2,
            max(mixing.min_ess, self.precision**-2) / mixing.ess,
            (mixing.rhat - 1) / (mixing.max_rhat - 1),
            1.5 if mixing.still_moving() and not is_arriving else 0.0,
        ]
        if not has_heavy_tails:  # or a few rare draws would hold all the variance
            shortfalls.append((error_of_mean / self.precision) ** 2)
        # Under haze a flux's error is the PSF's, and its own share need not be known so well.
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
            return "The run was stopped early, because another check failed. Mend that one first."
        return f"The run reached its limit of steps. For a longer one, set --draws {4 * steps}."
