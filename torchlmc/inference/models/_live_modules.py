"""A potential that calls a module with the module's own weights, and not the sampled ones."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn


@contextlib.contextmanager
def refusing_live_modules(init: Mapping[str, Tensor]) -> Iterator[None]:
    """Watch a call of the potential. A module that `init` does not describe may stay fixed."""
    live: dict[tuple[nn.Module, str], tuple[str, nn.Module]] = {}
    swapped: set[tuple[nn.Module, str]] = set()

    def note(module: nn.Module, _inputs: object) -> None:
        weights = dict(module.named_parameters())
        is_described = all(n in init and init[n].shape == p.shape for n, p in weights.items())
        for path, weight in weights.items():
            owner, _, key = path.rpartition(".")
            slot = module.get_submodule(owner), key
            if not isinstance(weight, nn.Parameter):  # as under functional_call
                swapped.add(slot)
            elif is_described and weight.requires_grad:
                live.setdefault(slot, (path, module))
            elif name := next((n for n, x in init.items() if _is_copy(x, weight)), None):
                live.setdefault(slot, (name, module))

    with nn.modules.module.register_module_forward_pre_hook(note), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*global hooks")
        yield
    for name, module in (found for slot, found in live.items() if slot not in swapped):
        raise ValueError(
            f"the potential calls a {type(module).__name__} with the module's own {name!r}, so the "
            "sampled one would not reach the likelihood. Call torch.func.functional_call(module, "
            "weights, inputs); if the module is meant to stay fixed, compute its output beforehand"
        )


def _is_copy(start: Tensor, weight: Tensor) -> bool:
    """Whether `start` is this weight. Whole numbers may match by chance, so must share memory."""
    if (start.shape, start.device) != (weight.shape, weight.device) or not start.numel():
        return False
    is_plain = bool((start == start.round()).all())
    is_shared = start.data_ptr() == weight.data_ptr()
    return is_shared or (not is_plain and torch.equal(start.to(weight), weight))
