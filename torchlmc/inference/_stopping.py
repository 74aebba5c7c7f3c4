"""The stopping rule of `infer`: after each round, whether to tune, to draw more or to stop."""

import math

from .. import _distributed, _memory
from . import checks
from ._draws import Draws
from ._run import Run
from .adaptation import SAMPLING, SETTLING, TUNING, SelfTuning, state_dtype
from .models import Density
from .running import Driver, extension, pool

LEAST_DRAWS = 48
_MOST_DRAWS, _MOST_VALUES = 10_000, 2**27
# The default budget for an ess of 1,000. It takes minutes for a small network.
_MOST_CALLS = 250_000
# The draws to take before abandoning a run that would not reach its goal within the cap.
_TRIAL_DRAWS = 400
_TO_CHECK_ENTRIES = 100  # gradients
_WINDOW_COPIES = 6  # The copies of the positions and gradients that tuning holds at once.
_TO_SAVE = "ask for a smaller ess or fewer chains, or use sample with keep_draws=False"
_POOR_EFFICIENCY, _MOST_RETUNINGS = 0.08, 3


def require_memory(density: Density, chains: int, ess: float) -> None:
    """Refuse a run that would not fit even if its chains mixed well."""
    start, draws = density.space.start, max(2 * ess, LEAST_DRAWS * chains)
    size = (2 * draws + _WINDOW_COPIES * LEAST_DRAWS * chains) * len(start)
    what = f"sampling {len(start):,} values in {chains} chains to an ess of {ess:.0f}"
    _memory.require(size * state_dtype(density).itemsize, what, _TO_SAVE, start.device)


class Stopping:
    """Gives the driver the length of each round.

    Attributes:
        worst: The worst entries of the last round of sampling, if they have been found.
        limit: If the run is abandoned, a description of the limit that it would have exceeded.
    """

    def __init__(self, driver: Driver, chain: SelfTuning, draws: Draws, ess: int) -> None:
        self._driver, self._chain, self._draws, self._ess = driver, chain, draws, ess
        self._values = chain.params[0].numel()
        self._most = min(max(_MOST_VALUES // self._values, _TRIAL_DRAWS), _MOST_DRAWS)
        usual = _MOST_CALLS * max(ess / 1000, 1)
        self._most_calls = usual if math.isinf(chain.budget) else math.inf
        self.is_finished = self._is_deciding = False
        self._run: Run | None = None
        self.worst: list[checks.Worst] = []
        self.limit = f"{self._most:,} draws a chain"

    def next_length(self) -> int:
        """The steps of the next round, or 0 at the end."""
        if is_sampling := self._chain.progress.stage == SAMPLING:
            self._chain.audit()
            self._run = None  # first, so that two copies of the draws are never held
            self._run = self._draws.run()
        self._is_deciding = True
        length = self._after_sampling() if is_sampling else self._after_warmup()
        if length:
            self.look_ahead(length)
        self._is_deciding, self.is_finished = False, not length
        if self._is_in_a_round:  # the recorder has them all, and needs room to grow
            self._run = None
        return length

    @property
    def _is_in_a_round(self) -> bool:
        """Between rounds the coordinates change, and the recorder's draws mean nothing."""
        is_open = not (self._is_deciding or self.is_finished)
        return self._chain.progress.stage == SAMPLING and len(self._draws) > 0 and is_open

    @property
    def has_draws(self) -> bool:
        """Whether there are any draws from after the warm-up."""
        return self._is_in_a_round or self._run is not None

    def latest_run(self) -> Run:
        """The finished run, or else the best that there is so far."""
        return self._draws.run() if self._is_in_a_round or self._run is None else self._run

    def look_ahead(self, length: int) -> None:
        """Tell the chains about how many steps remain, with a round of this length to come."""
        is_sampling = self._chain.progress.stage == SAMPLING
        self._chain.expect(length if is_sampling else 5 * length + self._expected_draws())

    def _after_warmup(self) -> int:
        progress = self._chain.progress
        # Tuning cannot move a chain between distant modes, so report them early.
        is_futile = progress.stage == TUNING and self._is_in_distant_modes()
        was_settling = progress.stage == SETTLING
        self._chain.end_round()
        if was_settling and progress.stage == TUNING and self._chain.spare > _TO_CHECK_ENTRIES:
            checks.check_entries(self._chain.density, self._chain.here(), self._chain.spreads())
        progress.stage = SAMPLING if is_futile else progress.stage
        if progress.stage == SAMPLING:
            self._chain.audit()
        return self._begin()

    def _after_sampling(self) -> int:
        chain, ranks = self._chain, _distributed.world_size()
        run, self.worst = self.latest_run(), []
        count = run.stats["lp"].shape[1]
        is_too_bold = checks.divergent_share(run) > checks.MOST_DIVERGENT / 2
        is_too_bold |= bool(run.stats["acceptance_rate"].mean(1).min() < 0.25)
        may_retune = not chain.progress.has_met_ranks
        # Tuning again throws the draws away, which pays only if as many can be drawn anew.
        can_pay = min(chain.spare, self._most_calls / 2) > chain.progress.calls
        if ranks == 1 and checks.has_spike(run):
            return 0
        if is_too_bold and chain.can_be_more_cautious and may_retune and can_pay:
            chain.retune(is_too_bold=True)
            return self._begin()
        self.worst = checks.worst_entries(run, is_thorough=True)
        is_in_modes = any(map(checks.lies_in_modes, self.worst))
        if is_in_modes and self._is_in_distant_modes():
            return 0
        more = self._more(count, self._ess / ranks) if may_retune else 0
        efficiency = min((w.ess for w in self.worst), default=0) / run.stats["lp"].numel()
        is_poor = efficiency < _POOR_EFFICIENCY and not is_in_modes
        if more and is_poor and chain.progress.retunings < _MOST_RETUNINGS and can_pay:
            chain.retune(is_too_bold=False)
            return self._begin()
        return more if more or ranks == 1 else self._meet_ranks(run, count)

    def _meet_ranks(self, run: Run, count: int) -> int:
        self._chain.progress.has_met_ranks = True
        while len(set(counts := _distributed.from_all(count))) > 1:
            if count < max(counts):
                return max(counts) - count
        self._run = pool(run)
        self.worst = checks.worst_entries(self._run, is_thorough=True)
        return self._more(count, self._ess)

    def _is_in_distant_modes(self) -> bool:
        return _distributed.world_size() == 1 and checks.are_far_apart(self._draws.latest())

    def _expected_draws(self) -> float:
        chains = len(self._chain.params[0]) * _distributed.world_size()
        return self._ess / (chains * max(self._chain.progress.efficiency, 0.25))

    def _begin(self) -> int:
        self._driver.restart()
        if self._chain.progress.stage != SAMPLING:
            return self._chain.round_length()
        return min(max(math.ceil(self._expected_draws()), LEAST_DRAWS), _TRIAL_DRAWS)

    def _more(self, count: int, ess: float) -> int:
        shortfall = max((entry.shortfall(ess) for entry in self.worst), default=0.0)
        most = self._most
        if _distributed.world_size() == 1:  # ranks must agree, and their calls differ
            affordable = (self._most_calls - self._chain.progress.calls) / self._chain.n_leapfrog
            if count + affordable < most:
                most = int(count + affordable)
                self.limit = f"{self._most_calls:,.0f} gradients, which max_gradients can raise"
        if shortfall <= 1 or (count >= _TRIAL_DRAWS and count * shortfall > 1.5 * most):
            return 0
        more = extension(count, 1.15 * shortfall, max(most - count, 0))
        size = 2 * more * self._chain.params[0].nbytes  # whitened, and in the user's terms
        _memory.require(size, "keeping more draws", _TO_SAVE, self._chain.params[0].device)
        return more
