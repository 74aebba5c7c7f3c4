"""The chains of `infer`: HMC in whitened coordinates, tuned in rounds until nothing changes.

In eager torch the cost is per call and hardly depends on the number of chains, so many chains learn
in a few steps what one would learn in hundreds. All paths have the same length, so that no chain
waits for another.
"""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ... import _deterministic
from ..._errors import DivergenceError
from ...noise import NoiseStream
from ...samplers import Evaluator
from ..models import Density, Gradient, Holes, Space
from ..running import Chain, assign
from ._isokinetic import Isokinetic
from ._torch_noise import TorchNoise
from ._whitening import MOST_DENSE, Whitening
from ._window import Window, variance

SETTLING, TUNING, SAMPLING = "finding the target", "tuning", "sampling"
_SCATTER = 2.0  # of the starts, about the user's
_ACCEPTANCES = (0.8, 0.9, 0.96, 0.99)
_JITTER, _MOST_LEAPS, _WINDOW = 0.4, 128, 48
_MOST_ROUNDS = {SETTLING: 40, TUNING: 8}
_LEAPFROG_WHEN_LARGE = (
    20  # over the steps expected, which are too few: runs take 5,000 calls or more
)
_FEW, _DIFFERENCED = 12, 8  # entries whose Hessian is taken, and at how many steps
_RUNAWAY = 1e18  # times the size of the start
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclasses.dataclass
class _Progress:
    stage: str = SETTLING
    rounds: int = 0  # of this stage
    steps: int = 0
    steps_in_round: int = 0
    calls: int = 0
    restarts: int = 0
    caution: int = 0  # which acceptance rate is aimed at
    retunings: int = 0
    path: float = 2.0  # the longest, in time
    efficiency: float = 0.3  # effective draws a step
    step: float = 1.0  # once the chains share one
    has_met_ranks: bool = False  # after which it must keep in step with them


def state_dtype(density: Density) -> torch.dtype:
    """The narrowest dtype that U allows. With many values, state updates cost more than U."""
    space = density.space
    is_narrow = all(x.dtype == torch.float32 for x in (density.first_value, *space.init.values()))
    is_narrow &= len(space.start) > MOST_DENSE and not density.is_wide
    return torch.float32 if is_narrow else space.start.dtype


class _Rows:
    """The closure: U and its gradient in the whitened coordinates."""

    def __init__(self, gradient: Gradient, space: Space, z: Tensor, progress: _Progress) -> None:
        self._gradient, self.z, self.progress = gradient, z, progress
        self.whitening, self.holes = Whitening.about(space.start.to(z.dtype)), Holes(space)

    def on_rows(self, z: Tensor) -> tuple[Tensor, Tensor]:
        value, grad = self.unwhitened(self.whitening.position(z.contiguous()))
        return value, self.whitening.pull(grad)

    def unwhitened(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.progress.calls += 1
        value, grad = self._gradient(x)
        self.holes.see(x, value, grad)
        return value, grad

    def __call__(self) -> Tensor:
        value, self.z.grad = self.on_rows(self.z.detach())
        return value


class SelfTuning(Chain):
    """Call `end_round` after each round, until the stage is `SAMPLING`.

    While the chains are finding the target each has its own step, so that one in a region of high
    curvature does not slow the others. Then they share one, and the length of the paths is chosen.
    `check` is `checks.Stranded`, which is passed in because it belongs to a higher layer. Paths are
    kept short enough not to exceed `budget`, a number of gradients.
    """

    def __init__(
        self, density: Density, chains: int, seed: int, gradient: Gradient, check: Any
    ) -> None:
        start, self.density, self.gradient = density.space.start, density, gradient
        self._z = start.new_zeros(chains, len(start), dtype=state_dtype(density)).requires_grad_()
        self.progress, self._check, self.budget = _Progress(), check, math.inf
        self._rows = _Rows(self.gradient, density.space, self._z, self.progress)
        self._moves = Isokinetic([self._z], 1.0, seed=seed, steps=1, jitter=_JITTER)
        super().__init__(self._moves, self._rows, chains)
        self.sampler.noise = TorchNoise(seed)
        # The leapfrog's step shrinks as the fourth root of the dimension (Beskos et al., 2013).
        self._leapfrog_factor = (len(start) / 100) ** 0.25 if len(start) > MOST_DENSE else 1.0
        self._recent: list[tuple[Tensor, ...]] = []
        self._has_lost_paths = False  # from then on, they are watched for a NaN gradient
        slopes = self._scatter()
        self._log_steps = (2 / slopes.norm(dim=1).nan_to_num().clamp_min(8)).log() / 2
        self._reversals, self._last_error = (torch.zeros_like(self._log_steps) for _ in range(2))
        self._was_stalled = self._reversals > 0
        self.gradient.prepare(self.here())

    def here(self) -> Tensor:
        """Each chain's unconstrained parameters."""
        return self.positions(self._z.detach())

    def audit(self) -> None:
        """Raise `Miscompiled` unless U is right where each chain is."""
        self.gradient.audit(self.here())

    def spreads(self) -> Tensor:
        """The approximate standard deviation of each entry, given all the others."""
        return self._rows.whitening.conditional_spreads()

    def expect(self, steps: float) -> None:
        """Take note of about how many steps remain. A run that has been long will likely go on."""
        n_leapfrog = self.n_leapfrog
        if self.progress.stage == SETTLING:  # the path is not known yet
            n_leapfrog = 2 if self._z.shape[1] <= MOST_DENSE else _LEAPFROG_WHEN_LARGE
        calls = max(steps * n_leapfrog, self.progress.calls)
        self.gradient.expect(min(calls, self.spare), self.here())

    @torch.no_grad()
    def _scatter(self) -> Tensor:
        """Spread the chains, bringing closer any at which U is not finite. Return the gradients."""
        here = self._z.detach().clone()
        z = _SCATTER * (2 * self.sampler.noise.uniform(here) - 1)
        z[0] = 0
        for attempt in range(60):
            point = Evaluator(self._rows.on_rows, here)(z)
            is_good = point.value.isfinite() & point.grad.isfinite().all(1)
            if is_good.all():
                assign([self._z], [z])
                return point.grad
            if is_good.any():
                z = z.where(is_good[:, None], torch.lerp(z[is_good][0], z, 0.5 ** (1 + attempt)))
            else:
                z = _SCATTER * 0.7**attempt * (2 * self.sampler.noise.uniform(here) - 1)
        raise DivergenceError(
            "the potential or its gradient is not finite at init, nor anywhere near it; start "
            "inside the support, and declare any bounds in constraints"
        )

    @property
    def spare(self) -> float:
        """The gradients that are left of the budget, less a few for the end of a round."""
        return self.budget - self.progress.calls - self.density.calls - 4

    def has_its_saved_potential(self) -> bool:
        """Whether U still has its value from the last step.

        The test is made there because, far from the posterior, different data can give the same U.
        """
        if not self._recent:
            return True
        z, _, then, *_ = self._recent[-1]
        change = (self.density(self.positions(z))[0] - then).abs()
        return not (change - 1000 * self.density.eps * then.abs()).median() > 0.05

    def positions(self, z: Tensor) -> Tensor:
        """The unconstrained parameters of rows of the present coordinates."""
        return self._rows.whitening.position(z)

    def statistics(self) -> dict[str, Tensor]:
        value, steps = self.sampler.chain_state["value"], self.sampler.param_groups[0]["steps"]
        own = {"lp": -value, "n_steps": torch.full_like(value, steps, dtype=torch.long)}
        return super().statistics() | own

    def _longest(self) -> int:
        progress = self.progress
        if progress.stage == SETTLING:
            return round(min(3 + progress.rounds, 24) * self._leapfrog_factor)
        return min(max(round(progress.path / progress.step), 2), _MOST_LEAPS)

    @property
    def is_isokinetic(self) -> bool:
        """Whether to use a constant speed. It is off while the chains still approach the target."""
        return self._z.shape[1] > MOST_DENSE and self.progress.stage != SETTLING

    @property
    def n_leapfrog(self) -> float:
        """The gradients of a step, on average."""
        return (1 + self._longest()) / 2

    def step(self) -> None:
        progress, group, state = (
            self.progress,
            self.sampler.param_groups[0],
            self.sampler.chain_state,
        )
        progress.steps, progress.steps_in_round = progress.steps + 1, progress.steps_in_round + 1
        longest = min(self._longest(), max(self.spare, 1))
        group["steps"] = 1 + int(progress.steps * _GOLDEN % 1 * longest)
        self._moves.is_on = self.is_isokinetic
        if self.is_isokinetic and longest > 2:  # in pairs
            group["steps"] = 2 + 2 * int(progress.steps * _GOLDEN % 1 * (longest // 2))
        group["lr"] = self._log_steps.exp() if progress.stage == SETTLING else progress.step
        if self._has_lost_paths and "value" in state:
            self._rows.holes.begin_path(state["value"])
        self.sampler.advance(self.closure)
        self._rows.holes.end_path()
        if progress.stage != SETTLING and not self._has_lost_paths:
            self._has_lost_paths = self.gradient.audits_walls = bool(state["diverging"].any())
        accept_prob = state["probability"]
        latest = (
            self._z.detach().clone(),
            state["gradient"],
            state["value"],
            accept_prob,
            group["steps"],
        )
        self._recent = [*self._recent[1 - _WINDOW :], latest]
        if progress.stage == SETTLING:
            error = accept_prob - 0.7
            self._reversals += error * self._last_error < 0
            self._log_steps = self._log_steps + 2 * error * (1 + self._reversals) ** -0.75
            self._log_steps, self._last_error = self._log_steps.clamp(-300, 30), error
        elif progress.stage == TUNING:
            # Rejections rise about as the square of the step.
            rejected, allowed = 1 - float(accept_prob.mean()), 1 - _ACCEPTANCES[progress.caution]
            slack = min(max(1 - rejected / allowed, -2.0), 1.0)
            progress.step *= math.exp(
                0.4 * slack / (progress.steps_in_round + progress.rounds) ** 0.6
            )

    def round_length(self) -> int:
        """The steps of the next round of warm-up."""
        size, rounds = min(self._z.shape[1], MOST_DENSE), self.progress.rounds
        usual = 8 + rounds if self.progress.stage == SETTLING else 12 + 4 * self.progress.retunings
        length = min(max(usual, math.ceil((128 + 3 * size) / len(self._z))), 2 * _WINDOW)
        if self._z.shape[1] <= MOST_DENSE:
            return length
        # A diagonal needs few samples, and until it is roughly right the chains hardly move.
        return min(
            length, _WINDOW + 8, 12 * (1 + rounds) if self.progress.stage == SETTLING else length
        )

    def _window(self) -> Window:
        *tensors, n_leapfrog = zip(*self._recent, strict=True)
        self._recent = self._recent[-1:]
        return Window(*map(torch.stack, tensors), torch.tensor(n_leapfrog, device="cpu").double())  # type: ignore[call-arg]

    @torch.no_grad()
    def end_round(self) -> None:
        """Learn from the round, and go on to the next stage if little has changed."""
        progress, window = self.progress, self._window()
        progress.rounds += 1
        is_last = progress.rounds >= _MOST_ROUNDS[progress.stage]
        if progress.stage == SETTLING:
            is_steady = self._restart_stranded(window, is_last)
            spread = variance(self.positions(window.z.flatten(0, 1))).sqrt()
            is_steady &= self._whiten(window, 1e3) < 4 and not self._widen(window, spread)
            if (is_steady or progress.rounds % 3 == 0) and self._widen_if_it_cancels():
                is_steady = False
            if is_steady or is_last:
                progress.step = float(self._log_steps.median().exp())
                progress.stage, progress.rounds = TUNING, 0
        else:
            change = self._fit_path(window)
            if (self._whiten(window, 4.0) < 2 and change < 1.5) or is_last:
                progress.stage = SAMPLING
        self._recent, progress.steps_in_round = [], 0
        self._refuse_to_run_away()

    def _refuse_to_run_away(self) -> None:
        space = self.density.space
        distances = _deterministic.median((self.here() - space.start).abs(), 0)
        if (excess := distances / (1 + space.start.abs())).max() > _RUNAWAY:
            raise DivergenceError(
                f"{space.name_at(int(excess.argmax()))} has run off to {distances.max():.0e}; "
                "check that exp(-U) has a finite integral, and give every parameter a proper prior",
                self.progress.steps,
            )

    @torch.no_grad()
    def retune(self, is_too_bold: bool) -> None:
        """Go back from sampling to tuning; if need be, for shorter steps."""
        progress, window = self.progress, self._window()
        self._restart_stranded(window, True)
        self._fit_path(window)
        self._whiten(window, 4.0)
        progress.caution += is_too_bold
        progress.retunings += not is_too_bold
        progress.step *= 0.7 if is_too_bold else 1.0
        progress.stage, progress.rounds, progress.steps_in_round, self._recent = TUNING, 0, 0, []

    @property
    def can_be_more_cautious(self) -> bool:
        """Whether there is a higher acceptance rate to aim at."""
        return self.progress.caution + 1 < len(_ACCEPTANCES)

    def _fit_path(self, window: Window) -> float:
        longest, progress = int(window.n_leapfrog.max()), self.progress
        factor, progress.efficiency = window.best_path(
            longest, self._rivals(), self._leapfrog_factor
        )
        progress.path = min(progress.path * factor, _MOST_LEAPS * progress.step)
        return factor if longest < 0.9 * _MOST_LEAPS else 1.0

    def _rivals(self) -> Tensor:
        """For each value, the size of its parameter; 1 in a model too small for that to matter."""
        sizes = torch.ones_like(self.density.space.start)
        for at in self.density.space.slices().values() if len(sizes) > MOST_DENSE else ():
            sizes[at] = at.stop - at.start
        return sizes

    def _whiten(self, window: Window, growth: float) -> float:
        """Return the most by which a variance has changed, beyond what chance would do."""
        if (samples := window.samples()) is None:
            return math.inf
        moves, slopes = samples
        try:
            better, z, changes = self._rows.whitening.refined(
                self._z.detach(), moves, slopes, growth, self._couplings(window)
            )
        except torch.linalg.LinAlgError:
            return math.inf
        if not all(part.isfinite().all() for part in (*better, z, changes.log())):
            return math.inf
        self._rows.whitening = better
        self._move_to(z)
        # Rescale the step sizes to match the change in the gradients.
        if self.progress.stage == SETTLING:
            sizes = (g.norm(dim=1) for g in (self._recent[-1][1], self._slopes()))
            shift = torch.div(*sizes).log().nan_to_num(0.0, 0.0, 0.0).median()
            self._log_steps = (self._log_steps + shift).clamp(-300, 0.5)
            self._reversals.zero_()
        by_chance = 1 + 3 * (min(z.shape[1], MOST_DENSE) / len(moves)) ** 0.5
        return float(changes.log().abs().max().exp()) / by_chance

    def _couplings(self, window: Window) -> Tensor:
        """Each entry of a small parameter as a direction, and its column of U's mean Hessian.

        In a hierarchical model, the mean and the scale are weakly coupled to each of many effects.
        A covariance from a few hundred draws cannot resolve that, but finite differences of
        gradients can.
        """
        whitening, size = self._rows.whitening, self._z.shape[1]
        places = sorted(self.density.space.slices().values(), key=lambda at: at.stop - at.start)
        entries = [n for at in places if at.stop - at.start <= _FEW for n in range(size)[at]][:_FEW]
        steps = window.z[:: -(-len(window.z) // _DIFFERENCED)]
        if size <= MOST_DENSE or self.spare < 2 * len(steps) * len(entries):
            entries = []
        units, columns = self._z.new_zeros(2, len(entries), size)
        units[range(len(entries)), entries] = 1
        for x in map(self.positions, steps if entries else ()):
            gradient = Evaluator(self._rows.unwhitened, x)
            here = gradient(x).grad
            for column, unit in zip(columns, units, strict=True):
                moved = gradient(x + 0.1 * whitening.scale * unit).grad
                column += (moved - here).nan_to_num(0.0, 0.0, 0.0).sum(0)
        return torch.cat((units, columns))

    def _slopes(self) -> Tensor:
        return self._rows.on_rows(self._z.detach())[1]

    def _move_to(self, z: Tensor) -> None:
        assign([self._z], [z])
        self.sampler.forget_cache()  # type: ignore[attr-defined]

    def _widen(self, window: Window, spread: Tensor) -> bool:
        """Switch to float64 if the rounding of U or of a parameter is large beside its spread."""
        x, density = self.here(), self.density
        of_values = max(density.eps, density.parameter_eps) * (x.mean(0).abs() / spread).max()
        rounding = max(density.eps * window.value[-1].abs().median(), of_values)
        return bool(rounding > 0.02) and not density.is_wide and self._go_wide(x)

    def _widen_if_it_cancels(self) -> bool:
        x, density = self.here().to(self.density.space.start), self.density
        is_narrow = density.eps > torch.finfo(x.dtype).eps
        return is_narrow and density.cancels(x) and self._go_wide(x)

    def _go_wide(self, x: Tensor) -> bool:
        if not self.density.widen(x := x.to(self.density.space.start)):
            return False
        self._cast()
        self._log_steps = self._log_steps.clamp_min(-3)
        self._move_to(self._z.detach())
        self.gradient.prepare(x)
        return True

    def _cast(self) -> None:
        dtype = state_dtype(self.density)
        self._z.data = self._z.data.to(dtype)
        self._rows.whitening = Whitening(*(part.to(dtype) for part in self._rows.whitening))

    def _restart_stranded(self, window: Window, is_last_chance: bool) -> bool:
        """Move chains from negligible modes to the others. Return whether all have arrived."""
        fall, found = window.fall(), self._check(window)
        masses, low, noise = found.log_masses, found.is_low, 1 + math.sqrt(self._z.shape[1] / 2)
        if fall[~low].median().abs() > noise / 2 + noise * int((~low).sum()) ** -0.5:
            return False
        # A chain whose U is still falling may be heading for a mode that matters.
        stalled = low & (fall < 0.05 * (masses[~low].median() - masses))
        ready = low if is_last_chance else stalled & self._was_stalled
        self._was_stalled = stalled
        if not ready.any():
            return not low.any()
        if self.spare < found.cost:
            return False
        z = self._z.detach()

        def gradient(rows: Tensor) -> Tensor:
            return Evaluator(self._rows.on_rows, z)(rows).grad

        stranded = ready & found.confirmed(gradient, self._log_steps.exp())
        donors, sources = (~low).nonzero()[:, 0], torch.arange(len(z), device=z.device)
        sources[stranded] = donors[torch.arange(int(stranded.sum())).to(donors) % len(donors)]
        self._move_to(z[sources])
        self._log_steps = self._log_steps[sources]
        self.progress.restarts += int(stranded.sum())
        return not (stranded.any() or (low & ~ready).any())

    def state_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _SAVED} | dataclasses.asdict(self.progress)
        own |= {"whitening": list(self._rows.whitening), "is_wide": self.density.is_wide}
        own |= {"is_compiled": self.gradient.is_due, "fault": self.gradient.fault}
        own["has_torch_noise"] = isinstance(self.sampler.noise, TorchNoise)
        return super().state_dict() | {"recent": list(self._recent), "tuning": own}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        own, device = state["tuning"], self._z.device
        self._z.data = self._z.data.to(state["params"][0].dtype)
        if not own.get("has_torch_noise"):  # an older run goes on with its own
            self.sampler.noise = NoiseStream(0)
        super().load_state_dict(state)
        for name in _SAVED:
            setattr(self, name, own[name].to(device))
        vars(self.progress).update({name: own[name] for name in vars(self.progress)})
        self._rows.whitening = Whitening(*(part.to(device) for part in own["whitening"]))
        self._recent = [(*(t.to(device) for t in row[:-1]), row[-1]) for row in state["recent"]]
        self.gradient.is_due |= own.get("is_compiled", False)
        self.gradient.fault = own.get("fault", "")
        if own["is_wide"]:
            self.density.widen(self.here())
        self.gradient.prepare(self.here())


_SAVED = ("_log_steps", "_reversals", "_last_error", "_was_stalled")
