"""A short warm-up, whose friction starts high and falls as in Nesterov's method."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from ._chain import ImageChain

# The damping at step t is this over t. A residual then decays as t^-3, and the least constrained
# directions, which a high friction slows down, still get 8 relaxation times.
_COOLING = 6.0
_MOST_DAMPING = 0.5
# The warm-up's time, which is steps times step size, for each unit of the largest difference
# between neighbouring pixels. It was chosen on one simulated star field.
_TRAVEL = 3
_FEWEST_STEPS, _MOST_STEPS = 100, 2000


def cooled_damping(step: int) -> float:
    """The friction times the step size, so many steps into a warm-up."""
    return min(_COOLING / max(step, 1), _MOST_DAMPING)


def short_warmup(chain: ImageChain) -> int:
    """The steps in which `Cooling` reaches the chain's own friction."""
    return min(max(10 * math.ceil(_COOLING * chain.relaxation() / 10), _FEWEST_STEPS), _MOST_STEPS)


def travel_steps(chain: ImageChain) -> int:
    """The steps that the start's sharpest edge or brightest point needs to reach its height.

    The prior's force is weak on a pixel that differs greatly from its neighbours. A star may
    therefore take thousands of steps to reach its brightness, and far more at the chain's usual
    friction.
    """
    start = chain.params[0].detach()[chain.model.observation.frame]
    jump = float(start.diff().abs_().max()) if start.shape[-1] > 1 else 0.0
    steps = _TRAVEL * jump / chain.sampler.param_groups[0]["lr"]
    return 10 * int(min(steps, _MOST_STEPS) / 10)


def cooled_draws(
    chain: ImageChain, steps: int, on_steps: Callable[[int], None]
) -> Iterator[Tensor]:
    """The scenes after each stride of a short run under `Cooling`. Each overwrites the last."""
    cooling = Cooling(chain, steps)
    for step in range(1, 1 + steps // chain.stride):
        chain.step()
        cooling.update(step)
        on_steps(chain.stride)
        yield chain.states()[0]
    chain.require_stable()


class Cooling:
    """A `Tuner` that takes the start's excess energy out of a kinetic chain, in `warmup` steps.

    Args:
        share: The final friction, as a fraction of the chain's own.
        coasting: The number of initial steps in which the friction may fall below the final one.
    """

    def __init__(
        self, chain: ImageChain, warmup: int, share: float = 1.0, coasting: int = 0
    ) -> None:
        group = chain.sampler.param_groups[0]
        self._chain, self._warmup, self._coasting = chain, warmup, coasting
        self._lr, self._friction = group["lr"], group["friction"] * share
        self.update(0)

    def update(self, step: int) -> None:
        """Set the friction of the steps that follow."""
        step *= self._chain.stride
        cooled = cooled_damping(step) / self._lr if step < self._warmup else 0.0
        self._chain.set_friction(cooled if step < self._coasting else max(cooled, self._friction))

    def state_dict(self) -> dict[str, Any]:
        """Nothing: the sampler holds the friction."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """There is nothing to load."""
