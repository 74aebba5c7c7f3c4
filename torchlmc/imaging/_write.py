"""A folder of results."""

import json
import os
from pathlib import Path
from typing import Any

from torch import Tensor

from .. import _files
from . import _display
from ._map import MapEstimate
from ._posterior import Posterior
from ._report import report

SETTINGS_FORMAT_VERSION = 1
_FILES = {
    Posterior: (
        "posterior.npz",
        "mean.tif",
        "std.tif",
        "mean.png",
        "posterior.png",
        "settings.json",
        "report.html",
    ),
    MapEstimate: ("map.tif", "map.png", "map.json"),
}


def claim_folder(folder: Path, kind: type, force: bool) -> None:
    """Make sure that results of this kind can be written, and would replace none unasked."""
    _files.prepare_folder(folder)
    for path in (folder / name for name in _FILES[kind]):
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
    """Write the files that `torchlmc deconvolve` or `torchlmc map` writes.

    Args:
        title: The heading of the report.
        settings: More entries for the settings file and the report, such as the input's name.
        force: Replace earlier results.
    """
    folder = Path(folder)
    claim_folder(folder, type(result), force)
    settings = {**(settings or {}), "sigma": result.sigma, "tau": result.tau}
    if isinstance(result, MapEstimate):
        _write_tiff(folder / "map.tif", result.image)
        _write(folder / "map.png", _viewable(result.image))
        _write(folder / "map.json", _as_json(settings))
        return
    settings |= result.settings
    result.save(folder / "posterior.npz")
    _write_tiff(folder / "mean.tif", result.mean)
    _write_tiff(folder / "std.tif", result.std)
    _write(folder / "mean.png", _viewable(result.mean))
    _write(folder / "posterior.png", _display.rendered(result.figure()))
    _write(folder / "settings.json", _as_json(settings))
    _write(folder / "report.html", report(result, title, settings).encode(errors="replace"))


def _write(path: Path, content: bytes) -> None:
    with _files.replacing(path) as file:
        file.write(content)


def _viewable(image: Tensor) -> bytes:
    return _display.png(_display.picture(image, _display.value_range(image)))


def _as_json(settings: dict[str, Any]) -> bytes:
    entries = {"format_version": SETTINGS_FORMAT_VERSION, **settings}
    return f"{json.dumps(entries, indent=2, default=str)}\n".encode()


def _write_tiff(path: Path, image: Tensor) -> None:
    import tifffile

    pixels = _display.channels(image).squeeze(0).numpy()
    layout: dict[str, Any] = {
        "photometric": "minisblack",
        "metadata": {"axes": "CYX"[-pixels.ndim :]},
    }
    if pixels.ndim == 3 and len(pixels) == 3:
        layout = {"photometric": "rgb", "planarconfig": "separate"}
    with _files.replacing(path) as file:
        tifffile.imwrite(file, pixels, **layout)
