"""Sampling every tile of every image, and putting the results together."""

import gc
import hashlib
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ... import _distributed, _memory
from ...inference import Checkpoint
from ...noise import NoiseStream
from ..model import Model, rounded
from ..model.psf import spectral_width
from . import _measures, _running
from ._chains import ImageChain
from ._methods import Kinetic
from ._plan import Plan
from ._regions import Labels, RegionSums
from ._scale import default_warmup
from ._tiles import BLOCKS, Tile, tiles_for

_ARRAYS = ("mean", "std", "lower", "upper", "observation", "residual")
_PLACES = ("worst_pixel", "worst_patch", "misfit_place")
_SLACK = 2  # the allocator holds on to about as much again as the arrays need
_WORTH_COLLECTING = 2**20  # values
_CHECKPOINT_SECONDS = 30.0
_ADVICE = "check the PSF, and any noise model or prior of your own"

Part = dict[str, Any]  # one tile's results, in types that a checkpoint holds


@dataclass
class Restored:
    """The results of all images, in arrays of the input's shape."""

    arrays: dict[str, Tensor] = field(default_factory=dict)
    block_std: dict[int, Tensor] = field(default_factory=dict)
    parts: list[dict[str, Any]] = field(default_factory=list)
    regions: dict[str, Tensor] | None = None


@dataclass
class Jobs:
    """Each tile is a job with a seed of its own, so the ranks may share them out in any way.

    Attributes:
        memory: The bytes that a tile may take.
        folder: Holds each job's checkpoint, and then its result.
        settings: What must be the same for a run to continue from there.
    """

    plans: list[Plan]
    labels: Labels | None
    draws: int | None
    chains: int
    seed: int
    memory: float
    folder: Path | None
    settings: dict[str, Any]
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
        self._jobs = [(n, tile) for n, tiles in enumerate(self.tiles) for tile in tiles]

    def _tiles(self, plan: Plan) -> list[Tile]:
        arrays = _running.SHARED_ARRAYS + self.chains * (Kinetic.arrays + _running.TEMPORARY_ARRAYS)
        kernel = plan.optics.kernel if self._choices.boundary == "valid" else None
        most = self.memory / (_SLACK * arrays * self._dtype.itemsize)
        return tiles_for(self._choices.layout.size, kernel, most)

    def run(self) -> Restored:
        """Every rank gets the whole result."""
        restored, ranks, rank = Restored(), _distributed.world_size(), _distributed.rank()
        self._allocate(restored)
        shares: list[list[dict[str, Tensor]]] = [[] for _ in self.plans]
        self.progress &= rank == 0
        for first in range(0, len(self._jobs), ranks):
            own: Any = None
            try:
                with _distributed.alone():
                    own = self._part(first + rank) if first + rank < len(self._jobs) else None
            except Exception as error:  # the other ranks must not be left waiting
                own = error
            for job, part in enumerate(_distributed.from_all(own), first):
                if isinstance(part, Exception):
                    raise part
                if part is not None:
                    self._place(part, job, restored)
                    shares[self._jobs[job][0]].append(part["regions"])
            own = part = None
            if math.prod(self._choices.layout.shape) > _WORTH_COLLECTING:
                gc.collect()  # a chain refers to itself, and would outlive its tile
            _memory.release()
        if self.labels is not None:
            tables = [*map(self.labels.table, (plan.index for plan in self.plans), shares)]
            restored.regions = {key: torch.cat([t[key] for t in tables]) for key in tables[0]}
        return restored

    def _allocate(self, restored: Restored) -> None:
        layout = self._choices.layout
        shape, sizes = list(layout.shape), {plan.size for plan in self.plans if plan.size}
        for axis, size in zip(layout.space, sizes.pop(), strict=True):
            shape[axis] = size
        for names, own in ((_ARRAYS[:4], shape), (_ARRAYS[4:], layout.shape)):
            arrays = _memory.zeros(len(names), own, self._dtype, self.folder)
            restored.arrays |= dict(zip(names, arrays, strict=True))
        for side in BLOCKS:
            coarse = [n // side if a in layout.space[-2:] else n for a, n in enumerate(shape)]
            if all(coarse):
                (restored.block_std[side],) = _memory.zeros(1, coarse, self._dtype, self.folder)

    def _place(self, part: Part, job: int, restored: Restored) -> None:
        (number, tile), layout = self._jobs[job], self._choices.layout
        index, core = self.plans[number].index, tile.core if len(self.tiles[number]) > 1 else None
        for name in _ARRAYS:
            layout.view(restored.arrays[name], index, core).copy_(part["arrays"][name])
        for side, std in part["block_std"].items():
            layout.view(restored.block_std[side], index, core and _coarse(core, side)).copy_(std)
        if part["numbers"]:
            restored.arrays.setdefault("traces", part["arrays"]["traces"])
            restored.parts.append(part["numbers"])

    def _file(self, name: str, job: int) -> Checkpoint | None:
        if self.folder is None:
            return None
        settings = self.settings | {"job": job, "values": self.plans[self._jobs[job][0]].digest}
        return Checkpoint(self.folder / f"{name}-{job}.pt", settings, _CHECKPOINT_SECONDS)

    def _part(self, job: int) -> Part:
        finished, running = self._file("part", job), self._file("chain", job)
        if finished is None or (part := finished.load()) is None:
            part = self._sample(job, running)
            if finished is not None:
                finished.save(part)
        if running is not None:
            running.path.unlink(missing_ok=True)
        return part

    def _sample(self, job: int, file: Checkpoint | None) -> Part:
        (number, tile), choices = self._jobs[job], self._choices
        plan, tiles = self.plans[number], self.tiles[number]
        values = choices.read(plan.index, tile.window)
        sums = self.labels.sums(plan.index, tile, tiles, choices.device) if self.labels else None
        if plan.noise is None or values.isnan().all():
            return _unsampled(values, tile, sums, plan.level if plan.noise is None else math.nan)
        title = f"{job + 1}/{len(self._jobs)} " * (len(self._jobs) > 1)
        options: dict[str, Any] = {"progress": self.progress, "title": title, "advice": _ADVICE}
        if plan.scale is None and (len(tiles) > 1 or not plan.is_surveyed_whole):
            shared = plan.model(plan.survey().sample)
            _running.calibrate(shared, None, _seed(self.seed, -1 - number), self.draws, **options)
            plan.scale = rounded(shared.scale)
        model = plan.model(values)
        _running.require_memory(model.seen, self.chains, Kinetic.name, is_simple=False)
        chain = ImageChain(model, None, self.chains, _seed(self.seed, job))
        sampled = _running.run_chain(
            chain,
            self.draws,
            warmup := default_warmup(chain, self.draws),
            file=file,
            regions=sums,
            inspect=lambda scene: _psf_numbers(model, scene, plan.numbers["is_white"]),
            **options,
        )
        numbers = plan.numbers | sampled.numbers
        numbers |= {"tau": sampled.tau, "draws": sampled.draws, "warmup": warmup}
        traces = sampled.arrays["traces"]
        numbers["precision"] = _measures.measure_precision(traces, model.prior.has_heavy_tails)
        if (kernel := model.seen.kernel) is not None:
            residual, count = sampled.arrays["residual"], numbers["observed_values"]
            numbers |= _measures.measure_lost_detail(residual, kernel, count)
        numbers |= self._located(numbers, plan, tile if len(tiles) > 1 else None)
        inner = tile.inner if len(tiles) > 1 else (slice(None),) * 2
        arrays = {name: sampled.arrays[name][inner].cpu().contiguous() for name in _ARRAYS}
        blocks = {side: std[_coarse(inner, side)].cpu() for side, std in sampled.block_std.items()}
        return {
            "arrays": arrays | {"traces": traces.cpu()},
            "block_std": blocks,
            "numbers": numbers,
            "regions": sums and sums.results(model.likelihood.offset, model.likelihood.unit),
        }

    def _located(self, numbers: dict[str, Any], plan: Plan, tile: Tile | None) -> dict[str, Any]:
        """A part's name and remedy, and its places as those of the whole image."""
        layout = self._choices.layout
        found: dict[str, Any] = {"image": layout.name(plan.index), "dims": layout.dims}
        found["name"] = found["image"]
        if tile is not None:
            corner = tuple(part.start for part in tile.core)
            found["name"] = ", ".join(filter(None, (found["image"], f"the tile at {corner}")))
            for key in _PLACES:
                found[key] = [a + w.start for a, w in zip(numbers[key], tile.window, strict=True)]
        found["mixing_remedy"] = "Leave draws unset, or take more."
        if self.draws is None:
            found["mixing_remedy"] = (
                f"The run reached its cap; ask for draws={4 * numbers['draws']}."
            )
        return found


def _seed(seed: int, job: int) -> int:
    digest = hashlib.blake2b(f"{seed} {job}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def _coarse(window: tuple[slice, ...], side: int) -> tuple[slice, ...]:
    ends = ((part.start, part.stop) for part in window[-2:])
    return (*window[:-2], *(slice(a and a // side, b and b // side) for a, b in ends))


def _psf_numbers(model: Model, scene: Tensor, is_white: bool) -> dict[str, Any]:
    """What the image shows of the PSF's width. A draw fills its gaps."""
    if model.seen.kernel is None:
        return {}
    light, variance = model.likelihood.light(scene, NoiseStream(0).normal(model.likelihood.data))
    width, gain = spectral_width(light, model.seen.kernel, 0.0 if is_white else variance)
    return {"psf_width": width, "psf_gain": gain}


def _unsampled(values: Tensor, tile: Tile, sums: RegionSums | None, level: float) -> Part:
    """A blank image as it is, or NaN for a tile in which nothing was observed."""
    flat = torch.full_like(values, level)
    if sums is not None:
        sums.add(flat.expand(2, 1, *flat.shape))
    arrays = dict.fromkeys(("mean", "lower", "upper", "observation"), flat[tile.inner])
    arrays |= {"std": 0 * flat[tile.inner], "residual": torch.zeros_like(flat[tile.inner])}
    return {
        "arrays": arrays,
        "block_std": {},
        "numbers": {},
        "regions": sums and sums.results(0, 1),
    }
