"""Applying a function of one draw to all of them."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .. import _memory

_VALUES_AT_ONCE, _MOST_AT_ONCE = 2**20, 256


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's generators, which distributions draw from, and put them back afterwards."""
    has_cuda = torch.cuda.is_initialized()
    with torch.random.fork_rng(range(torch.cuda.device_count() if has_cuda else 0)):
        torch.default_generator.manual_seed(seed)
        if has_cuda:
            torch.cuda.manual_seed_all(seed)
        yield


@torch.no_grad()
def each_draw(
    function: Callable[..., Mapping[str, Tensor]], draws: Mapping[str, Tensor], what: str
) -> dict[str, Tensor]:
    """The function's results as (chain, draw, ...), given draws of that shape as keywords.

    Args:
        what: A name for the results, used in the error if they do not fit in memory.
    """
    shape = next(iter(draws.values())).shape[:2]
    first = function(**{name: x[0, 0] for name, x in draws.items()})
    size = sum(x.nbytes for x in first.values()) * shape.numel()
    _memory.require(size, f"keeping {what} of every draw", "ask for a smaller ess")
    found = {name: x.new_empty(shape + x.shape) for name, x in first.items()}
    values = sum(x.numel() for x in first.values()) + sum(x[0, 0].numel() for x in draws.values())
    at_once = min(max(_VALUES_AT_ONCE // values, 1), _MOST_AT_ONCE)

    def looped(rows: dict[str, Tensor]) -> dict[str, Tensor]:
        each = zip(*rows.values(), strict=True)
        results = [function(**dict(zip(rows, row, strict=True))) for row in each]
        return {name: torch.stack([own[name] for own in results]) for name in found}

    apply: Any = torch.vmap(lambda row: dict(function(**row)), randomness="different")
    for places in torch.arange(shape.numel(), device="cpu").split(at_once) if found else ():
        at = places // shape[1], places % shape[1]
        rows = {name: x[at] for name, x in draws.items()}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                results = apply(rows)
        except (RuntimeError, ValueError, TypeError):  # the loop raises what is not vmap's doing
            results = (apply := looped)(rows)
        for name, own in results.items():
            found[name][at] = own
    return found
