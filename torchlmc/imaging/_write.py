"""A folder of results."""

import dataclasses
import json
import math
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .. import _files
from . import report
from ._microscope import stacked
from ._paper import MapEstimate
from ._posterior import Posterior
from .io import (
    Image,
    Metadata,
    check_writable,
    is_folder_of_files,
    write_image,
    write_table,
    writer,
)

SETTINGS_FORMAT_VERSION = 1
_OF_A_POSTERIOR = ("posterior.npz", "mean.png", "posterior.png", "report.html")
_STATISTICS = ("mean", "std", "lower", "upper")
_MASK, _PSF, _GRID = "bad-pixels", "psf-used.tif", "psf-grid.tif"
_STAGE, _REPLACED = ".writing", ".replaced"
_TITLE = "Deconvolution"
_REPORT_BYTES = 3e6

Paths = Sequence[str | os.PathLike[str]]


def _names(kind: type, metadata: Metadata | None) -> list[str]:
    """The file of settings is last: once it is there, the folder is whole."""
    if kind is MapEstimate:
        return ["map.tif", "map.png", "map.json"]
    if metadata is None:
        return [*_OF_A_POSTERIOR, "mean.tif", "std.tif", "settings.json"]
    images = (name + writer(metadata).suffix for name in (*_STATISTICS, _MASK, "doubts", "phase"))
    return [*_OF_A_POSTERIOR, "regions.csv", _PSF, _GRID, *images, "settings.json"]


def _earlier(folder: Path, kind: type) -> list[str]:
    """The names that the folder's last run may have written, and no user's."""
    try:
        settings = json.loads((folder / "settings.json").read_text())
        if kind is MapEstimate or "format_version" not in settings:
            return []
        if "files" in settings:
            return [Path(name).name for name in settings["files"]]
        metadata = Posterior.load(folder / "posterior.npz").metadata
    except (OSError, ValueError, TypeError):
        return []
    return _names(Posterior, Metadata(**metadata) if metadata else None)


def claim_folder(
    folder: Path, kind: type, force: bool, metadata: Metadata | None = None, inputs: Paths = ()
) -> None:
    """Make sure that results of this kind can be written, and would replace none unasked.

    Args:
        metadata: The input image's metadata, if the results come from `restore`.
        inputs: More files that the run reads, which nothing may replace.
    """
    _files.prepare_folder(folder)
    names, read = _names(kind, metadata), [*inputs, *(metadata.files if metadata else ())]
    for name in (*names, *_earlier(folder, kind)):
        _files.spare(folder / name, read)
    for path in (folder / name for name in names):
        if is_folder_of_files(path):
            raise IsADirectoryError(f"{path} is a folder; move it, or choose another output folder")
        if path.exists() and not force:
            raise FileExistsError(
                f"{path} exists; choose another output folder, or pass --force (force=True)"
            )
        if path.exists():
            path.rename(path)  # Windows refuses this if another program has it open


def require_room(folder: Path, image: Image, checkpoint: Path) -> None:
    """Refuse results of `restore` that cannot be written, or a disk too small for the run."""
    check_writable(folder, image.shape, image.metadata)
    array = math.prod(image.shape) * np.promote_types(image.stored_type, np.float32).itemsize
    saved = sum(path.stat().st_size for path in checkpoint.glob("*.pt"))
    own = max(7 * array - saved, 0) * checkpoint.is_relative_to(folder)
    needed, free = 11 * array + own + _REPORT_BYTES, shutil.disk_usage(folder).free
    if free < needed:
        raise OSError(
            f"the results need {needed / 1e6:,.1f} MB in {folder}, and {free / 1e6:,.1f} MB is "
            "free; make room, or choose another output folder"
        )


def write_results(
    result: Posterior | MapEstimate,
    folder: str | os.PathLike[str],
    *,
    title: str = _TITLE,
    settings: dict[str, Any] | None = None,
    force: bool = False,
) -> None:
    """Write the files that `torchlmc restore`, `torchlmc deconvolve` or `torchlmc map` writes.

    Earlier results stay whole until all new ones are on the disk. The image that was restored is
    never replaced.

    Args:
        result: A `Posterior` or a `MapEstimate`.
        folder: It is made if need be.
        title: The heading of the report. By default it is the name of the file that was restored.
        settings: More entries for the settings file and the report, such as the input's name.
        force: Replace earlier results, and remove those of them that this run does not make.

    Raises:
        FileExistsError: The folder holds results, and `force` is not set.

    Example:
        >>> from torchlmc import imaging
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> post = imaging.restore(y, "box:5", draws=50, progress=False)
        >>> imaging.write_results(post, "result")
        >>> imaging.Posterior.load("result/posterior.npz").mean.shape
        torch.Size([48, 48])
    """
    folder, kind = Path(folder), MapEstimate if isinstance(result, MapEstimate) else Posterior
    settings = {**(settings or {}), "sigma": result.sigma, "tau": result.tau}
    metadata = _of_results(result) if isinstance(result, Posterior) else None
    claim_folder(folder, kind, force, metadata)
    stage, names = folder / _STAGE, _names(kind, metadata)
    with _files.locked(folder):
        try:
            _files.remove(stage)
            _files.prepare_folder(stage)
            if isinstance(result, MapEstimate):
                _write_channels(stage / "map.tif", result.image)
                _write(stage / "map.png", report.viewable(result.image))
                _write(stage / "map.json", _as_json(settings))
            else:
                _write_posterior(stage, result, metadata, title, settings | result.settings)
            _exchange(folder, [*_earlier(folder, kind), *names], last=names[-1])
        finally:
            _files.remove(stage)


def _of_results(post: Posterior) -> Metadata | None:
    """The input's calibration would be false, unless the data are frames on the scene's pixels."""
    if not post.metadata:
        return None
    own, is_alike = (
        Metadata(**post.metadata),
        post.mean.shape == post.observation.shape[-post.mean.ndim :],
    )
    return own if is_alike else Metadata(own.axes, files=own.files)


def _exchange(folder: Path, earlier: list[str], last: str) -> None:
    """Put the staged files in the place of the earlier ones; or if one will not move, none."""
    aside, done = folder / _REPLACED, []
    _files.remove(aside)
    aside.mkdir()
    leaving = sorted({name for name in earlier if os.path.lexists(folder / name)}, key=last.__ne__)
    coming = sorted((path.name for path in (folder / _STAGE).iterdir()), key=last.__eq__)
    moves = [(folder / name, aside / name) for name in leaving]
    moves += [(folder / _STAGE / name, folder / name) for name in coming]
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        aside.rmdir()
        raise
    _files.remove(aside)


def _write_posterior(
    folder: Path, post: Posterior, metadata: Metadata | None, title: str, settings: dict[str, Any]
) -> None:
    post.save(folder / "posterior.npz")
    if metadata:
        _write_statistics(folder, post, metadata)
    else:
        _write_channels(folder / "mean.tif", post.mean)
        _write_channels(folder / "std.tif", post.std)
    _write(folder / "mean.png", report.preview(post))
    _write(folder / "posterior.png", report.rendered(post.figure()))
    title = (report.image_name(post) or title) if title == _TITLE else title
    _write(folder / "report.html", report.page(post, title, settings).encode(errors="replace"))
    outcome: dict[str, Any] = {"trusted": post.trusted, "verdict": post.verdict} if metadata else {}
    outcome["files"] = sorted(path.name for path in folder.iterdir())
    _write(folder / "settings.json", _as_json(settings | outcome))


def _write_statistics(folder: Path, post: Posterior, metadata: Metadata) -> None:
    if post.mask is not None:
        of_data = dataclasses.replace(metadata, shift=[])
        write_image(folder / (_MASK + writer(metadata).suffix), post.mask.float(), of_data)
    if post.psfs:
        used = stacked([psf["after"].cpu().numpy() for psf in post.psfs], {}, None, {})
        write_image(folder / _PSF, used.values, Metadata(used.axes))
    if grids := [psf["grid"].flatten(0, 1).cpu().numpy() for psf in post.psfs if "grid" in psf]:
        used = stacked(grids, {}, None, {})
        write_image(folder / _GRID, used.values, Metadata(used.axes.replace("Z", "Q")))
    images = {name: getattr(post, name) for name in _STATISTICS}
    if post.mean.is_complex():
        images |= {"mean": post.mean.abs(), "phase": post.mean.angle()}
    if post.doubts is not None and post.doubts.any():
        images["doubts"] = post.doubts
    for name, image in images.items():
        write_image(
            folder / (name + writer(metadata).suffix),
            image.float() if name == "doubts" else image,
            metadata,
        )
    if post.regions is not None:
        write_table(folder / "regions.csv", report.region_cells(post, digits=3))  # for sums


def _write(path: Path, content: bytes) -> None:
    with _files.replacing(path) as file:
        file.write(content)


def _as_json(settings: dict[str, Any]) -> bytes:
    entries = {"format_version": SETTINGS_FORMAT_VERSION, **settings}
    return f"{json.dumps(entries, indent=2, default=str)}\n".encode()


def _write_channels(path: Path, image: Tensor) -> None:
    pixels = report.channels(image).squeeze(0)
    axes = "YX" if pixels.ndim == 2 else "SYX" if len(pixels) == 3 else "CYX"
    write_image(path, pixels, Metadata(axes))
