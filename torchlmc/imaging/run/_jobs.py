"""Sampling every tile of every image, and putting the results together."""

import contextlib
import functools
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
from ._cooling import short_warmup
from ._methods import Kinetic
from ._plan import Plan
from ._progress import Progress
from ._regions import Labels, RegionSums
from ._scale import default_warmup
from ._selection import TRIAL_STEPS, Choice, choose_prior
from ._stopping import STRIDE, StoppingRule
from ._survey import busiest_piece
from ._tiles import BLOCKS, Tile, tiles_for

_ARRAYS = ("mean", "std", "lower", "upper", "observation", "residual")
_PLACES = ("worst_pixel", "worst_patch", "misfit_place")
_SLACK = 2  # the allocator holds on to about as much again as the arrays need
_STACK_SLACK = 1.1  # a stack's arrays are so large that they go back to the system at once
_TRIAL_SIZES = (20, 44, 44), (32, 64, 64)  # the second where the stack dwarfs it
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
        is_first_format: Whether that folder is of format 1, whose tiles and prior must be kept.
    """

    plans: list[Plan]
    labels: Labels | None
    draws: int | None
    precision: float
    chains: int
    seed: int
    memory: float
    folder: Path | None
    settings: dict[str, Any]
    progress: bool
    is_first_format: bool = False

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
        is_stack = self._choices.layout.dims == 3 and not self.is_first_format
        most = self.memory / (
            (_STACK_SLACK if is_stack else _SLACK) * arrays * self._dtype.itemsize
        )
        return tiles_for(self._choices.layout.size, kernel, most)

    def run(self) -> Restored:
        """Every rank gets the whole result."""
        ranks, rank = _distributed.world_size(), _distributed.rank()
        self._allocate(restored := Restored())
        sizes = [math.prod(w.stop - w.start for w in tile.window) for _, tile in self._jobs]
        self._bar = Progress(sizes[rank::ranks], self.progress and rank == 0)
        with contextlib.closing(self._bar):
            return self._run(restored, ranks, rank)

    def _run(self, restored: Restored, ranks: int, rank: int) -> Restored:
        shares: list[list[dict[str, Tensor]]] = [[] for _ in self.plans]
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
        self._bar.end_job()
        return part

    def _sample(self, job: int, file: Checkpoint | None) -> Part:
        (number, tile), choices = self._jobs[job], self._choices
        plan, tiles = self.plans[number], self.tiles[number]
        values = choices.read(plan.index, tile.window)
        sums = self.labels.sums(plan.index, tile, tiles, choices.device) if self.labels else None
        if plan.noise is None or values.isnan().all():
            return _unsampled(values, tile, sums, plan.level if plan.noise is None else math.nan)
        self._calibrate(number)
        model = plan.model(values)
        _running.require_memory(model.seen, self.chains, Kinetic.name, is_simple=False)
        work = functools.partial(self._run_chain, model, job, file, sums)
        sampled, warmup = _running.recovering(model, work, file)
        numbers = plan.numbers | sampled.numbers
        numbers |= {"tau": sampled.tau, "draws": sampled.draws, "warmup": warmup}
        if model.steps.shortening < 1:
            numbers["step_shortening"] = model.steps.shortening
        traces = sampled.arrays["traces"]
        if "precision" not in numbers:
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

    def _run_chain(
        self, model: Model, job: int, file: Checkpoint | None, sums: RegionSums | None
    ) -> tuple[_running.Sampled, int]:
        """The results, and the length of the warm-up."""
        chain = ImageChain(model, None, self.chains, _seed(self.seed, job))
        rule, warmup = StoppingRule(self.precision), default_warmup(chain, self.draws)
        rule.guess(chain.relaxation())
        is_slow_to_settle = chain.calibrating or model.prior.has_heavy_tails
        if self.draws is None and rule.is_short and not is_slow_to_settle:
            warmup = short_warmup(chain)
        if sums is not None:
            sums.restart()
        known: dict[str, Any] = self.plans[self._jobs[job][0]].numbers | {"dims": model.seen.dims}
        sampled = _running.run_chain(
            chain,
            self.draws or rule,
            warmup,
            file=file,
            regions=sums,
            inspect=lambda scene: known | _psf_numbers(model, scene, known["is_white"]),
            on_steps=self._bar.advance,
            is_watched=True,
            progress=False,
            advice=_ADVICE,
        )
        return sampled, warmup

    def _calibrate(self, number: int) -> None:
        """Settle what an image's tiles share of the prior, on a part of it."""
        plan, seed = self.plans[number], _seed(self.seed, -1 - number)

        def on_steps(steps: int, model: Model) -> None:
            left = self.draws or STRIDE * 3 * StoppingRule(self.precision).first_draws
            self._bar.advance("choosing the prior", steps, left, model.seen.y.numel())

        if plan.scale is None and (len(self.tiles[number]) > 1 or not plan.is_surveyed_whole):
            model = plan.model(plan.survey().sample)
            options: dict[str, Any] = {"progress": False, "advice": _ADVICE}
            options["callback"] = lambda *_: on_steps(1, model)
            _running.recovering(
                model, lambda: _running.calibrate(model, None, seed, self.draws, **options)
            )
            plan.scale = rounded(model.scale)
        is_worth_trials = (self.draws or TRIAL_STEPS) >= TRIAL_STEPS and not self.is_first_format
        if plan.has_forms and plan.prior is None and is_worth_trials:
            model = plan.model(self._trial_piece(plan))
            file = self._file("prior", [n for n, _ in self._jobs].index(number))
            if file is None or (saved := file.load()) is None:
                work = functools.partial(choose_prior, model, seed, lambda n: on_steps(n, model))
                saved = _running.recovering(model, work)._asdict()
                if file is not None:  # a near tie may fall the other way on another machine
                    file.save(saved)
            choice = Choice(**saved)
            plan.prior, plan.scale = model.prior.forms()[choice.form], choice.scale
            plan.numbers["prior"] = repr(plan.prior)

    def _trial_piece(self, plan: Plan) -> Tensor:
        size = self._choices.layout.size
        if plan.optics.kernel is None or self._choices.boundary != "valid":
            return self._choices.read(plan.index, tuple(slice(0, n) for n in size))
        is_large = math.prod(size) > 8 * math.prod(_TRIAL_SIZES[1])
        return busiest_piece(plan.survey().sample, _TRIAL_SIZES[is_large])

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
        if numbers.get("gave_up"):
            found["mixing_remedy"] = "The run ended early, since the model does not fit; mend that."
        elif self.draws is None:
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
