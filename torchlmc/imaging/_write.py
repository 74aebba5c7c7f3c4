"""A folder of results."""

import json
import os
from pathlib import Path
from typing import Any

from torch import Tensor

from .. import _files
from . import report
from ._map import MapEstimate
from ._posterior import Posterior
from .io import Metadata, write_image, write_table, writer

SETTINGS_FORMAT_VERSION = 1
_OF_A_POSTERIOR = ("posterior.npz", "mean.png", "posterior.png", "settings.json", "report.html")
_STATISTICS = ("mean", "std", "lower", "upper")


def _names(kind: type, metadata: Metadata | None) -> list[str]:
    if kind is MapEstimate:
        return ["map.tif", "map.png", "map.json"]
    if metadata is None:
        return [*_OF_A_POSTERIOR, "mean.tif", "std.tif"]
    suffix = writer(metadata).suffix
    return [*_OF_A_POSTERIOR, "regions.csv", *(name + suffix for name in (*_STATISTICS, "mask"))]


def claim_folder(folder: Path, kind: type, force: bool, metadata: Metadata | None = None) -> None:
    """Make sure that results of this kind can be written, and would replace none unasked.

    Args:
        metadata: That of the input, if the results are those of `restore`.
    """
    _files.prepare_folder(folder)
    for path in (folder / name for name in _names(kind, metadata)):
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; move it, or choose another output folder")
        if path.exists() and not force:
            raise FileExistsError(
                f"{path} exists; choose another output folder, or pass --force (force=True)"
            )


def write_results(
    result: Posterior | MapEstimate,
    folder: str | os.PathLike[str],
    *,
    title: str = "Deconvolution",
    settings: dict[str, Any] | None = None,
    force: bool = False,
) -> None:
    """Write the files that `torchlmc restore`, `torchlmc deconvolve` or `torchlmc map` writes.

    Args:
        title: The heading of the report.
        settings: More entries for the settings file and the report, such as the input's name.
        force: Replace earlier results.
    """
    folder = Path(folder)
    settings = {**(settings or {}), "sigma": result.sigma, "tau": result.tau}
    if isinstance(result, MapEstimate):
        claim_folder(folder, MapEstimate, force)
        _write_channels(folder / "map.tif", result.image)
        _write(folder / "map.png", report.viewable(result.image))
        _write(folder / "map.json", _as_json(settings))
        return
    metadata = result.metadata and Metadata(**result.metadata)
    claim_folder(folder, Posterior, force, metadata or None)
    settings |= result.settings
    (folder / "settings.json").unlink(missing_ok=True)  # written last, it marks a whole folder
    result.save(folder / "posterior.npz")
    if metadata:
        _write_statistics(folder, result, metadata)
    else:
        _write_channels(folder / "mean.tif", result.mean)
        _write_channels(folder / "std.tif", result.std)
    _write(folder / "mean.png", report.preview(result))
    _write(folder / "posterior.png", report.rendered(result.figure()))
    _write(folder / "report.html", report.page(result, title, settings).encode(errors="replace"))
    outcome = {"trusted": result.trusted, "verdict": result.verdict} if metadata else {}
    _write(folder / "settings.json", _as_json(settings | outcome))


def _write_statistics(folder: Path, post: Posterior, metadata: Metadata) -> None:
    if post.mask is None:
        (folder / f"mask{writer(metadata).suffix}").unlink(missing_ok=True)
    else:
        write_image(folder / f"mask{writer(metadata).suffix}", post.mask.float(), metadata)
    if post.mean.shape != post.observation.shape:  # the input's calibration would be false
        metadata = Metadata(metadata.axes)
    for name in _STATISTICS:
        write_image(folder / (name + writer(metadata).suffix), getattr(post, name), metadata)
    if post.regions is None:
        (folder / "regions.csv").unlink(missing_ok=True)  # it would pass for this run's
    else:
        write_table(folder / "regions.csv", post.regions)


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
