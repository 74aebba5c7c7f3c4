"""This process's place in the default process group, if there is one."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

from torch import distributed

_is_alone = contextvars.ContextVar("is_alone", default=False)


def world_size() -> int:
    """The number of processes; 1 without a process group."""
    ready = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if ready and not _is_alone.get() else 1


def rank() -> int:
    """This process's number; 0 without a process group."""
    return distributed.get_rank() if world_size() > 1 else 0


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Work as if there were no other ranks."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def from_all(value: Any) -> list[Any]:
    """Each rank's value, in the order of the ranks."""
    values = [value] * world_size()
    if len(values) > 1:
        distributed.all_gather_object(values, value)
    return values


def from_first(work: Callable[[], Any]) -> Any:
    """Only the first rank does the work, and every rank gets its result or its error."""
    outcome = None
    if rank() == 0:
        try:
            with alone():
                outcome = work()
        except Exception as error:  # the other ranks must not be left waiting
            outcome = error
    if isinstance(outcome := from_all(outcome)[0], Exception):
        raise outcome
    return outcome
