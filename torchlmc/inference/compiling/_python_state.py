"""Finds a potential's Python state, which a compiled program would freeze."""

import functools
import itertools
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

_DEPTH, _MOST_ITEMS = 8, 64


def python_state(function: Any) -> list[Any]:
    """The numbers and lengths that can be reached from a function, to compare across its calls."""
    return list(_walk(function, _DEPTH, set()))


def _walk(item: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    if isinstance(item, int | float | str | np.generic | itertools.count):
        yield repr(item)
        return
    opaque = torch.Tensor | torch.optim.Optimizer | types.ModuleType | type
    if depth == 0 or id(item) in seen or isinstance(item, opaque):
        return
    seen.add(id(item))
    if isinstance(item, dict | list | tuple):
        yield len(item)
    for part in itertools.islice(_parts(item), _MOST_ITEMS):
        yield from _walk(part, depth - 1, seen)


def _parts(item: Any) -> Iterator[Any]:
    if isinstance(item, dict | list | tuple):
        yield from item.values() if isinstance(item, dict) else item
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, types.MethodType):
        yield from (item.__self__, item.__func__)
    elif isinstance(item, types.FunctionType):
        for cell in item.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # its variable has not been assigned
                continue
        yield item.__defaults__
        if not (item.__module__ or "").startswith(("torch.", "torchlmc.")):
            yield from map(item.__globals__.get, item.__code__.co_names)
    yield from getattr(item, "__dict__", {}).values()
