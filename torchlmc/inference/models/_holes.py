"""Detecting regions where U is finite but its gradient is not, which no path can cross."""

import torch
from torch import Tensor

from ._space import Space

NAN_GRADIENT = (
    "the gradient in {} is NaN where U is finite{}. torch.where hides a root, a log or a "
    "division from U, but not from its gradient: make the argument safe first, for example with "
    "clamp_min. A rate of exactly 0 has the same effect"
)
# Only points within this much of a chain's own U count. Far higher, overflow causes NaNs in regions
# of negligible probability.
_REACH = 10.0
# The least number and fraction of paths to report. Exact ties of floats are far rarer.
_ENOUGH, _LEAST_SHARE = 5, 1e-3


class Holes:
    """Counts the paths that end in one."""

    def __init__(self, space: Space) -> None:
        self._space, self._paths, self._hits = space, 0, 0
        self._ceiling: Tensor | None = None
        self._found: list[tuple[Tensor, Tensor, Tensor]] = []

    def begin_path(self, values: Tensor) -> None:
        """Watch the next path, which starts at these values of U."""
        self._paths += len(values)
        self._ceiling = values + _REACH + 3 * len(self._space.start) ** 0.5

    def see(self, x: Tensor, value: Tensor, grad: Tensor) -> None:
        """Take a point of each chain's path."""
        if self._ceiling is not None:
            self._found.append((grad.isnan().any(1) & (value < self._ceiling), x, grad))

    def end_path(self) -> None:
        """Raise a `ValueError` once they are too many to be chance."""
        found, self._found, self._ceiling = self._found, [], None
        if not (found and (is_hit := torch.stack([own for own, *_ in found])).any()):
            return
        self._hits += int(is_hit.any(0).sum())
        if self._hits >= max(_ENOUGH, _LEAST_SHARE * self._paths):
            step, chain = is_hit.nonzero()[0].tolist()
            _, x, grad = found[step]
            name = self._space.name_at(int(grad[chain].isnan().nonzero()[0]))
            value = self._space.constrain(x[chain, None])[0][name]
            where = f", as at {name} = {float(value):.3g}" if value.numel() == 1 else ""
            raise ValueError(NAN_GRADIENT.format(name, where))
