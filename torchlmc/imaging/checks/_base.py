"""The inputs of a check, and the record that it passes from measuring to judging."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from torch import Tensor
from torch.nn import functional

from ...noise import NoiseStream
from ..model import Model, Trait
from ..problem import Term


class Judgement(NamedTuple):
    """The outcome of one check."""

    check: str
    passed: bool
    text: str


class Sampling(NamedTuple):
    """A chain's probed pixels, each pixel's `Drift.share`, and its Monte Carlo errors if known."""

    traces: Tensor
    drift: Tensor
    precision: float | None = None
    error_of_mean: float | None = None
    remedy: str | None = None


class Regions(Protocol):
    """The labelled regions of a frame of this shape."""

    labels: Tensor
    frame: tuple[int, ...]

    def of(self, image: Tensor) -> Tensor:
        """The sum over each."""

    def where(self, label: int) -> Tensor:
        """True at the pixels of one."""


@dataclasses.dataclass(frozen=True)
class CheckInputs:
    """One image or tile. While its chain runs, only the last draw, `scene`, is known.

    Attributes:
        term: The measurement. The paper's checks do without it.
        origin: The position of a tile's frame in the whole image.
    """

    model: Model
    scene: Tensor
    term: Term = None  # type: ignore[assignment]
    origin: tuple[int, ...] = ()
    regions: Regions | None = None
    sampling: Sampling | None = None
    mean: Tensor | None = None  # of the scene, in the chain's units
    mean_residual: Tensor | None = None

    @property
    def traits(self) -> Trait:
        """What the model and the run so far offer."""
        held = {Trait.DRAWS: self.sampling, Trait.MEAN: self.mean, Trait.REGIONS: self.regions}
        of_run = (trait for trait, value in held.items() if value is not None)
        given = self.term.forward.traits & Trait.DOUBTED if self.term else Trait.NONE
        return functools.reduce(operator.or_, of_run, self.model.traits | given)

    @functools.cached_property
    def observed_values(self) -> int:
        """How many pixels were measured."""
        observation = self.model.observation
        return observation.y.numel() if observation.keep is None else int(observation.keep.sum())

    @functools.cached_property
    def light(self) -> tuple[Tensor, Tensor]:
        """The image in linear intensity and its variance. The draw fills in missing pixels."""
        likelihood = self.model.likelihood
        return likelihood.linear_intensity(self.scene, NoiseStream(0).normal(likelihood.data))

    @functools.cached_property
    def residual(self) -> Tensor:
        """The residual of the current draw."""
        return self.model.likelihood.residual(self.scene)[0]

    def worst_patch(self, image: Tensor, side: int, stride: int) -> tuple[float, list[int]]:
        """The largest mean over a square within a plane of the frame, and where its middle is."""
        sides = [min(side, size) for size in image.shape[-2:]]
        means = functional.avg_pool2d(image.reshape(-1, *image.shape[-2:]), sides, stride)
        shape = (*image.shape[:-2], *means.shape[-2:])
        place = np.array(np.unravel_index(int(means.argmax()), shape))
        place[-2:] = place[-2:] * stride + np.array(sides) // 2
        return float(means.max()), (place + (self.origin or 0)).tolist()


def pooled_in_planes(pool: Callable[..., Tensor], image: Tensor, side: int) -> Tensor:
    """A mean or a maximum over the square of this odd side round each pixel."""
    planes = pool(image.reshape(-1, 1, *image.shape[-2:]), side, 1, side // 2)
    return planes.view(image.shape)


@dataclasses.dataclass
class Check:
    """A subclass's fields are what it measures, and its other attributes are its limits.

    Users see the fields in `diagnostics` and `parts`, and files store them, so their names stay.

    Attributes:
        needs: The traits that the check requires. It is skipped if any is absent.
    """

    name: ClassVar[str]
    needs: ClassVar[Trait] = Trait.NONE

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self | None:
        """Measure the check's statistics, or return None if it does not apply to this image."""
        raise NotImplementedError

    def judge(self, found: "Findings") -> Judgement:
        """The outcome, with the place and the remedy of a fault."""
        raise NotImplementedError

    def is_fatal(self, found: "Findings") -> bool:
        """Whether the model fails all over the image, so that more draws cannot help."""
        return False

    def where(self, inputs: CheckInputs, found: "Findings") -> Tensor | None:
        """True at the pixels that its fault touches; None if it touches all."""
        return None

    def place(self, found: "Findings") -> list[int] | None:
        """The index of the pixel that its fault's text names, if it names one."""
        return None

    def advice(self) -> str:
        """A warning from this check, to append to another check's remedy."""
        return ""

    def numbers(self) -> dict[str, Any]:
        """The fields, less the optional ones that are absent."""
        values = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {f.name: v for f, v in values if not (v is None and f.default is None)}


Kind = TypeVar("Kind", bound=Check)


@dataclasses.dataclass
class Findings:
    """The records of one image or tile, by their checks' names."""

    records: dict[str, Check]
    dims: int

    def of(self, kind: type[Kind]) -> Kind:
        """The record of a check that was made."""
        record = self.records[kind.name]
        assert isinstance(record, kind)
        return record

    def fails(self, name: str) -> bool:
        """Whether a check was made, and failed."""
        return name in self.records and not self.records[name].judge(self).passed

    def is_fatal(self) -> bool:
        """Whether a check finds a failure that more draws cannot fix."""
        return any(record.is_fatal(self) for record in self.records.values())

    def place(self, index: list[int]) -> str:
        """A pixel's index in words."""
        names = ("plane" if self.dims == 3 else "channel", "row", "column")[-len(index) :]
        return ", ".join(f"{name} {at}" for name, at in zip(names, index, strict=True))

    def places(self) -> dict[str, list[int]]:
        """Where each check that failed points."""
        failed = ((name, record) for name, record in self.records.items() if self.fails(name))
        return {name: place for name, record in failed if (place := record.place(self))}

    def judgements(self) -> list[Judgement]:
        """The outcome of every check."""
        return [record.judge(self) for record in self.records.values()]

    def numbers(self) -> dict[str, Any]:
        """The fields of every record."""
        return {k: v for record in self.records.values() for k, v in record.numbers().items()}
