"""SAPG: the prior's scale by marginal likelihood (Vidal, De Bortoli, Pereyra, Durmus, 2020)."""

import math
from typing import Any

from torch import Tensor

from ... import _fast
from ...inference import Tuner
from ..chains import ImageChain, last_scene
from ..model import Model

MIN_WARMUP = 50
_EVERY = 5  # steps between updates
_GAIN = 2.0  # of the stochastic approximation; its fixed point does not depend on it
_SHARE = 0.85  # of the warm-up; the rest lets the chain settle at the final tau
_MAX_RISE = 30.0  # over the first guess: an image of pure noise would drive tau up for ever


def default_warmup(chain: ImageChain, draws: int | None = None) -> int:
    """Enough steps to forget the start.

    A short run of `draws` gets a short warm-up. If that is too short, the draws are too few as
    well, and the verdict reports it.
    """
    relaxation = chain.relaxation()
    steps = max(1000, 30 * relaxation) if chain.calibrating else max(500, 15 * relaxation)
    most = 10_000 if draws is None else min(max(4 * draws, MIN_WARMUP * chain.calibrating), 10_000)
    return min(100 * math.ceil(steps / 100), most)


def warmup_tuners(chain: ImageChain, warmup: int) -> list[Tuner]:
    """The SAPG tuner for a run's own warm-up, if the model has left it open."""
    return [ScaleTuner(chain, warmup)] if chain.calibrating else []


def tune_scale(
    model: Model, start: Tensor | None, seed: int, draws: int | None = None, **options: Any
) -> None:
    """Estimate the model's scale in a warm-up of its own, if it has left it open."""
    if model.tunes_scale:
        chain = ImageChain(model, start, 1, seed)
        warmup = default_warmup(chain, draws)
        last_scene(chain, warmup + 1, warmup_tuners(chain, warmup), **options)


class ScaleTuner:
    """A `Tuner` that moves the log of the scale, tau, up the slope of the marginal likelihood.

    Per pixel that slope is 1 - E[x . grad prior(x)], which for unsmoothed TV vanishes where
    tau = pixels / E[TV(x)]. The 1 is the temperature. It is measured from the velocities, since
    the few percent by which a finite step heats the chain would shift tau by tens of percent.
    """

    def __init__(self, chain: ImageChain, warmup: int) -> None:
        if warmup < MIN_WARMUP:
            raise ValueError(
                f"tau is estimated during warm-up, which takes at least {MIN_WARMUP} steps, not "
                f"warmup={warmup}; pass tau, or leave warmup unset"
            )
        self.chain, self.last = chain, int(_SHARE * warmup) // _EVERY * _EVERY
        self.ceiling = math.log(_MAX_RISE * chain.model.scale)
        self.history: list[float] = []  # of log tau

    def update(self, step: int) -> None:
        """Take one step of stochastic approximation, or end with the mean of the last third."""
        step *= self.chain.stride
        if step % _EVERY or step > self.last:
            return
        chain, group = self.chain, self.chain.sampler.param_groups[0]
        damping = group["friction"] * group["lr"]
        log_tau = math.log(chain.model.scale)
        if step * damping > 1:  # Until then the chain has not reached its temperature.
            slope = self._temperature(math.exp(-damping)) - chain.prior_virial()
            move = _GAIN * min(_EVERY * damping, 0.5) * slope
            log_tau += max(min(move, 0.1), -0.1) if math.isfinite(move) else 0.0
        self.history.append(min(log_tau, self.ceiling))
        if step < self.last:
            chain.set_scale(math.exp(self.history[-1]))
        else:
            late = self.history[-len(self.history) // 3 :]
            chain.settle(math.exp(sum(late) / len(late)))

    def _temperature(self, keep: float) -> float:
        """E[x . grad U] per pixel in a stationary BAOAB chain, less the prior's flat directions."""
        velocity = self.chain.sampler.state[self.chain.params[0]]["velocity"]
        excess = _fast.dot(velocity, velocity) / velocity.numel() - 1
        pixels = velocity.shape[-self.chain.model.observation.dims :].numel()
        return 1 + excess * ((1 + keep) / (2 * keep)) ** 2 - 1 / pixels

    def state_dict(self) -> dict[str, Any]:
        """Numbers for a checkpoint."""
        return {"history": list(self.history)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint."""
        self.history = list(state["history"])
