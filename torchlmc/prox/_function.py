"""A prox from another library."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from ._base import Prox, Step, checked, total


class Function(Prox):
    """A term whose prox, and perhaps whose value, are functions from elsewhere.

    PyProximal's operators and deepinv's priors can be passed whole, or as their `prox` methods.
    PyProximal's get flat NumPy arrays, and deepinv's get the step as their `gamma`.

    Args:
        prox: `prox(x, step)` is the y that minimises g(y) + |y - x|^2 / (2 step).
        value: `value(x)` is g, or has a value for each member of a batch. Only Metropolis samplers,
            `replicas` and `lp` need it.
        dims: The number of last axes that make one scene, if the functions take only one at a
            time. With `None` they get all of x, chains included.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> square = prox.Function(lambda x, step: x / (1 + step), lambda x: x.square().sum() / 2)
        >>> square(torch.tensor([3.0]), 2.0), square.value(torch.ones(2, 4), batch_dims=1)
        (tensor([1.]), tensor([2., 2.]))
    """

    _is_checked = False

    def __init__(self, prox: Any, value: Any = None, *, dims: int | None = None) -> None:
        super().__init__()
        if hasattr(prox, "prox"):
            prox, value = prox.prox, prox if value is None else value
        if not callable(prox) or not (value is None or callable(value)):
            raise TypeError(f"prox and value must be functions, not {prox!r:.60} and {value!r:.60}")
        self._prox, self._value = prox, value
        self.dims = None if dims is None else _checks.count("dims", dims)

    def forward(self, x: Tensor, step: Step) -> Tensor:
        if self.dims is None or x.ndim <= self.dims:
            return self._one(x, checked(step))
        scenes = x.flatten(0, -self.dims - 1)
        steps = (step + x.real.new_zeros(*x.shape[: -self.dims], *[1] * self.dims)).flatten()
        pairs = zip(scenes, steps.tolist(), strict=True)
        return torch.stack([self._one(scene, step) for scene, step in pairs]).view_as(x)

    def _one(self, x: Tensor, step: Any) -> Tensor:
        if _takes_numpy(self._prox):
            step = _flat(step.expand(x.shape)) if isinstance(step, Tensor) else step
            return torch.tensor(self._prox(_flat(x), step)).to(x).view(x.shape)
        result = self._prox(x, gamma=step) if _takes_gamma(self._prox) else self._prox(x, step)
        if getattr(result, "shape", None) != x.shape:
            found = tuple(result.shape) if hasattr(result, "shape") else type(result).__name__
            raise ValueError(f"prox must return the shape of x, {tuple(x.shape)}, not {found}")
        return torch.as_tensor(result, dtype=x.dtype, device=x.device)

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        if self._value is None:
            raise NotImplementedError("pass prox.Function a value, or use a sampler such as MYULA")
        if self.dims is None or x.ndim <= self.dims:
            found = torch.as_tensor(self._value(_flat(x) if _takes_numpy(self._value) else x))
            if found.dtype == torch.bool:  # PyProximal's constraints say whether they are met.
                found = torch.where(found, 0.0, math.inf)
            if found.shape[:batch_dims] == x.shape[:batch_dims]:
                return total(found.to(x.real), batch_dims)
        if self.dims is None and not self._is_checked:
            self._is_checked = True
            self._warn_of_coupling(x)
        # A member keeps its axis unless the function has asked for single scenes.
        members = x.split(1) if self.dims is None and batch_dims == 1 else x.unbind()
        inner = max(batch_dims - 1, 0)
        values = torch.stack([self.value(member, inner) for member in members])
        return total(values, batch_dims)

    @torch.no_grad()
    def _warn_of_coupling(self, x: Tensor) -> None:
        """A value for each chain was asked for, so the prox must keep the chains apart too."""
        probe = 1 + torch.arange(x.numel(), device=x.device).sin().view(x.shape).to(x.dtype)
        if not torch.allclose(self(probe, 0.1)[:1], self(probe[:1], 0.1), 1e-3, 1e-3):
            warnings.warn(
                f"this prox takes all {len(x)} chains for one scene; pass dims={x.ndim - 1} to "
                "prox.Function",
                stacklevel=2,
            )


def _flat(x: Tensor) -> Any:
    return np.array(x.numpy(force=True)).ravel()  # a copy, since some operators write to it


def _takes_numpy(function: Callable[..., Any]) -> bool:
    kinds = type(getattr(function, "__self__", function)).__mro__
    return any(kind.__module__.startswith("pyproximal") for kind in kinds)


def _takes_gamma(function: Callable[..., Any]) -> bool:
    """deepinv's priors would take a second argument for a parameter of g, and ignore it."""
    if inspect.isbuiltin(function):
        return False
    gamma = inspect.signature(function).parameters.get("gamma")
    return gamma is not None and gamma.kind == gamma.KEYWORD_ONLY
