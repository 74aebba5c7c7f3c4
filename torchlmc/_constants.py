"""A module whose constants follow the dtype and device of its input."""

from typing import Any

from torch import Tensor, nn

from . import _checks, _fast


class ConstantsModule(nn.Module):
    """Holds each constant as a float, a buffer or a parameter, whichever it was given as."""

    def hold_constant(self, name: str, value: Any) -> None:
        """Keep a number or a tensor as the attribute `name`."""
        if isinstance(value, int | float | nn.Parameter) or value is None:
            setattr(self, name, value)
        else:
            self.register_buffer(name, _checks.real_tensor(name, value).clone())

    def constant_like(self, name: str, x: Tensor, flip: tuple[int, ...] = ()) -> Any:
        """That attribute, on the device and in the dtype of x, with the axes of `flip` reversed."""
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        is_cheap = value.is_cpu and x.is_cpu
        if is_cheap or value.requires_grad or _fast.tracing() or value.is_inference():
            return (value.flip(flip) if flip else value).to(x.device, x.dtype)
        # A copy to a device waits for it, and one on it is a launch, so make that copy once.
        copies = self.__dict__.setdefault("_copies", {})
        key = (id(value), value._version, x.device, x.dtype)
        if (name, flip) not in copies or copies[name, flip][0] != key:
            copy = (value.flip(flip) if flip else value).to(x.device, x.dtype)
            copies[name, flip] = key, copy, value
        return copies[name, flip][1]

    def extra_repr(self) -> str:
        shown = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if isinstance(value, int | float | str) and name[0] != "_" and name != "training"
        )
        return ", ".join(shown)
