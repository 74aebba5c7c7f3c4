"""Sharing the tiles of all images out among the ranks, and joining their results."""

import contextlib
import gc
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ... import _distributed, _memory
from ..checks import Judgement, judged_as_released
from ..planning import BLOCKS, Plan, Tile, tiles_for
from . import _running
from ._folder import Folder
from ._methods import Kinetic
from ._progress import Progress
from ._regions import Labels
from ._tile import ARRAYS, Effort, Part, TileSampler, coarse

_SLACK = 2  # the allocator holds on to about as much again as the arrays need
_WHOLE_SLACK = 1.1  # a stack in one piece leaves no gaps in the heap; see benchmarks/large.py
_WORTH_COLLECTING = 2**20  # values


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

    plans: list[Plan]
    labels: Labels | None
    effort: Effort
    folder: Folder
    progress: bool

    def __post_init__(self) -> None:
        self._choices = self.plans[0].choices
        self._dtype = self._choices.read(self.plans[0].index, (slice(1),) * 3).dtype
        self.tiles = [self._tiles(plan) for plan in self.plans]
        if any(plan.size not in ((), self._choices.layout.size) for plan in self.plans) and (
            self.labels or len({plan.size for plan in self.plans}) > 1
        ):
            raise ValueError(
                "the operator changes the image's size, so it takes no regions and no blank images"
            )
        self._jobs: list[tuple[TileSampler, Tile]] = []
        for number, (plan, tiles) in enumerate(zip(self.plans, self.tiles, strict=True)):
            image = TileSampler(plan, number, tiles, len(self._jobs), self.effort, self.folder)
            self._jobs += [(image, tile) for tile in tiles]

    def _tiles(self, plan: Plan) -> list[Tile]:
        arrays = _running.SHARED_ARRAYS + self.effort.chains * (
            Kinetic.arrays + _running.TEMPORARY_ARRAYS
        )
        kernel = plan.optics.kernel if self._choices.boundary == "valid" else None
        size, most = self._choices.layout.size, self.effort.memory / (arrays * self._dtype.itemsize)
        may_be_whole = len(size) == 3 and not self.folder.is_first_format
        if may_be_whole and len(whole := tiles_for(size, kernel, most / _WHOLE_SLACK)) == 1:
            return whole
        return tiles_for(size, kernel, most / _SLACK)

    def run(self) -> Restored:
        """Every rank gets the whole result."""
        ranks, rank = _distributed.world_size(), _distributed.rank()
        sizes = [math.prod(w.stop - w.start for w in tile.window) for _, tile in self._jobs]
        with contextlib.closing(Progress(sizes[rank::ranks], self.progress and rank == 0)) as bar:
            return self._run(bar, ranks, rank)

    def _run(self, bar: Progress, ranks: int, rank: int) -> Restored:
        self._allocate(restored := Restored())
        shares: dict[Any, list[dict[str, Tensor]]] = {plan.index: [] for plan in self.plans}
        for first in range(0, len(self._jobs), ranks):
            own: Any = None
            try:
                with _distributed.alone():
                    own = self._part(first + rank, bar) if first + rank < len(self._jobs) else None
            except Exception as error:  # the other ranks must not be left waiting
                own = error
            for job, part in enumerate(_distributed.from_all(own), first):
                if isinstance(part, Exception):
                    raise part
                if part is not None:
                    self._place(part, job, restored)
                    shares[self._jobs[job][0].plan.index].append(part["regions"])
            own = part = None
            if math.prod(self._choices.layout.shape) > _WORTH_COLLECTING:
                gc.collect()  # a chain refers to itself, and would outlive its tile
            _memory.release()
        if self.labels is not None:
            tables = [*map(self.labels.table, shares, shares.values())]
            restored.regions = {key: torch.cat([t[key] for t in tables]) for key in tables[0]}
        return restored

    def _allocate(self, restored: Restored) -> None:
        layout = self._choices.layout
        shape, sizes = list(layout.shape), {plan.size for plan in self.plans if plan.size}
        for axis, size in zip(layout.space, sizes.pop(), strict=True):
            shape[axis] = size
        for names, own in ((ARRAYS[:4], shape), (ARRAYS[4:], layout.shape)):
            arrays = _memory.zeros(len(names), own, self._dtype, self.folder.path)
            restored.arrays |= dict(zip(names, arrays, strict=True))
        for side in BLOCKS:
            blocks = [n // side if a in layout.space[-2:] else n for a, n in enumerate(shape)]
            if all(blocks) and self.plans[0].colour is None:
                (restored.block_std[side],) = _memory.zeros(
                    1, blocks, self._dtype, self.folder.path
                )

    def _place(self, part: Part, job: int, restored: Restored) -> None:
        (image, tile), layout = self._jobs[job], self._choices.layout
        index, core = image.plan.index, tile.core if len(image.tiles) > 1 else None
        colour, defects = image.plan.colour, image.plan.defects
        for name in ARRAYS:
            target, values = layout.view(restored.arrays[name], index, core), part["arrays"][name]
            target.copy_(
                values if colour is None else values.where(colour.within(tile.core), target)
            )
        if defects is not None:
            if restored.defects is None:
                restored.defects = torch.zeros(layout.shape, dtype=torch.bool, device="cpu")
            layout.view(restored.defects, index, tile.core).copy_(defects[tile.core])
        for side, std in part["block_std"].items() if colour is None else ():
            layout.view(restored.block_std[side], index, core and coarse(core, side)).copy_(std)
        if part["numbers"]:
            restored.arrays.setdefault("traces", part["arrays"]["traces"])
            restored.parts.append(part["numbers"])
            checks = part.get("checks") or judged_as_released(part["numbers"])
            restored.checks.append((part["numbers"]["name"], [Judgement(*one) for one in checks]))

    def _part(self, job: int, bar: Progress) -> Part:
        image, tile = self._jobs[job]
        finished, running = image.file("part", job), image.file("chain", job)
        if finished is None or (part := finished.load()) is None:
            place = image.plan.index, tile, image.tiles, image.plan.colour, self._choices.device
            part = image.sample(job, self.labels.sums(*place) if self.labels else None, bar)
            if finished is not None:
                finished.save(part)
        if running is not None:
            running.path.unlink(missing_ok=True)
        bar.end_job()
        return part
