"""A network's run: a short training, a search for the step's target, and then the draws."""

import math
from typing import Any

import torch
from torch import Tensor

from ... import _distributed
from ...samplers import MCLMC
from ..adaptation import EnergyTuner
from ._ensemble import Ensemble

# Targets for the squared energy error per weight, tried in turn. They are far above what accurate
# sampling needs, so the draws are biased, but the chains move further and often predict better.
_TARGETS = (0.003, 0.02, 0.1, 0.5)
# Fractions of the steps. Each trial tests one target.
_TRAINING, _TRIAL, _SETTLING = 0.05, 0.05, 0.15
_CLEARLY_WORSE = 0.05  # in the held-out NLL
_HELD_OUT, _MOST_HELD_OUT = 0.1, 2000
_RATE, _BATCH, _LENGTH, _FIRST_STEP = 3e-3, 128, 30.0, 0.01  # Sommer et al. (2025) have the like
# For each chain: the evaluations on the held-out data in a stage, and the draws in the result.
_LOOKS, _DRAWS = 20, 100


class NetworkRun:
    """Call `advance` until `step` is `total`. All of it is in the state dict.

    Attributes:
        data: The inputs and the targets.
        scores: The held-out NLL of the trained ensemble at its best, and then of each trial.
        draws: The weights that were kept, each as (chains, weights).
    """

    def __init__(
        self,
        ensemble: Ensemble,
        inputs: Tensor,
        targets: Tensor,
        seeds: list[int],
        steps: int,
        seed: int,
    ) -> None:
        self.ensemble, self.data, self._seed, self.total = ensemble, (inputs, targets), seed, steps
        order = torch.randperm(
            len(inputs), generator=torch.Generator().manual_seed(seed), device="cpu"
        )
        held = min(math.ceil(_HELD_OUT * len(order)), _MOST_HELD_OUT)
        self._held, self._fitted = (
            (inputs[at], targets[at]) for at in (order[:held], order[held:])
        )
        self.x = torch.stack([ensemble.fresh(own) for own in seeds]).requires_grad_()
        self._optimizer = torch.optim.AdamW([self.x], _RATE)
        self._sampler = MCLMC([self.x], _FIRST_STEP, length=_LENGTH, seed=seeds[0])
        self._sampler.driven = True
        self._training, self._trial = _lengths(steps)
        self.step, self._chosen_at, self._best = 0, 0, self.x.detach().clone()
        self.scores: list[float] = [math.inf]
        self.draws: list[Tensor] = []
        self._looks: list[Tensor] = []

    @property
    def target(self) -> float:
        """The energy-error target of the current trial, or afterwards the largest harmless one."""
        trials = self.scores[1:]
        if self._chosen_at and min(trials) > self.scores[0]:  # then a bias has earned nothing
            return _TARGETS[0]
        is_refused = bool(trials) and not _is_good(trials)
        return _TARGETS[len(trials) - 1 - is_refused if self._chosen_at else len(trials)]

    def advance(self) -> None:
        """Take one step."""
        self.step += 1
        if self.step <= self._training:
            self._train()
        elif not self._chosen_at:
            self._try_target()
        else:
            self._draw()

    def _score(self, losses: Tensor) -> float:
        """The held-out loss of the mixture of all ranks' copies."""
        every = torch.cat(_distributed.from_all(losses.cpu())).nan_to_num(math.inf)
        return float((math.log(len(every)) - (-every).logsumexp(0)).mean())

    def _train(self) -> None:
        generator = torch.Generator().manual_seed(self._seed + self.step)
        batch = torch.randint(len(self._fitted[0]), (_BATCH,), generator=generator, device="cpu")
        self._optimizer.zero_grad()
        with torch.enable_grad():
            self.ensemble.losses(self.x, *(part[batch] for part in self._fitted)).sum().backward()
        self._optimizer.step()
        if (self._training - self.step) % math.ceil(self._training / _LOOKS) == 0:
            self.scores[0] = min(
                self.scores[0], self._score(self.ensemble.pointwise(self.x, *self._held))
            )

    def _move(self, data: tuple[Tensor, Tensor], adapts: bool) -> None:
        with torch.no_grad():
            value = self.ensemble.potential(self.x, *data)
            self._sampler.move_blocks(blocks := self._sampler.make_blocks(), value)
            blocks[0].commit()
            if adapts:
                EnergyTuner(self._sampler, self.target).update(self.step - self._training)

    def _try_target(self) -> None:
        self._move(self._fitted, adapts=True)
        left = (self._training - self.step) % self._trial
        if 2 * left < self._trial and left % math.ceil(self._trial / 2 / _LOOKS) == 0:
            self._looks.append(self.ensemble.pointwise(self.x, *self._held))
        if left:
            return
        self.scores.append(self._score(torch.cat(self._looks)))
        self._looks, is_good = [], _is_good(self.scores[1:])
        self._best = self.x.detach().clone() if is_good else self._best
        if not is_good or len(self.scores) > len(_TARGETS):
            self.x.detach().copy_(self._best)
            self._chosen_at = self.step

    def _draw(self) -> None:
        first = self._chosen_at + int(_SETTLING * self.total)
        self._move(self.data, adapts=self.step <= first)
        if self.step > first and (self.total - self.step) % _stride(self.total - first) == 0:
            self.draws.append(self.x.detach().to("cpu", copy=True))

    def state_dict(self) -> dict[str, Any]:
        """For a checkpoint."""
        parts = {"optimizer": self._optimizer.state_dict(), "sampler": self._sampler.state_dict()}
        own = {
            "step": self.step,
            "chosen_at": self._chosen_at,
            "scores": self.scores,
            "draws": self.draws,
        }
        return parts | own | {"x": self.x.detach(), "best": self._best, "looks": self._looks}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint."""
        self._optimizer.load_state_dict(state["optimizer"])
        self._sampler.load_state_dict(state["sampler"])
        self.x.detach().copy_(state["x"])
        self.step, self._chosen_at, self.scores = state["step"], state["chosen_at"], state["scores"]
        self._best, self.draws = state["best"].to(self.x), state["draws"]
        self._looks = [look.to(self.x.device) for look in state["looks"]]


def _lengths(steps: int) -> tuple[int, int]:
    """The steps of the training, and of each trial."""
    return max(int(_TRAINING * steps), 1), max(int(_TRIAL * steps), 2)


def _stride(steps: int) -> int:
    return max(steps // _DRAWS, 1)


def most_draws(steps: int) -> int:
    """The draws that each chain keeps in a run of this length, however many trials it makes."""
    training, trial = _lengths(steps)
    after_training = steps - training - int(_SETTLING * steps)
    lengths = (after_training - trials * trial for trials in range(1, len(_TARGETS) + 1))
    return max(math.ceil(length / _stride(length)) for length in lengths)


def _is_good(trials: list[float]) -> bool:
    """Whether the last did no harm.

    The gain or loss from a larger step grows with the length of the run. So a slightly worse score
    is tolerated only if a larger step has already improved on the first trial.
    """
    return trials[-1] <= min(trials) + _CLEARLY_WORSE * (min(trials) < trials[0])
