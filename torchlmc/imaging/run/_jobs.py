"""Sharing the tiles of all images out among the ranks, and joining their results."""

import gc
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from ... import _distributed, _memory
from ..chains import job_seed
from ..checks import Judgement
from ..problem import BLOCKS, Problem, Tile, colour_groups, scene_layout
from ._folder import Folder
from ._progress import Progress
from ._regions import Labels
from ._tile import DATA_ARRAYS, SCENE_ARRAYS, Policy, TileResult, coarse, sample_tile

_WORTH_COLLECTING = 2**20  # values; a smaller chain costs less than the garbage collector's pass

Result = TypeVar("Result")


def shared_out(numbers: range, work: Callable[[int], Result]) -> Iterator[Result]:
    """The results of all numbers in order, on every rank. The ranks take turns at the work."""
    ranks, rank = _distributed.world_size(), _distributed.rank()
    for first in numbers[::ranks]:
        own: Any = []
        try:
            with _distributed.alone():
                own = [work(first + rank)] if first + rank in numbers else []
        except Exception as error:  # the other ranks must not be left waiting
            own = error
        results, own = _distributed.from_all(own), None
        while results:
            if isinstance(results[0], Exception):
                raise results[0]
            yield from results.pop(0)


@dataclass
class Restored:
    """The results of all images, in arrays of the input's shape."""

    arrays: dict[str, Tensor] = field(default_factory=dict)
    block_std: dict[int, Tensor] = field(default_factory=dict)
    parts: list[dict[str, Any]] = field(default_factory=list)
    checks: list[tuple[str, list[Judgement]]] = field(default_factory=list)
    defects: Tensor | None = None
    regions: dict[str, Tensor] | None = None


@dataclass
class Jobs:
    """Each tile is a job with a seed of its own, so the ranks may share them out in any way."""

    problems: list[Problem]
    tiles: list[list[Tile]]
    labels: Labels | None
    policy: Policy
    folder: Folder

    def __post_init__(self) -> None:
        source = self.problems[0].term.read.source
        self._layout, self._dtype = source.layout, source.dtype
        self._scenes = scene_layout(self.problems[0])
        if len({problem.scene.shape for problem in self.problems}) > 1:
            raise ValueError("the operator changes the image's size, so it takes no blank images")
        groups = colour_groups(self.problems)
        self._jobs = [(group, tile) for group in groups for tile in self.tiles[group[0]]]

    def run(self, bar: Progress) -> Restored:
        """Every rank gets the whole result."""
        bar.expect([tile.window for _, tile in self._jobs])
        self._allocate(restored := Restored())
        shares: dict[Any, list[dict[str, Tensor]]] = {p.term.read.index: [] for p in self.problems}
        results = shared_out(range(len(self._jobs)), lambda job: self._result(job, bar))
        for group, tile in self._jobs:
            for number, result in zip(group, next(results), strict=True):
                self._place(result, number, tile, restored)
                shares[self.problems[number].term.read.index].append(result["regions"])
                result.clear()
            if math.prod(self._layout.shape) > _WORTH_COLLECTING:
                gc.collect()  # a chain refers to itself, and would outlive its tile
            _memory.release()
        if self.labels is not None:
            tables = [*map(self.labels.table, shares, shares.values())]
            restored.regions = {
                key: torch.cat([t[key] for t in tables])
                for key in tables[0]
                if all(key in t for t in tables)
            }
        return restored

    def _allocate(self, restored: Restored) -> None:
        scenes, path, keep = self._scenes, self.folder.path, self.policy.keep
        for names, layout in ((SCENE_ARRAYS, scenes), (DATA_ARRAYS, self._layout)):
            arrays = _memory.zeros(len(names), layout.shape, self._dtype, path)
            restored.arrays |= dict(zip(names, arrays, strict=True))
        restored.arrays["doubts"] = torch.zeros(scenes.shape, dtype=torch.bool, device="cpu")
        if keep:
            (restored.arrays["draws"],) = _memory.zeros(1, (keep, *scenes.shape), self._dtype, path)
        for side in BLOCKS:
            blocks = [
                n // side if a in scenes.space[-2:] else n for a, n in enumerate(scenes.shape)
            ]
            if all(blocks) and self.problems[0].term.read.colour is None:
                (restored.block_std[side],) = _memory.zeros(1, blocks, self._dtype, path)

    def _place(self, result: TileResult, number: int, tile: Tile, restored: Restored) -> None:
        layout, pixels = self._layout, self.problems[number].term.read
        index, colour, arrays = pixels.index, pixels.colour, result["arrays"]
        core = tile.core if len(self.tiles[number]) > 1 else None
        for name in set(restored.arrays) - {"traces"}:
            if name not in arrays:  # the tile was saved without it
                del restored.arrays[name]
                continue
            own = layout if name in DATA_ARRAYS else self._scenes
            pairs = [(restored.arrays[name], arrays[name])]
            for whole, values in zip(*pairs[0], strict=True) if name == "draws" else pairs:
                target = own.view(whole, index, core)
                target.copy_(
                    values if colour is None else values.where(colour.within(tile.core), target)
                )
        if pixels.defects is not None:
            if restored.defects is None:
                restored.defects = torch.zeros(layout.shape, dtype=torch.bool, device="cpu")
            layout.view(restored.defects, index, tile.core).copy_(pixels.defects[tile.core])
        for side, std in result["block_std"].items() if colour is None else ():
            self._scenes.view(restored.block_std[side], index, core and coarse(core, side)).copy_(
                std
            )
        if numbers := result["numbers"]:
            restored.arrays.setdefault("traces", result["arrays"]["traces"])
            restored.parts.append(numbers)
            restored.checks.append((numbers["name"], [Judgement(*c) for c in result["checks"]]))

    def _result(self, job: int, bar: Progress) -> list[TileResult]:
        group, tile = self._jobs[job]
        problems, tiles = [self.problems[number] for number in group], self.tiles[group[0]]
        finished, running = (self.folder.file(name, job, group[0]) for name in ("part", "chain"))
        saved = finished and finished.load()
        results = saved.get("colours", [saved]) if saved else []
        # A tile that was not sampled costs nothing to make again.
        if not any(result["numbers"] for result in results):
            sums = [self.labels.sums(p, tile, tiles) if self.labels else None for p in problems]
            policy = self.policy._replace(seed=job_seed(self.policy.seed, job))
            results = sample_tile(problems, tile, policy, sums, running, bar.advance)
            if finished is not None:
                finished.save({"colours": results} if results[1:] else results[0])
        if running is not None:
            running.path.unlink(missing_ok=True)
        bar.end_job()
        return results
