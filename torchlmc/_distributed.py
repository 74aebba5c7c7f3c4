"""This process's place in the default process group, if there is one."""

from torch import distributed


def world_size() -> int:
    """The number of processes; 1 without a process group."""
    ready = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if ready else 1


def rank() -> int:
    """This process's number; 0 without a process group."""
    return distributed.get_rank() if world_size() > 1 else 0
