"""Named, constrained parameters as one unconstrained vector."""

import copy
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from ... import _checks, _precision
from ._bijections import bijection_onto

FREE = "{}_unconstrained"  # stands for a site that no one constraint describes


class Space:
    """The values of `init`, flattened and joined in order, each through its constraint's bijection.

    Attributes:
        init: Each parameter's start, as a tensor.
        start: All of them as a vector, in the widest dtype that their device has.
        maps: The bijection of each parameter that has a constraint.
    """

    def __init__(self, init: Any, limits: Mapping[str, Any] | None) -> None:
        if not (isinstance(init, Mapping) and init and all(isinstance(key, str) for key in init)):
            raise TypeError(
                f"init must be a dict from names to tensors, as {{'x': torch.zeros(3)}}, "
                f"not {init!r:.80}"
            )
        if unknown := [name for name in limits or {} if name not in init]:
            raise ValueError(f"constraints names {unknown}, and init has only {list(init)}")
        device = next((v.device for v in init.values() if isinstance(v, Tensor)), None)
        self.init = {name: _checked(name, value) for name, value in init.items()}
        self.init |= {n: self.init[n].to(device) for n in init if not isinstance(init[n], Tensor)}
        if not any(value.numel() for value in self.init.values()):
            raise ValueError(f"init must hold values to sample, and {list(init)} are all empty")
        self.maps = {n: _bijection(n, c, self.init[n]) for n, c in (limits or {}).items()}
        free = [self._unconstrained(name, value) for name, value in self.init.items()]
        self._shapes, self._sizes = [x.shape for x in free], [x.numel() for x in free]
        wide = _precision.widest(free[0].device)
        self.start = torch.cat([x.to(wide).reshape(-1) for x in free])

    def _unconstrained(self, name: str, value: Tensor) -> Tensor:
        free = self.maps[name].inv(value) if name in self.maps else value
        if not free.isfinite().all():
            raise ValueError(f"init[{name!r}] lies on the edge of its constraint; start inside it")
        return free

    def is_bounded(self, name: str) -> bool:
        """Whether a parameter's support is bounded, so that a flat prior on it is proper."""
        if (bijection := self.maps.get(name)) is None:
            return False
        far = self.start.new_full(self._shapes[list(self.init).index(name)], 12.0)
        return all(bijection.log_abs_det_jacobian(x, bijection(x)).sum() < 0 for x in (far, -far))

    def is_interval(self, name: str) -> bool:
        """Whether each entry of a parameter lies between two bounds of its own."""
        shape = self._shapes[list(self.init).index(name)]
        return shape == self.init[name].shape and self.is_bounded(name)

    def slices(self) -> dict[str, slice]:
        """Where each parameter lies in the vector."""
        ends = itertools.pairwise(itertools.accumulate(self._sizes, initial=0))
        return {name: slice(*pair) for name, pair in zip(self.init, ends, strict=True)}

    def name_at(self, index: int) -> str:
        """The name of the parameter to which an entry of the vector belongs."""
        return next(name for name, at in self.slices().items() if index < at.stop)

    def label(self, index: int) -> str:
        """The same with the entry's own index, if it is one of the parameter's."""
        name = self.name_at(index)
        shape = self._shapes[list(self.init).index(name)]
        if not shape or shape != self.init[name].shape:
            return name
        place = np.unravel_index(index - self.slices()[name].start, shape)
        return f"{name}[{','.join(map(str, place))}]"

    def constrain(self, x: Tensor, wide: bool = False) -> tuple[dict[str, Tensor], Tensor | float]:
        """The parameters of each row of x, and the log of the Jacobian.

        Args:
            wide: Keep x's dtype, and not each parameter's own.
        """
        values, log_jacobian = {}, 0.0
        parts = [x] if len(self._sizes) == 1 else x.split(self._sizes, 1)
        for (name, like), part, shape in zip(self.init.items(), parts, self._shapes, strict=True):
            value = free = part.reshape(len(x), *shape)
            if name in self.maps:
                value = self.maps[name](free)
                terms = self.maps[name].log_abs_det_jacobian(free, value)
                log_jacobian = log_jacobian + (terms.flatten(1).sum(1) if terms.ndim > 1 else terms)
            values[name] = value if wide else value.to(like.dtype)
        return values, log_jacobian


def _checked(name: str, value: Any) -> Tensor:
    label = f"init[{name!r}]"
    if isinstance(value, int | float):
        value = torch.tensor(float(value))
    value = _checks.finite(label, _checks.real_tensor(label, value).detach())
    if value.itemsize < 4:
        raise ValueError(f"{label} must hold values in float32 or float64, not {value.dtype}")
    return value


def _bijection(name: str, limit: Any, value: Tensor) -> Transform:
    if isinstance(limit, Transform):
        return limit
    if not isinstance(limit, constraints.Constraint):
        raise TypeError(
            f"constraints[{name!r}] must be one of torch.distributions.constraints, such as "
            f"positive, or a Transform; not {limit!r:.80}"
        )
    if getattr(limit, "dim", -1) >= 0:  # of `cat` or `stack`; from the end, it skips the chains
        limit = copy.copy(limit)
        limit.dim -= value.ndim
    try:
        bijection = bijection_onto(limit)
    except NotImplementedError:
        remedy = "make its free entries the parameter, and build it in the potential"
        if limit.is_discrete:
            remedy = "sum a discrete parameter out of the potential, or sample it with DMALA"
        raise ValueError(
            f"torch has no smooth map onto {limit}, the constraint of {name!r}; {remedy}"
        ) from None
    if value.ndim < limit.event_dim or not limit.check(value).all():
        raise ValueError(f"init[{name!r}] is {value!s:.80}, which does not meet {limit}")
    return bijection
