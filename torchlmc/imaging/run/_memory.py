"""The memory that sampling takes, and the tiles that follow from a budget."""

import math
import operator
import os

import torch

from ... import _fast, _memory
from ..chains import METHODS, Kinetic
from ..model import Observation, Trait
from ..model.priors import FieldOfExperts
from ..problem import Notes, Problem, Tile, tiles_for

# The peak number of scene-sized arrays, besides those of each chain's sampler. These counts and the
# slack factors were measured with benchmarks/large.py.
_SHARED_ARRAYS = 17  # for the data and the results
_TEMPORARY_ARRAYS = 12  # for each chain's plain torch forms, FFTs and costlier models
# For each chain's learned prior, by the number of axes. Numba's kernels keep theirs in the cache.
_PLAIN_PRIOR_ARRAYS, _TRITON_PRIOR_ARRAYS = {2: 50, 3: 160}, {2: 17, 3: 12}
_COPIES_OF_KEPT = 5  # as they are recorded, chosen, and put in the data's units
_PSF_ARRAYS = 6  # the size of a long PSF, as given, used and split
_SLACK = 2  # the allocator holds on to about as much again as the arrays need
_WHOLE_SLACK = 1.1  # a stack in one piece leaves no gaps in the heap


def require_memory(
    observation: Observation, chains: int, sampler: str, is_simple: bool, remedy: str = ""
) -> None:
    """Refuse a run that would not fit. What a user's own modules allocate is not known."""
    per_chain = METHODS[sampler].arrays if sampler in METHODS else 0
    lean = Trait.PSF in observation.traits and observation.kernel.numel() <= 400
    if not (lean and is_simple and observation.y.is_cpu and _fast.enabled()):
        per_chain += _TEMPORARY_ARRAYS
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", "1")) if observation.y.is_cpu else 1
    size = (
        (_SHARED_ARRAYS + chains * per_chain)
        * observation.shape.numel()
        * observation.y.itemsize
        * processes
    )
    remedy = (remedy or "crop the image") + (", or run fewer chains" if chains > 1 else "")
    _memory.require(
        size, f"an image of shape {tuple(observation.y.shape)}", remedy, observation.y.device
    )


def require_memory_to_keep(problem: Problem, keep: int, memory: float) -> None:
    """Refuse more draws of a tile than would fit. A run keeps up to twice as many as it returns."""
    values = math.prod(problem.scene.shape)
    if None not in (problem.term.forward.halo(), problem.prior.halo):
        values = min(values, int(memory / _bytes_per_value(problem, 1)))
    size = _COPIES_OF_KEPT * keep * values * problem.term.read.source.dtype.itemsize
    _memory.require(size, f"keep={keep}", "keep fewer draws, or lower memory for smaller tiles")


def tiles_within(
    problem: Problem,
    chains: int,
    memory: float,
    may_be_whole: bool = True,
    counts_prior: bool = True,
) -> list[Tile]:
    """The tiles with which a problem fits in `memory` bytes.

    `may_be_whole` and `counts_prior` are turned off to find the tiles of an older checkpoint.
    """
    pixels, forward = problem.term.read, problem.term.forward
    if Trait.HAZE in forward.traits:
        memory = max(memory - _PSF_ARRAYS * forward.psf().nbytes, memory / 2)  # type: ignore[union-attr]
    most = memory / _bytes_per_value(problem, chains, counts_prior)
    whole = tiles_for(pixels.shape, forward, most / _WHOLE_SLACK, problem.prior.halo)
    if may_be_whole and len(pixels.shape) == 3 and len(whole) == 1:
        return whole
    return tiles_for(pixels.shape, forward, most / _SLACK, problem.prior.halo)


def notes_on_memory(problem: Problem, tiles: list[Tile], chains: int, memory: float) -> Notes:
    """A note if the largest tile exceeds the memory budget."""
    forward = problem.term.forward
    if None in (forward.halo(), problem.prior.halo):
        size, cause = (
            math.prod(problem.scene.shape),
            "This operator, boundary or prior cannot be tiled",
        )
    else:
        windows = ([part.stop - part.start for part in tile.window] for tile in tiles)
        size = max(math.prod(map(operator.add, sides, forward.margins(sides))) for sides in windows)
        cause = "The tiles cannot be made any smaller"
    if (needed := size * _bytes_per_value(problem, chains)) <= memory:
        return []
    return [
        f"{cause}, so sampling took about {needed / 1e9:.2g} GB, and not the {memory / 1e9:.2g} "
        "that memory allows."
    ]


def _bytes_per_value(problem: Problem, chains: int, counts_prior: bool = True) -> int:
    dtype, per_chain = problem.term.read.source.dtype, Kinetic.arrays + _TEMPORARY_ARRAYS
    if counts_prior and isinstance(problem.prior, FieldOfExperts):
        like = torch.empty(1, dtype=torch.float32, device=problem.device)
        if not _fast.usable(like):
            arrays = _TRITON_PRIOR_ARRAYS if _fast.on_triton(like) else _PLAIN_PRIOR_ARRAYS
            per_chain += arrays[problem.term.forward.dims]
    return (_SHARED_ARRAYS + chains * per_chain) * dtype.itemsize
