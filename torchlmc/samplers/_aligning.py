"""Settings with a value for each chain, as a user's own sampler sees them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._block import Block

_PER_CHAIN = ("lr", "temperature", "smoothing")
_ARITHMETIC = {"add", "sub", "mul", "div", "truediv", "pow", "addcmul", "addcdiv", "lerp", "where"}
_ARITHMETIC |= {"minimum", "maximum", "clamp", "clamp_min", "clamp_max", "lt", "le", "gt", "ge"}


class AligningBlock(Block):
    """A block that broadcasts per-chain settings automatically, for user-defined samplers.

    The built-in samplers reshape such a setting for each parameter themselves.
    """

    def __getitem__(self, key: str) -> Any:
        value = self.group[key]
        is_vector = key in _PER_CHAIN and isinstance(value, Tensor) and value.ndim == 1
        if is_vector and all(p.shape[:1] == value.shape for p in self.params):
            return value.as_subclass(_PerChain)
        return value


class _PerChain(Tensor):
    """A vector that arithmetic takes along the first axis, where torch would take the last."""

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        with torch._C.DisableTorchFunctionSubclass():
            tensors = [v for v in (*args, *kwargs.values()) if isinstance(v, Tensor)]
            axes = max((tensor.ndim for tensor in tensors), default=0)
            if axes > 1 and _ARITHMETIC & {name, name.removeprefix("r"), name.removeprefix("i")}:

                def aligned(value: Any) -> Any:
                    return value.view(-1, *[1] * (axes - 1)) if isinstance(value, cls) else value

                return func(*map(aligned, args), **{k: aligned(v) for k, v in kwargs.items()})
            result = func(*args, **kwargs)
            is_new = isinstance(result, Tensor) and not any(result is t for t in tensors)
            return result.as_subclass(cls) if is_new and axes == result.ndim == 1 else result
