"""`torchlmc restore`, which divides its inputs among ranks and resumes interrupted runs."""

import collections
import contextlib
import csv
import hashlib
import io
import itertools
import json
import shutil
import sys
from pathlib import Path
from typing import Any, NamedTuple

from .. import _distributed, _files, imaging
from ..imaging.io import is_folder_of_files
from ..imaging.report import summary
from ._shared import EXPECTED, files_read, listed, local_device, one_line, say

_CAMERA = ("gain", "offset", "read_noise", "saturation")
_NOT_IN_THE_RESULT = ("progress", "checkpoint", "device")
_UNTRUSTED = 3  # the exit status under --strict
_WORK = ".unfinished-"


class Outcome(NamedTuple):
    """A row of the summary."""

    input: str
    results: str
    status: str  # trusted, not trusted or failed
    message: str


def restore(
    inputs: list[Path],
    out: Path | None,
    force: bool,
    joint: bool = False,
    strict: bool = False,
    **options: Any,
) -> int:
    """Restore each input, and return the exit status."""
    out = out or Path(f"{inputs[0].resolve().stem}-restored")
    inputs = listed(inputs) if joint else inputs
    job = _JointJob(options, force, inputs[1:]) if joint else _Job(options, force)
    if joint or (len(inputs) == 1 and not is_folder_of_files(inputs[0])):
        outcome = job.run(inputs[0], out)
        say(f"{outcome.message}\nResults are in {out}; open {out / 'report.html'}")
        return _UNTRUSTED * (strict and outcome.status != _status(True))
    files = _folders_for(listed(inputs), out)
    _files.prepare_folder(out)
    _files.spare(out / "summary.csv", job.inputs)
    job.inputs += [path for path, _ in files]
    ranks, rank = _distributed.world_size(), _distributed.rank()
    if len(files) < ranks:
        outcomes = [job.attempt(*pair) for pair in files]
    else:
        job.keywords |= {"progress": False} if rank else {}
        with _distributed.alone():
            own = {n: job.attempt(*files[n]) for n in range(rank, len(files), ranks)}
        found = collections.ChainMap(*_distributed.from_all(own))
        outcomes = [found[n] for n in range(len(files))]
    _distributed.from_first(lambda: _write_summary(out / "summary.csv", outcomes))
    counts = collections.Counter(outcome.status for outcome in outcomes)
    say(f"{', '.join(f'{n} {status}' for status, n in counts.items())}; see {out / 'summary.csv'}")
    for outcome in outcomes:
        if outcome.status == "failed":
            name = "" if str(outcome.input) in outcome.message else f"{outcome.input}: "
            say(f"torchlmc: error: {name}{outcome.message}", sys.stderr)
    return 1 if counts["failed"] else _UNTRUSTED * (strict and _status(False) in counts)


class _Job:
    """Restores input files one at a time, all with the same options."""

    def __init__(self, options: dict[str, Any], force: bool) -> None:
        self.force = force
        self.given = {key: value for key, value in options.items() if key != "progress"}
        self.keywords = local_device(dict(options))
        self.psf, self.series = self.keywords.pop("psf", None), self.keywords.pop("series", None)
        self.keywords["noise"] = _noise(self.keywords)
        names = [*(self.psf or ()), *(options.get(key, "") for key in ("mask", "regions", "prior"))]
        names.append(str(options.get("sigma", "")))
        self._digests = [_digest(Path(name)) for name in names if name and Path(name).exists()]
        self.inputs = files_read(options)

    def attempt(self, path: Path, out: Path) -> Outcome:
        """Call `run`, and return any exception as a failed outcome so that a batch can go on."""
        try:
            outcome = self.run(path, out)
        except Exception as error:
            kind = "" if isinstance(error, EXPECTED) else f"{type(error).__name__}: "
            outcome = Outcome(str(path), "", "failed", kind + one_line(error))
        say(f"{path}: {outcome.status}")
        return outcome

    def run(self, path: Path, out: Path) -> Outcome:
        """Restore one file, unless `out` already holds results for the same input and options."""
        image = imaging.open_image(path, self.series)
        with contextlib.ExitStack() as held:
            _distributed.from_first(lambda: held.enter_context(_files.locked(out)))
            return self._run(path, image, out)

    def _run(self, path: Path, image: imaging.Image, out: Path) -> Outcome:
        others = [
            _digest(Path(name)) for name in image.metadata.files[1:] if not path.samefile(name)
        ]
        asked = {key: value for key, value in self.given.items() if key not in _NOT_IN_THE_RESULT}
        text = json.dumps(
            [asked, _digest(path), self._digests + others], sort_keys=True, default=str
        )
        mark = hashlib.sha256(text.encode()).hexdigest()[:16]
        work = out / f"{_WORK}{mark}"
        earlier = _distributed.from_first(lambda: self._claim(out, work, image, mark))
        if earlier is not None:
            status = _status(earlier["trusted"])
            message = f"{status.capitalize()}. It was finished before, and is left as it is."
            faults = "" if earlier["trusted"] else f"\n{earlier['verdict']}"
            return Outcome(str(path), str(out), status, message + faults)
        keywords: dict[str, Any] = {"checkpoint": work} | self.keywords
        if "checkpoint" in self.keywords:
            keywords["checkpoint"] /= mark
        _distributed.from_first(lambda: imaging.require_room(out, image, keywords["checkpoint"]))
        post = self._restored(image, keywords)

        def write() -> None:
            _files.prepare_folder(work)
            (work / "writing").touch()
            settings = {"input": path, **self.given, "fingerprint": mark}
            imaging.write_results(post, out, title=path.name, settings=settings, force=True)
            for folder in out.glob(f"{_WORK}*"):
                shutil.rmtree(folder)

        _distributed.from_first(write)
        fluxes = "\nThe regions' fluxes are in regions.csv." if post.regions is not None else ""
        return Outcome(str(path), str(out), _status(post.trusted), summary(post) + fluxes)

    def _restored(self, image: imaging.Image, keywords: dict[str, Any]) -> imaging.Posterior:
        return imaging.restore(image, self.psf, **keywords)

    def _claim(self, out: Path, work: Path, image: imaging.Image, mark: str) -> Any:
        """Return the settings of a finished identical run, or else check that `out` may be used."""
        # This marker remains if an identical run was killed while it wrote its results.
        is_own = (work / "writing").exists()
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            earlier = json.loads((out / "settings.json").read_text())
            if earlier["fingerprint"] == mark and not self.force:
                if all((out / name).exists() for name in earlier.get("files", ["report.html"])):
                    _files.remove(work)
                    return earlier
                is_own = True
        force = self.force or is_own
        imaging.claim_folder(out, imaging.Posterior, force, image.metadata, self.inputs)
        for folder in out.glob(f"{_WORK}*"):
            _files.spare(folder, self.inputs)
        return None


class _JointJob(_Job):
    """Restores the first input jointly with the others, as frames of one scene."""

    def __init__(self, options: dict[str, Any], force: bool, others: list[Path]) -> None:
        super().__init__(options, force)
        self._others, self.inputs = others, self.inputs + others
        self._digests += map(_digest, others)
        if self.psf and len(self.psf) not in (1, len(others) + 1):
            raise ValueError(
                f"there are {len(self.psf)} PSFs for {len(others) + 1} frames; give one, or one "
                "for each"
            )

    def _restored(self, image: imaging.Image, keywords: dict[str, Any]) -> imaging.Posterior:
        images = [image, *(imaging.open_image(path, self.series) for path in self._others)]
        shared = {name: keywords.pop(name, None) for name in ("noise", "mask")}
        pairs = zip(images, itertools.cycle(self.psf or [None]))
        return imaging.restore([imaging.Measurement(*pair, **shared) for pair in pairs], **keywords)


def _status(trusted: bool) -> str:
    return "trusted" if trusted else "not trusted"


def _digest(path: Path) -> str:
    if path.is_dir():
        inside = (
            f"{p.relative_to(path)} {_digest(p)}" for p in sorted(path.rglob("*")) if p.is_file()
        )
        return hashlib.sha256(" ".join(inside).encode(errors="replace")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _noise(options: dict[str, Any]) -> imaging.Noise | None:
    """Remove the noise flags from `options`, and build the noise model that they describe.

    Parameters that are not given are estimated from the image later.
    """
    kind, sigma = options.pop("noise", None), options.pop("sigma", None)
    camera = {name: options.pop(name, None) for name in _CAMERA}
    is_camera = kind == "camera" or any(value is not None for value in camera.values())
    is_gaussian = kind == "gaussian" or sigma is not None
    if is_camera and is_gaussian:
        raise ValueError(
            "--sigma is for Gaussian noise, and --gain, --offset, --read-noise and --saturation "
            "are for a camera's; give those of one kind"
        )
    return (
        imaging.Camera(**camera) if is_camera else imaging.Gaussian(sigma) if is_gaussian else None
    )


def _folders_for(files: list[Path], out: Path) -> list[tuple[Path, Path]]:
    """Pair each file with an output folder named after it, adding a hash if the name clashes."""
    stems = collections.Counter(path.stem.casefold() for path in files)

    def name(path: Path) -> str:
        # A stem of dots, as that of "...tif", would name `out` itself or its parent.
        is_a_name = path.stem.strip(". ") and path.stem.casefold() != "summary.csv"
        if is_a_name and stems[path.stem.casefold()] == 1:
            return path.stem
        return f"{path.name}-{hashlib.sha256(bytes(path.resolve())).hexdigest()[:6]}"

    return [(path, out / name(path)) for path in files]


def _write_summary(path: Path, outcomes: list[Outcome]) -> None:
    # Escape a cell that a spreadsheet would otherwise evaluate as a formula.
    def as_text(cell: str) -> str:
        cell = cell.encode(errors="backslashreplace").decode()
        return f"'{cell}" if cell.startswith(tuple("=+-@\t\r")) else cell

    with _files.locked(path.parent, wait=True):
        rows = {}
        if path.is_file():
            with path.open(encoding="utf-8-sig", errors="replace", newline="") as earlier:
                found = list(csv.reader(earlier))[1:]
            rows = {row[0]: row for row in found if len(row) == len(Outcome._fields)}
        for outcome in outcomes:
            row = list(map(as_text, outcome._replace(message=outcome.message.replace("\n", " "))))
            # A failed run leaves any earlier results in place, so their row is kept too.
            results = rows.get(row[0], row)[1]
            if row[1] or not (results and Path(results, "settings.json").exists()):
                rows[row[0]] = row
        csv.writer(text := io.StringIO()).writerows([Outcome._fields, *rows.values()])
        with _files.replacing(path) as file:
            file.write(text.getvalue().encode())
