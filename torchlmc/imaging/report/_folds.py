"""The collapsible sections below the viewer: the checks, the table, the model and the method.

Each section's size is limited, so that most of the page's byte budget is left for the viewer.
"""

import html
import itertools
import json
import math
import statistics
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..model.psf import fwhm
from . import _display
from ._method import method
from ._planes import Planes, fitted
from ._shown import Shown, is_scanned
from ._table import region_cells
from ._views import View, views
from ._words import said_once

_TRACES = 4
_PROFILE_PIXELS = 300
_MOST_ROWS, _MOST_PSFS, _LONGEST_TEXT = 200, 8, 600
_TILE_SIDE, _PSF_SIDE = 384, 128
# Each kernel of a PSF grid is cropped to this multiple of the narrowest kernel's FWHM.
_GRID_WIDTHS = 7
_PSF_SOURCES = {
    "given": "It was used as given, and scaled to sum to 1.",
    "optics": "It was computed from the file's optics.",
    "stars": "It was fitted to the image's stars or beads.",
    "image": "It was found from the image itself.",
    "none": "There is no blur, and only the noise was removed.",
}
_NO_VALUE = "\u2013"
_WORDS = {"nan": _NO_VALUE, "None": "not set", "True": "yes", "False": "no"}
_HEADS = {"z": "plane (z)", "y": "row (y)", "x": "column (x)"}
_PART_COLUMNS = ("name", "trusted", "noise", "tau", "warmup", "draws")


def verdict_folds(post: Shown) -> str:
    """The sections on the checks, with failures first, and on the automatic choices."""
    planes = Planes(post)
    checks = (
        f'<p class="{"good" if passed else "poor"}">{html.escape(planes.named(text))}</p>'
        for _, passed, text in sorted(post.checks, key=lambda check: check.passed)
    )
    chosen = _chosen(planes) + _list(said_once(post.notes, planes.named))
    return _fold("Checks", "".join(checks) + _parts(planes)) + _fold("What was chosen", chosen)


def _chosen(planes: Planes) -> str:
    """A row for each channel, with the medians over its frames and tiles."""
    post, rows = planes.post, []
    for number, name in enumerate(planes.names):
        own = [p for p in post.parts if not name or name in planes.named(p["image"]).split(", ")]
        scales = own or [{"sigma": post.sigma, "tau": post.tau}]
        psfs = post.psfs[number : number + 1] if len(post.psfs) == len(planes.names) else post.psfs
        row = [name, " or ".join(dict.fromkeys(map(_width, psfs[:_MOST_PSFS]))) or _NO_VALUE]
        row += [f"{statistics.median(p[key] for p in scales):.4g}" for key in ("sigma", "tau")]
        rows.append(row if own or not post.parts else [name, *[_NO_VALUE] * 3])
    heads = ["Channel", "PSF", "Noise at a typical value", "Prior's scale, tau"]
    first = 0 if planes.names[0] else 1
    return _table([row[first:] for row in rows], heads[first:], "chosen")


def _width(psf: dict[str, Any]) -> str:
    if "fwhm" not in psf or psf["after"].numel() == 1:
        return "As given" if psf["after"].numel() > 1 else "No blur"
    error = f" \u00b1 {psf['fwhm_std']:.2f}" if round(psf["fwhm_std"], 2) else ""
    if "grid" in psf:
        widths = [fwhm(kernel.cpu().numpy()) for kernel in psf["grid"].flatten(0, 1)]
        return f"FWHM {min(widths):.2f} to {max(widths):.2f}{error} pixels"
    return f"FWHM {psf['fwhm']:.2f}{error} pixels"


def folds(post: Shown, settings: dict[str, Any]) -> str:
    """The HTML of every collapsible section."""
    planes = Planes(post)
    is_each = len(post.psfs) == len(planes.names) or len(post.psfs) < 2
    names = planes.names if is_each else [f"image {n}" for n in range(len(post.psfs))]
    psfs = map(_psf, post.psfs[:_MOST_PSFS], names if post.psfs[1:] else [""])
    traces = f"""<h2>Traces</h2>
<p>A few pixels along the run, with a line for each chain. They should wander about a level, and
not drift.</p>{_figure(_traces(post.traces), "Traces of single pixels")}"""
    shown = views(post)
    sections = (
        f"<p>{caption}{_of(view)}.</p>{_figure(figure, caption, is_lossy=True)}"
        for view in shown
        for caption, figure in view.more_figures()
    )
    paragraph = f"<h2>Method</h2><p>{html.escape(method(post))}</p>" if post.parts else ""
    parts = {
        "Regions": _regions(planes) if post.regions else "",
        "Sections and projections": "".join(sections),
        "Uncertainty": "".join(_uncertainty(post, view) for view in shown),
        "Residual and traces": "".join(_residual(post, view) for view in shown) + traces,
        "The PSF": "".join(psfs),
        "Method and settings": f"{paragraph}<h2>Settings</h2>{_table(list(settings.items()))}",
    }
    return verdict_folds(post) + "".join(_fold(name, body) for name, body in parts.items() if body)


def _fold(name: str, body: str) -> str:
    return f"<details><summary>{name}</summary>{body}</details>\n"


def _of(view: View) -> str:
    return f" of {html.escape(view.name)}" if view.name else ""


def _uncertainty(post: Shown, view: View) -> str:
    scales = (
        _tile(view.flat(std), f"Means of {n} &times; {n} pixels" if n > 1 else "Single pixels")
        for n, std in {1: post.std, **post.block_std}.items()
    )
    return f"""<h2>Standard deviation{_of(view)}</h2>
<p>In the image's units. Larger structures are known better than single pixels. It covers noise,
lost detail and any stated error of a PSF, but not the prior's.</p>
<div class="row">{"".join(scales)}</div>
{_figure(_profile(post, view), "The middle row, with its 90% band")}"""


def _residual(post: Shown, view: View) -> str:
    residual = _middle(view.flat(post.residual))
    return f"""<h2>Residual{_of(view)}</h2>
<p>The observation minus what the mean predicts, or the middle of that if it is large. Any structure
here is something that the model failed to explain.</p>
<div class="row">{_tile(residual, "In standard deviations of the noise", (-3, 3), "RdBu_r")}</div>
"""


def _regions(planes: Planes) -> str:
    """The table of regions. Each row holds its label and slider positions, for the viewer."""
    post, rows, keys = planes.post, [], []
    cells = region_cells(post, digits=2)
    for values in itertools.islice(zip(*cells.values(), strict=True), _MOST_ROWS):
        row = dict(zip(cells, values, strict=True))
        places = [int(row[one.name]) if one.name in row else None for one in planes.sliders]
        keys.append(f' data-label="{row["label"]}" data-places="{json.dumps(places)}"')
        for key, text in row.items():
            is_named = (name := planes.named(f"{key} {text}")) != f"{key} {text}"
            row[key] = name if is_named else _WORDS.get(text, text)
        rows.append(list(row.values()))
    text = "The flux is the sum of each label's pixels, background and offset included, with its "
    text += "standard deviation and its 90% interval. "
    if "net" in cells:
        text += "The net flux is that less the local background, whose unevenness is in its error. "
    if any(_NO_VALUE in row for row in rows):
        text += "A dash stands where there is no net light for a centroid, or no background. "
    if len(cells["label"]) > _MOST_ROWS:
        text += f"These are the first {_MOST_ROWS} of {len(cells['label'])} rows. "
    table = _table(rows, [_HEADS.get(key, key) for key in cells], "numbers", keys)
    return f"<p>{text}The table is in regions.csv too. Click a row to see its region.</p>{table}"


def _psf(psf: dict[str, Any], name: str) -> str:
    tiles, source = [], psf.get("source", "given")
    facts = [*(psf["changes"] or [_PSF_SOURCES[source]]), f"{_width(psf)}."]
    for key, caption in (("before", "As given"), ("after", "As used"))[source != "given" :]:
        kernel = psf[key] / psf[key].abs().max()
        shown = kernel.sign() * kernel.abs().sqrt()
        sides = {"": shown} if shown.ndim == 2 else {", XY": shown.amax(0), ", XZ": shown.amax(1)}
        size = " &times; ".join(map(str, kernel.shape))
        tiles += [
            _tile(fitted(image[None], _PSF_SIDE), f"{caption}{side} ({size})", (0, 1), kind="small")
            for side, image in sides.items()
        ]
    if (grid := psf.get("grid")) is not None:
        rows, columns = grid.shape[:2]
        facts.append(
            f"It varies, and is shown at {rows} by {columns} places that run evenly from corner to "
            "corner."
        )
        side = math.ceil(_GRID_WIDTHS * psf["fwhm"]) | 1
        cut = grid[..., _centred(grid.shape[2], side), _centred(grid.shape[3], side)]
        mosaic = (cut / cut.max()).clamp_min(0).sqrt().transpose(1, 2).flatten(0, 1).flatten(1)
        tiles.append(_tile(mosaic, "Across the image", (0, 1)))
    return f"""<h2>PSF{f" of {html.escape(name)}" if name else ""}</h2>
{_list(facts)}
<p>Brightness is the square root of the value over the peak's, so that faint light shows.</p>
<div class="row">{"".join(tiles)}</div>"""


def _parts(planes: Planes) -> str:
    if len(parts := planes.post.parts) < 2:
        return ""
    columns = [key for key in _PART_COLUMNS if key in parts[0]]
    failed_first = sorted(parts, key=lambda part: part.get("trusted", True))
    named = (part | {"name": planes.named(part["name"])} for part in failed_first[:_MOST_ROWS])
    return (
        f"<h2>Images and tiles</h2>{_table([[p[key] for key in columns] for p in named], columns)}"
    )


def _list(sentences: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{_text(text)}</li>' for text in sentences[:_MOST_ROWS])}</ul>"


def _table(rows: list[Any], heads: Any = (), kind: str = "", keys: Sequence[str] = ()) -> str:
    """An HTML table. A row with attributes in `keys` starts with a button, for keyboard users."""
    lines = [f"<tr>{''.join(f'<th>{_text(head)}</th>' for head in heads)}</tr>"]
    for row, key in itertools.zip_longest(rows[:_MOST_ROWS], keys):
        first, *others = map(_text, row)
        cells = (
            f"<td>{cell}</td>" for cell in (f"<button>{first}</button>" if key else first, *others)
        )
        lines.append(f"<tr{key or ''}>{''.join(cells)}</tr>")
    return f'<div class="wide"><table class="{kind}">{"".join(lines)}</table></div>'


def _text(value: Any) -> str:
    text = _plain(value)
    return html.escape(text[:_LONGEST_TEXT]) + ("&hellip;" if len(text) > _LONGEST_TEXT else "")


def _plain(value: Any) -> str:
    """Format a value as plain text, without Python's syntax."""
    if isinstance(value, dict):
        value = [f"{key}: {_plain(item)}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        return "; ".join(map(_plain, value))
    if value is None or isinstance(value, bool):
        return _WORDS[str(value)]
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _figure(figure: Any, alt: str, is_lossy: bool = False) -> str:
    return f'<div class="wide">{_display.embedded(_display.pixels_of(figure), alt, is_lossy)}</div>'


def _tile(
    image: Tensor,
    caption: str,
    limits: tuple[float, float] | None = None,
    colours: str = _display.SPREAD_COLOURS,
    kind: str = "",
) -> str:
    image = fitted(_display.channels(image), _TILE_SIDE).nan_to_num()
    low, high = limits or _display.value_range(image.mean(0))
    bar = _display.picture(torch.linspace(0, 1, 256, device="cpu"), (0, 1), colours)
    return (
        f'<figure class="{kind}">'
        f"{_display.embedded(_display.picture(image, (low, high), colours), caption)}"
        f"{_display.embedded(bar, '', kind='bar')}"
        f'<div class="ends"><span>{low:.4g}</span><span>{high:.4g}</span></div>'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _centred(size: int, most: int) -> slice:
    return slice(max(size - most, 0) // 2, min((size + most) // 2, size))


def _middle(residual: Tensor) -> Tensor:
    """A crop of one channel, since averaging would shrink the noise."""
    image = _display.channels(residual)
    rows, columns = (_centred(size, _TILE_SIDE) for size in image.shape[1:])
    return image[len(image) // 2, rows, columns]


def _profile(post: Shown, view: View) -> Any:
    count, height, width = view.flat(post.mean).shape
    line = count // 2, height // 2, _centred(width, _PROFILE_PIXELS)
    mean, lower, upper = (view.flat(t)[line] for t in (post.mean, post.lower, post.upper))
    figure = _display.new_figure(11, 3.2, left=0.07, right=0.99, bottom=0.15, top=0.9)
    axis, columns = figure.subplots(), range(width)[line[2]]
    axis.fill_between(columns, lower, upper, color="#9ecae1", linewidth=0, label="90% interval")
    axis.plot(columns, mean, color="#08519c", linewidth=1, label="posterior mean")
    if post.observation.shape == post.mean.shape and not is_scanned(post):
        seen = view.flat(post.observation)[line]
        axis.plot(columns, seen, color="#d95f02", linewidth=1, label="observation")
    channel = " of green" if count == 3 else f" of channel {line[0]}" if count > 1 else ""
    axis.set_xlabel(f"column, in row {view.row(line[1])}{channel}")
    axis.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=3, frameon=False)
    return figure


def _traces(traces: Tensor) -> Any:
    chosen = traces.cpu()[:8, :, :: max(traces.shape[2] // _TRACES, 1)].unbind(2)[:_TRACES]
    figure = _display.new_figure(11, 2.4, left=0.06, right=0.99, bottom=0.2, top=0.93, wspace=0.3)
    for axis, chains in zip(figure.subplots(1, len(chosen), squeeze=False)[0], chosen, strict=True):
        axis.plot(chains.T.numpy(), linewidth=0.5)
        axis.locator_params(nbins=3)
        axis.set_xlabel("stored draw")
    return figure
