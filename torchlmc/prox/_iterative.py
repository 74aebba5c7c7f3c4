"""Proxes that have no closed form, and take a fixed number of iterations."""

import functools
import math
import warnings

import torch
from torch import Tensor

from .. import _checks, _fast
from ._base import Prox, Step

# The first x may be blank, so a default count is checked again once a chain has moved.
_CHECKED_CALLS = (1, 100, 10_000)
_LONGER, _TOLERANCE = 8, 0.1


class Iterative(Prox):
    """A subclass writes `_approximate`.

    A fixed number of iterations needs no device synchronisation, can be compiled, and keeps the
    chains independent. No number suits every weight, so on a few calls the default is checked
    against a longer run.
    """

    iterations: int
    # The calls so far. `None` ends the checks: the user chose the count, or has been warned.
    _calls: int | None = None

    def _set_iterations(self, iterations: int | None, default: int) -> None:
        self.iterations = default if iterations is None else _checks.count("iterations", iterations)
        self._calls = 0 if iterations is None else None

    def _approximate(self, x: Tensor, step: Step, iterations: int) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, step: Step) -> Tensor:
        result = self._approximate(x, step, self.iterations)
        if self._calls is not None and not (_fast.tracing() or x.is_meta):
            vars(self)["_calls"] += 1
            if self._calls in _CHECKED_CALLS:
                self._check_count(x, step, result)
        return result

    @torch.no_grad()
    def _check_count(self, x: Tensor, step: Step, result: Tensor) -> None:
        better = self._approximate(x, step, longer := _LONGER * self.iterations)
        rounding = 10 * torch.finfo(x.dtype).eps * x.norm()
        error = float((result - better).norm() / ((x - better).norm() + rounding / _TOLERANCE))
        if error > _TOLERANCE:
            self._calls = None
            warnings.warn(
                f"after its default {self.iterations} iterations, the prox of "
                f"{type(self).__name__} is at least {error:.0%} off at this weight and step; pass "
                f"iterations={longer}, or take a smaller smoothing",
                stacklevel=2,
            )


@functools.lru_cache(maxsize=32)
def momenta(iterations: int) -> tuple[float, ...]:
    """Nesterov's extrapolation weights."""
    t, weights = 1.0, []
    for _ in range(iterations):
        t, previous = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        weights.append((previous - 1) / t)
    return tuple(weights)
