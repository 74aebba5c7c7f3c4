"""A module whose constants follow the dtype and device of its input."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from . import _checks, _fast


class ConstantsModule(nn.Module):
    """Holds each constant as a float, a buffer or a parameter, whichever it was given as."""

    def hold_constant(self, name: str, value: Any) -> None:
        """Keep a number or a tensor as the attribute `name`.

        If it is a `Parameter`, or a tensor that requires a gradient, it is stored by reference:
        each call reads its current value and passes gradients back to it. Any other tensor is
        copied.
        """
        if isinstance(value, int | float | complex | nn.Parameter) or value is None:
            setattr(self, name, value)
        else:
            tensor = _checks.real_or_complex_tensor(name, value)
            self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # torch's `to` would swap a buffer for a copy, which no longer follows the user's tensor.
        followed = {k: t for k, t in self._buffers.items() if t is not None and t.requires_grad}
        super()._apply(fn, recurse)
        self._buffers.update(followed)
        return self

    def constant_like(self, name: str, x: Tensor, flip: tuple[int, ...] = ()) -> Any:
        """That attribute, on the device and in the precision of x, with `flip`'s axes reversed."""
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        dtype = x.dtype
        if value.is_complex() != x.is_complex():
            dtype = dtype.to_complex() if value.is_complex() else dtype.to_real()

        def converted(value: Tensor) -> Tensor:
            return (value.flip(flip) if flip else value).to(x.device, dtype)

        if value.is_cpu and x.is_cpu:
            return converted(value)
        # Cache the copy: a transfer synchronises the device, and a cast costs a kernel launch.
        return self.derived_constant(name, (flip, x.device, dtype), converted)

    def derived_constant(self, name: str, form: Any, make: Callable[[Tensor], Tensor]) -> Tensor:
        """Return `make` of a tensor, cached under `form` until that tensor is modified."""
        value = getattr(self, name)
        if value.requires_grad or _fast.tracing() or value.is_inference():
            return make(value)
        copies, key = vars(self).setdefault("_copies", {}), (id(value), value._version)
        if (name, form) not in copies or copies[name, form][0] != key:
            with torch.inference_mode(False):
                copies[name, form] = key, make(value), value
        return copies[name, form][1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_copies"}

    def extra_repr(self) -> str:
        shown = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if isinstance(value, int | float | str) and name[0] != "_" and name != "training"
        )
        return ", ".join(shown)


def tensors_of(module: nn.Module) -> list[Tensor]:
    """The parameters and buffers of a module and of all its parts."""
    held = (t for part in module.modules() for t in (part._parameters | part._buffers).values())
    return [tensor for tensor in held if tensor is not None]
