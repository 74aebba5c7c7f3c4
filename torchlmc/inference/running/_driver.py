"""The one loop that runs chains: warm-up, thinning, divergence, progress and checkpoints."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ... import _distributed, _fast
from ..._errors import DivergenceError
from .._run import Run
from ..compiling import compile_chain
from ._chain import Chain, Tuner
from ._checkpoint import Checkpoint, deferred_interrupt
from ._observer import LOG_DENSITY
from ._progress import progress_bar
from ._recorder import Recorder

_BLOCK_SECONDS = 0.05  # steps are checked and recorded in blocks that take about this long
_BLOCK_VALUES = 2**18
_SNAPSHOT_VALUES = 2**20
_MOST_UNREAD = 32  # steps that a GPU runs on before the host waits to learn of a divergence


def extension(count: int, factor: float, room: int, least: int = 0) -> int:
    """The draws to add to a run that needs `factor` times its `count`; at most twice as many."""
    return min(max(math.ceil(count * min(factor - 1, 2)), least), room)


def _extremes(block: list[Tensor]) -> Tensor:
    """The least and greatest value of each of the states, as (step, chains, value). NaN wins."""
    rows = (states.reshape(*states.shape[:2], -1) for states in block if states.numel())
    return torch.stack([end.to(block[0].device) for row in rows for end in row.aminmax(dim=2)], 2)


@dataclass
class Driver:
    """Advances a chain by `warmup + draws * thin` steps. No result depends on the block lengths.

    Attributes:
        params: The user's parameters by name, frozen ones too.
        recorders: One for each of the chain's states and then for its observer's values, by name.
        compile: Compile the steps that no tuner follows.
        limit: A state this large has diverged. The default leaves room to square it.
        advice: What to tell the user to change after a divergence.
        extend: Called when the draws are complete; it returns how many more to take.
        check_every: Steps between looks for a divergence. Above 1, the draws before a
            `DivergenceError` may not be sound. At 1, a GPU notes the extremes of each step, and
            the host reads many at once.
        stage: Names what the chain is doing, if not `warmup` but the chain itself decides that.
        block_steps: A fixed length of the blocks, in place of one that follows the clock.
        is_spent: Asked after every uncompiled step; true ends the run there.
        dot: The sum of a product. The default is a kernel, for chains that run others.
    """

    chain: Chain
    params: dict[str, Tensor]
    recorders: dict[str, Recorder]
    draws: int
    warmup: int = 0
    thin: int = 1
    tuners: Sequence[Tuner] = ()
    scheduler: Any = None
    callback: Callable[[int], Any] | None = None
    compile: bool = False
    checkpoint: Checkpoint | None = None
    progress: bool = True
    limit: float = math.inf
    tolerate_divergence: bool = False
    advice: str = "lower lr"
    extend: Callable[[], int] | None = None
    check_every: int = 1
    stage: Callable[[], str] = lambda: "sampling"
    is_spent: Callable[[], bool] = lambda: False
    block_steps: int = 0
    dot: Callable[[Tensor, Tensor], float] = _fast.dot
    done: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        states = self.chain.states()
        self._states = len(states)
        self._values = sum(state.numel() for state in states)
        recorders = list(self.recorders.values())[: self._states]
        widest = max(torch.finfo(recorder.stored.dtype).max for recorder in recorders)
        self.limit = min(self.limit, math.sqrt(widest) / 1e3)
        self._diverged_at = torch.zeros(len(states[0]), dtype=torch.long, device="cpu")
        self._baseline = dict(self.chain.sampler.chain_state)
        self._compiled: Any = None
        self._notes: list[str] = []
        self._statistics: Recorder | None = None
        self._is_remote, self._unread_steps = not states[0].is_cpu, 0
        self._unread: list[Tensor] = []

    def run(self) -> Run:
        """Run to the end, or on from where `load_state_dict` left the chain."""
        sampler, total = self.chain.sampler, self.warmup + self.draws * self.thin
        sampler.driven = True
        try:
            with self._progress_bar(total) as bar, deferred_interrupt(self.checkpoint) as stop:
                length = 1
                while self.done < total:
                    began, before = time.perf_counter(), self.done
                    self._run_block(length, self.warmup if self.done < self.warmup else total)
                    seconds = (time.perf_counter() - began) / (self.done - before)
                    most = min(2 * (self.done - before), _BLOCK_VALUES // self._values)
                    length = max(min(most, self.block_steps or int(_BLOCK_SECONDS / seconds)), 1)
                    if self.is_spent():
                        self._catch_up()
                        total = self.done
                    elif self.done == total and self.extend is not None:
                        self.draws += self.extend()
                        total = bar.total = self.warmup + self.draws * self.thin
                    if self.done >= self.warmup:
                        bar.set_description(self.stage(), refresh=False)
                    bar.update(self.done - before)
                    if self.checkpoint and (stop or self.done == total or self.checkpoint.is_due()):
                        self._catch_up()
                        self.checkpoint.save(self.state_dict())
                    if stop:
                        raise KeyboardInterrupt
        except (Exception, KeyboardInterrupt):
            self._catch_up()  # an earlier divergence is the real news
            raise
        finally:
            sampler.driven = False
        return self.results()

    def _progress_bar(self, total: int) -> Any:
        return progress_bar(
            total=total,
            initial=self.done,
            desc="warm-up" if self.done < self.warmup else self.stage(),
            unit="step",
            disable=not self.progress or _distributed.rank() > 0,
        )

    def _run_block(self, length: int, end: int) -> None:
        if self.done < self.warmup - 1 and (self.done + 1) % self.check_every:
            self.chain.step()  # nothing needs its state
            self.done += 1
            self._follow(self.done, self.tuners)
            return
        length = 1 if self.done < self.warmup and self.check_every > 1 else length
        # Ctrl-C waits for the block to end, unless it is pressed twice or the potential raises it.
        small = self.checkpoint is not None and self._values <= _SNAPSHOT_VALUES
        snapshot = copy.deepcopy(self._chain_state()) if small else None
        try:
            with torch.no_grad():
                block = self._advance(length, end - self.done)
        except KeyboardInterrupt:
            if self.checkpoint and snapshot:
                self._catch_up()
                self.checkpoint.save({**snapshot, **self._recorded_state()})
            raise
        recorders = list(self.recorders.values())
        good = len(block[0])
        if self._is_remote and self.check_every == 1:
            self._unread.append(_extremes(block[: self._states]))
            self._unread_steps += good
        elif self.done + good == end or self.done % self.check_every + good >= self.check_every:
            good = self._count_good_steps(block[: self._states])
        if len(block) > len(recorders) and recorders[0].streaming is None:
            self._statistics = self._statistics or Recorder(block[-1][0], self.draws, keep=True)
            recorders.append(self._statistics)
            block[-1] = block[-1][..., : self._statistics.event[0]]
        taken = block[0].shape[0]
        if self.done >= self.warmup:
            first = (self.warmup - self.done - 1) % self.thin
            for recorder, states in zip(recorders, block, strict=False):
                if first < good:
                    recorder.add(states if taken == 1 else states[first : good : self.thin])
        self.done += good
        if good < taken:
            raise self._divergence(has_results=True)
        if self.done == end or self._unread_steps >= _MOST_UNREAD:
            self._catch_up()
        if self.done == self.warmup:
            self._baseline = dict(self.chain.sampler.chain_state)

    def _catch_up(self) -> None:
        """Read the recorded extremes. After a divergence, discard the steps from it onwards."""
        if not self._unread:
            return
        extremes = torch.cat(self._unread).cpu().double()
        self._unread, self._unread_steps = [], 0
        reached, self.done = self.done, self.done - len(extremes)
        self.done += self._count_good_steps([extremes])
        if self.done < reached:
            had, kept = (max(n - self.warmup, 0) // self.thin for n in (reached, self.done))
            recorders = filter(None, (*self.recorders.values(), self._statistics))
            are_sound = [recorder.take_back(had - kept) for recorder in recorders]
            raise self._divergence(has_results=all(are_sound))

    def _divergence(self, has_results: bool) -> DivergenceError:
        step = self.done + 1
        results = self.results() if has_results and self.done >= self.warmup + self.thin else None
        return DivergenceError(f"the chain diverged at step {step}; {self.advice}", step, results)

    def _advance(self, length: int, remaining: int) -> list[Tensor]:
        """The states after each of about `length` steps, as (step, chains, *event)."""
        tuning = self.tuners if self.done < self.warmup else ()
        if self.compile and self.done and not tuning:  # the first step creates the state
            self._expect_record(True)
            has_hooks = self.scheduler is not None or self.callback is not None
            self.compile, outcome = False, compile_chain(self.chain, has_hooks)
            if isinstance(outcome, str):
                self._notes = [f"The steps ran eagerly, because {outcome}."]
            else:
                self._compiled = outcome
        if self._compiled is not None and remaining >= self._compiled.steps:
            return self._compiled.advance(max(min(length, remaining) // self._compiled.steps, 1))
        length = min(length, remaining)
        history: list[list[Tensor]] = []
        for step in range(self.done + 1, self.done + 1 + length):
            try:
                self.chain.step()
            except Exception:
                # A potential may raise on NaN. Report the divergence that caused it instead.
                states = history[-1][: self._states] if history else []
                if self.tolerate_divergence or self._is_sound(states):
                    raise
                break
            self._follow(step, tuning)
            self._expect_record(step > self.warmup and not (step - self.warmup) % self.thin)
            if length == 1:
                return [state[None] for state in self.chain.records()]
            history.append([state.clone() for state in self.chain.records()])
            if self.is_spent():
                break
        return [torch.stack(states) for states in zip(*history, strict=True)]

    def _expect_record(self, is_due: bool) -> None:
        if self.chain.observer is not None:
            self.chain.observer.is_due = is_due

    def _follow(self, step: int, tuners: Sequence[Tuner]) -> None:
        for tuner in tuners:
            tuner.update(step)
        if self.scheduler is not None:
            self.scheduler.step()
        if self.callback is not None:
            self.callback(step)

    def _is_sound(self, tensors: list[Tensor]) -> bool:
        """Whether all are below the limit. A sum of squares proves that sooner than a maximum."""
        return all(
            self.dot(tensor, tensor) ** 0.5 < self.limit or float(tensor.abs().max()) < self.limit
            for tensor in tensors
        )

    def _count_good_steps(self, block: list[Tensor]) -> int:
        if self._is_sound(block):
            return len(block[0])
        sound = [(s.abs() < self.limit).reshape(*s.shape[:2], -1).all(2) for s in block]
        good_steps = torch.stack(sound).all(0).cumprod(0).sum(0).cpu()
        if not self.tolerate_divergence:
            return int(good_steps.min())
        fresh = (good_steps < len(block[0])) & (self._diverged_at == 0)
        self._diverged_at = self._diverged_at.where(~fresh, self.done + 1 + good_steps)
        return len(block[0])

    def restart(self) -> None:
        """Count all steps so far as warm-up."""
        self._baseline = dict(self.chain.sampler.chain_state)
        for recorder in filter(None, (*self.recorders.values(), self._statistics)):
            recorder.restart()

    def results(self) -> Run:
        """The run so far."""
        recorders = dict(self.recorders)
        log_density = recorders.pop(LOG_DENSITY, None)
        run = Run(self.params, {name: rec.marginal() for name, rec in recorders.items()})
        count = recorders[next(iter(run))].count
        run.path, run.notes = "eager" if self._compiled is None else "compiled", self._notes
        carry = self.chain.sampler.chain_state

        def tally(key: str) -> Tensor:
            start = self._baseline.get(key)
            fits = start is not None and start.shape == carry[key].shape
            return carry[key] - start.to(carry[key].device) if fits else carry[key]  # type: ignore[union-attr]

        self.chain.describe(run, tally)
        if self._statistics and self._statistics.count == count:
            columns = self._statistics.marginal().stored.unbind(2)
            pairs = zip(self.chain.columns().items(), columns, strict=False)
            run.stats = {name: column.to(last.dtype) for (name, last), column in pairs}
        if self.chain.observer is not None:
            # A checkpoint from before `lp` was recorded lacks that of its own draws.
            lp = None
            if log_density is not None and log_density.count == count:
                lp = log_density.marginal().stored[:, :, 0]
            self.chain.observer.describe(run, lp)
        if self.tolerate_divergence:
            run.diverged_at = self._diverged_at
        return run

    def _chain_state(self) -> dict[str, Any]:
        return {
            "chain": self.chain.state_dict(),
            "tuners": [tuner.state_dict() for tuner in self.tuners],
            "scheduler": None if self.scheduler is None else self.scheduler.state_dict(),
        }

    def _recorded_state(self) -> dict[str, Any]:
        return {
            "done": self.done,
            "draws": self.draws,
            "recorders": [recorder.state_dict() for recorder in self.recorders.values()],
            "statistics": self._statistics and self._statistics.state_dict(),
            "baseline": self._baseline,
            "diverged_at": self._diverged_at,
        }

    def state_dict(self) -> dict[str, Any]:
        """Everything that a checkpoint holds of the run's progress."""
        return {**self._chain_state(), **self._recorded_state()}

    def resume(
        self, file: Checkpoint, extras: Any, agrees: Callable[[Any], bool], other: str
    ) -> None:
        """Save to a file, and continue from it if the extras that it was made with agree."""
        self.checkpoint, file.extras = file, extras
        if (saved := file.load()) is not None:
            if not agrees(file.extras):
                raise file.refusal(f"was made with {other}")
            self.load_state_dict(saved)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint."""
        self.chain.load_state_dict(state["chain"])
        recorders = list(self.recorders.values())
        if len(state["recorders"]) < len(recorders) and LOG_DENSITY in self.recorders:
            recorders.pop()
        parts = zip((*self.tuners, *recorders), state["tuners"] + state["recorders"], strict=True)
        for part, saved in parts:
            part.load_state_dict(saved)  # type: ignore[attr-defined]
        if self.scheduler is not None:
            self.scheduler.load_state_dict(state["scheduler"])
        self.done, self._baseline = state["done"], state["baseline"]
        self._diverged_at, self.draws = state["diverged_at"], state.get("draws", self.draws)
        if (saved := state.get("statistics")) is not None:
            # Between rounds the chain has no statistics of a last step to take a shape from.
            shape, device = saved["stored"].shape[1:], self.chain.params[0].device
            like = saved["stored"].new_empty(shape, device=device)
            self._statistics = Recorder(like, self.draws, keep=True)
            self._statistics.load_state_dict(saved)
