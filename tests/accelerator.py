"""A stand-in for a GPU. Tensors stay on the CPU, and a flag on their storage says where they are.

Under it, code takes its branches for that device, and is refused what the device refuses: mixing
with host tensors, NumPy, on Apple's GPUs float64, and under `use_deterministic_algorithms` what any
supported torch cannot repeat. `index_add_` sums in any order. It shows nothing of speed or kernels.
"""

import contextlib
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

READS = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "__format__", "nonzero"}
MAY_MIX = {"copy_", "__getitem__", "__setitem__", "view_as", "expand_as", "__set__", "backward"}
MAY_MIX |= {"grad", "_has_compatible_shallow_copy_type"}


def tensors(values):
    return [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]


def is_there(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return getattr(tensor.untyped_storage(), "is_there", False)


def placed(values, there=True):
    for tensor in tensors(values):
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        tensor.untyped_storage().is_there = there
    return values


def is_unrepeatable(name, args, kwargs):
    has_more = len(args) > 1
    if name in ("median", "nanmedian"):
        return has_more or "dim" in kwargs
    if name == "bincount":
        return has_more or "weights" in kwargs
    if name in ("cumsum", "cumsum_"):
        return args[0].is_floating_point()
    return name in ("kthvalue", "histc", "put_")


class Accelerator(TorchFunctionMode):
    """`waits` counts the times that the host reads from the device."""

    def __init__(self, kind):
        super().__init__()
        self.device, self.waits = torch.device(kind, 0), 0
        self.random = np.random.default_rng(0)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        inputs = tensors((args, kwargs))
        there = any(map(is_there, inputs))
        if name == "__get__":
            key = getattr(function.__self__, "__name__", "")
            answers = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
            return answers[key] if there and key in answers else placed(function(*args), there)
        if function is torch.device or name == "_parse_to":
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.checked(name, self.moved(name, *args, **kwargs))
        if there and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError(f"a tensor on {self.device} cannot be given to NumPy")
        if there and name not in MAY_MIX and any(t.ndim and not is_there(t) for t in inputs):
            raise RuntimeError(f"{name} was given tensors on both {self.device} and the CPU")
        if there and torch.are_deterministic_algorithms_enabled():
            if is_unrepeatable(name, args, kwargs):
                raise RuntimeError(f"{name} has no deterministic implementation on {self.device}")
        elif there and name == "index_add_":
            into, axis, index, terms = args
            with _disable_current_modes():  # so that nothing counts these as launches
                order = torch.from_numpy(self.random.permutation(len(index)))
                args = into, axis, index[order], terms.index_select(axis, order)
        self.waits += there and name in READS
        if name in ("copy_", "__setitem__", "__getitem__"):
            there = is_there(args[0])
        if (asked := kwargs.get("device")) is not None and torch.device(asked).type != "meta":
            there, kwargs["device"] = torch.device(asked).type != "cpu", "cpu"
        result = function(*args, **kwargs)
        if name == "backward":
            placed([leaf.grad for leaf in leaves(args[0].grad_fn) if is_there(leaf)])
        fresh = [t for t in tensors(result) if not any(t is given for given in inputs)]
        placed(fresh if there else [])
        return self.checked(name, result)

    def moved(self, name, tensor, *args, copy=False, **kwargs):
        device, dtype = (
            (name, None) if name in ("cpu", "cuda") else torch._C._nn._parse_to(*args, **kwargs)[:2]
        )
        like = tensors(args) or [tensor] * (device is None)
        there = is_there(like[0]) if like else torch.device(device).type != "cpu"
        crosses = there != is_there(tensor)
        self.waits += crosses and not there
        return placed(tensor.to(dtype or tensor.dtype, copy=copy or crosses), there)

    def checked(self, name, result):
        for made in tensors(result) if self.device.type == "mps" else ():
            if made.dtype == torch.float64 and is_there(made):
                raise TypeError(f"{name} makes float64, which {self.device} does not have")
        return result


def leaves(node):
    waiting, seen = [node], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [after for after, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


@contextlib.contextmanager
def accelerator(kind="cuda"):
    class Generator(torch.Generator):
        def __new__(cls, device=None):
            return super().__new__(cls)

    with (
        mock.patch("torch.Generator", Generator),
        mock.patch("torchlmc.noise._has_generator", lambda like: like.is_cuda),
        mock.patch("torchlmc._fast._has_triton", return_value=False),  # unless it is forced
        mock.patch("torchlmc._memory.available", return_value=2**33),
        mock.patch("torchlmc.samplers._clipping.ClippingWatch.look"),  # it uses CUDA's events
        Accelerator(kind) as device,
    ):
        yield device
