"""Checkpoint folders of formats 1 to 3. The first two hold no problems, and are planned again."""

import functools
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, cast

from torch import Tensor

from ... import _distributed
from ..._errors import CheckpointError
from ...inference import Checkpoint, describe
from .._preparation import PROBLEMS, Preparation, Prepared, reporting
from ..calibration import TRIAL_STEPS, OnSteps, with_form, with_scale
from ..chains import job_seed
from ..estimation import DefaultPrior, LearnedPrior, measured_correlation
from ..forward import Convolution
from ..planning import (
    ESTIMATORS,
    FINDINGS,
    Given,
    GivenKernel,
    GivenOperator,
    Optics,
    Options,
    Psf,
    plan,
    without_outliers,
)
from ..problem import Notes, Problem
from ..run import Folder, Labels, Policy, Progress, tiles_within
from ._chains import MigratingCheckpoint
from ._identity import digest, labels_digest
from ._members import has_own_description

_ESTIMATORS = {
    name: ESTIMATORS[name] for name in ("border", "outliers", "header", "sky", "lattice")
}
_ESTIMATORS["outliers"] = ESTIMATORS["outliers"]._replace(  # texture hid all hot pixels
    apply=lambda draft: draft.mask(*without_outliers(draft.pixels, draft.fit, most_score=0))
)


def _saved_settings(path: Path, *others: str) -> dict[str, Any]:
    files = [
        file for name in ("part", "chain", "prior", *others) for file in path.glob(f"{name}-*.pt")
    ]
    return Checkpoint(files[0], {}, 0).saved_settings() if files else {}


def preparation_for(checkpoint: str | os.PathLike[str] | None) -> Preparation:
    """The preparation of the release which began this folder."""
    if checkpoint is None:
        return Preparation(None)
    path = Path(checkpoint)

    def version() -> int:
        return saved.get("folder_format", 1) if (saved := _saved_settings(path, PROBLEMS)) else 0

    kinds = {1: _FirstFormat, 2: _SecondFormat, 3: _ThirdFormat}
    return kinds.get(_distributed.from_first(version), _Described)(path)


class _Described(Preparation):
    """The present format, in which a prior's own `describe` also tells it from another."""

    def folder(
        self, given: Given, options: Options, labels: Labels | None, settings: dict[str, Any]
    ) -> Folder:
        path, prior = self.path, cast(Any, options.prior)
        if path is not None and has_own_description(prior):
            saved = _distributed.from_first(lambda: _saved_settings(path, PROBLEMS))
            if not saved or "description" in saved:  # commit 8dbd92a stored none
                settings = settings | {"description": prior.describe()}
        return super().folder(given, options, labels, settings)


class _ThirdFormat(_Described):
    """Of commit 8dbd92a."""

    def amended(self, options: Options, policy: Policy) -> tuple[Options, Policy, Notes]:
        return options, policy._replace(is_legacy=True), []

    def folder(
        self, given: Given, options: Options, labels: Labels | None, settings: dict[str, Any]
    ) -> Folder:
        (folder := super().folder(given, options, labels, settings)).version = 3
        return folder


class _Folder(Folder):
    """Each file has the digest of its own image's values."""

    def __init__(self, path: Path | None, identity: dict[str, Any], values: list[str]) -> None:
        super().__init__(path, identity)
        self._values = values

    def file(self, name: str, job: int, image: int) -> Checkpoint:
        assert self.path is not None
        settings = self.identity | {"job": job, "values": self._values[image]}
        return MigratingCheckpoint(self.path / f"{name}-{job}.pt", settings, 30.0)


class _PlainKernel(GivenKernel):
    """A widefield PSF was a kernel like any other."""

    @classmethod
    def of(cls, psf: GivenKernel) -> Self:
        vars(plain := object.__new__(cls)).update(vars(psf))
        return plain

    def _blur(self, kernel: Tensor, boundary: str, error: float | None) -> Convolution:
        return Convolution(kernel, boundary)


class _UntriedOperator(GivenOperator):
    """All data were taken for a picture."""

    def optics(self, *arguments: Any) -> Optics:
        return Psf.optics(self, *arguments)


class _SecondFormat(Preparation):
    """Of commit 4fde1c4."""

    may_be_whole = True

    def amended(self, options: Options, policy: Policy) -> tuple[Options, Policy, Notes]:
        """A PSF was given and exact, and a `Blur` was an operator like any other."""
        if options.psf_error or not all(psf.is_given for psf in options.psfs):
            raise CheckpointError(
                f"{self.path} is of an earlier release, which took a given PSF as exact; give that "
                "PSF and no psf_error, or remove the checkpoint to start afresh"
            )
        psfs = [
            _PlainKernel.of(p) if isinstance(p, GivenKernel) else _UntriedOperator(p.value, 2)
            for p in options.psfs
        ]
        correlation = functools.partial(measured_correlation, narrower=())
        options = replace(
            options, psfs=psfs, psf_error=0.0, correlation=correlation, censors_zeros=False
        )
        return options, policy._replace(is_legacy=True), []

    def folder(
        self, given: Given, options: Options, labels: Labels | None, settings: dict[str, Any]
    ) -> Folder:
        sigmas = given.source.noise_map
        identity = settings | {
            "psf": [
                [describe(psf.value), None][:: 1 if isinstance(psf, GivenKernel) else -1]
                for psf in options.psfs
            ],
            "aspect": list(given.problems[0].scene.spacing),
            "noise": repr(options.noise) + (describe(sigmas.values.image.values) if sigmas else ""),
            "weights": options.prior.describe(),  # type: ignore[attr-defined]
            "regions": labels and labels_digest(labels.aligned, options.layout),
        }
        if all(isinstance(psf, GivenKernel) and psf.is_modelled for psf in options.psfs):
            assert self.path is not None  # `microscope_psf` now differs in its fourth digit
            identity["psf"] = _saved_settings(self.path)["psf"]
        values = [problem.term.read.survey().digest for problem in given.problems]
        return _Folder(self.path, identity | self._later_identity(given, options), values)

    def _later_identity(self, given: Given, options: Options) -> dict[str, Any]:
        image = given.source.image
        stated = {key: image.header.get(key) for key in ("GAIN", "RDNOISE", "READNOIS", "SATURATE")}
        return {
            "model": digest([options.noise, options.prior]),
            "pixel sizes": digest([[psf.spacing for psf in options.psfs], image.spacing]),
            "header": digest([stated, image.metadata.quantisation]),
            "folder_format": 2,
        }

    def prepared(
        self, given: Given, options: Options, policy: Policy, folder: Folder, bar: Progress
    ) -> Prepared:
        planned, notes = zip(*plan(given, options, _ESTIMATORS, shares_noise=False), strict=True)
        limits = policy.chains, policy.memory, self.may_be_whole
        tiles = [tiles_within(problem, *limits, counts_prior=False) for problem in planned]
        problems, on_steps = [], reporting(bar, policy)
        for number, problem in enumerate(planned):
            seed = job_seed(policy.seed, -1 - number)
            with _distributed.alone():
                file = folder.file("prior", sum(map(len, tiles[:number])), number)
                problem = with_scale(problem, seed, len(tiles[number]) > 1, on_steps, policy.draws)
            problems.append(self._with_form(problem, seed, policy.draws, on_steps, file))
        return Prepared(problems, tiles, list(notes))

    def _with_form(
        self, problem: Problem, seed: int, draws: int | None, on_steps: OnSteps, file: Any
    ) -> Problem:
        def choice() -> dict[str, Any]:
            if (saved := file.load()) is None:
                is_short = draws is not None and draws < TRIAL_STEPS
                chosen = problem if is_short else with_form(problem, seed, on_steps)
                saved = {"form": chosen.form, "scale": chosen.scale}
                if chosen.form is not None:
                    file.save(saved)
            return saved

        return replace(problem, **_distributed.from_first(choice))


class _FirstFormat(_SecondFormat):
    """Of commit 365f7f7, which had one precision, no findings, and one prior for stacks."""

    may_be_whole = False

    def amended(self, options: Options, policy: Policy) -> tuple[Options, Policy, Notes]:
        (options, policy, _), prior = super().amended(options, policy), options.prior
        prior = LearnedPrior(prior.experts) if isinstance(prior, DefaultPrior) else prior
        note = (
            "The checkpoint is of an earlier release, so the run kept that release's prior and its "
            "precision of 0.05. Remove the checkpoint to start afresh."
        )
        notes = [note] if policy.draws is None or options.layout.dims == 3 else []
        options = replace(options, prior=prior, ignored=FINDINGS)
        return options, policy._replace(precision=0.05), notes

    def stopping(self, policy: Policy) -> dict[str, Any]:
        return {}

    def _later_identity(self, given: Given, options: Options) -> dict[str, Any]:
        return {}

    def _with_form(
        self, problem: Problem, seed: int, draws: int | None, on_steps: OnSteps, file: Any
    ) -> Problem:
        return problem
