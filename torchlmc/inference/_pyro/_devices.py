"""Device handling: a distribution built from plain numbers is on the CPU, wherever the data are."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree


class Gathering(TorchFunctionMode):
    """Moves CPU tensors to the GPU when an operation mixes the two devices.

    Attributes:
        device: That GPU, once one has been met.
    """

    device: torch.device | None = None

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        tensors = (x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, Tensor))
        if device := next((x.device for x in tensors if not (x.is_cpu or x.is_meta)), None):
            self.device = device
            is_write = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            rest, kwargs = pytree.tree_map_only(Tensor, self._moved, (args[is_write:], kwargs))
            args = (*args[:is_write], *rest)  # a copy of the target would lose what is written
        return function(*args, **kwargs)

    def _moved(self, x: Tensor) -> Tensor:
        return x.to(self.device) if x.is_cpu else x


def bounds_on(limit: Any, device: torch.device) -> Any:
    """A constraint with its tensors, and those of its transforms, moved to the device."""
    if isinstance(limit, list):
        return [bounds_on(part, device) for part in limit]
    if not isinstance(limit, Constraint | torch.distributions.Transform):
        return limit.to(device) if isinstance(limit, Tensor) else limit
    moved = copy.copy(limit)
    vars(moved).update({name: bounds_on(part, device) for name, part in vars(limit).items()})
    return moved
