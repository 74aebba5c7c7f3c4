"""A posterior as one HTML page that needs no other file."""

import base64
import html
from typing import Any

import torch
from torch import Tensor

from ..checks import headline
from . import _display
from ._method import method
from ._shown import Shown
from ._views import View, is_scanned, views

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 1100px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; overflow-wrap: anywhere; } h2 { font-size: 1.2em; margin-top: 1.8em; }
.good, .poor { padding: .6em 1em; border-left: 5px solid #1a7f37; background: #eefaf1; }
.poor { border-color: #c62828; background: #fdf0ef; }
.row { display: flex; flex-wrap: wrap; gap: 1em; }
figure { flex: 1 1 260px; max-width: 545px; margin: 0; }
figcaption { font-size: .9em; } img { display: block; width: 100%; }
figure img { image-rendering: pixelated; max-height: 700px; object-fit: contain; }
figure img.bar { height: 10px; margin-top: 4px; object-fit: fill; }
.ends { display: flex; justify-content: space-between; font-size: .8em; color: #555; }
figure.small { flex: 0 1 200px; } th { text-align: left; }
td, th { padding: .1em 1.5em .1em 0; vertical-align: top; overflow-wrap: anywhere; }
"""
_TRACES = 4
_PROFILE_PIXELS = 300
_MOST_ROWS = 200
_PSF_SOURCES = {
    "given": "It was used as given, and scaled to sum to 1.",
    "optics": "It was computed from the file's optics.",
    "stars": "It was fitted to the image's stars or beads.",
    "image": "It was found from the image itself.",
    "none": "There is no blur, and only the noise was removed.",
}
_PART_COLUMNS = ("name", "noise", "tau", "warmup", "draws")


def page(post: Shown, title: str, settings: dict[str, Any]) -> str:
    """The page. Whatever the user wrote is escaped."""
    checks = (
        f'<p class="{"good" if passed else "poor"}">{html.escape(text)}</p>'
        for _, passed, text in post.checks
    )
    overall = "good" if all(check.passed for check in post.checks) else "poor"
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{html.escape(title)}</h1>
<p class="{overall}"><strong>{html.escape(headline(post.checks))}</strong></p>
{"".join(checks)}
<p>The noise at a typical value is {post.sigma:.4g},
and the prior's scale tau is {post.tau:.4g}.</p>
{_list(post.notes)}
{"".join(_pictures(post, view) for view in views(post))}
{_regions(post.regions) if post.regions else ""}
{"".join(_psf(psf, number, len(post.psfs)) for number, psf in enumerate(post.psfs))}
<h2>Traces</h2>
<p>A few pixels along the run, with a line for each chain. They should wander about a level, and
not drift.</p>
{_image(_display.rendered(_traces(post.traces)), "Traces of single pixels")}
{f"<h2>Method</h2><p>{html.escape(method(post))}</p>" if post.parts else ""}
<h2>Settings</h2>
{_table(list(settings.items()))}
{_parts(post.parts) if len(post.parts) > 1 else ""}
</body></html>
"""


def _pictures(post: Shown, view: View) -> str:
    of = f" of {html.escape(view.name)}" * bool(view.name)
    limits = _display.value_range(view.flat(post.mean))
    own = None if is_scanned(post) else limits
    figures = (
        f"<p>{caption}.</p>{_image(_display.rendered(figure), caption)}"
        for caption, figure in view.more_figures()
    )
    scales = (
        _tile(view.flat(std), f"Means of {n} &times; {n} pixels" if n > 1 else "Single pixels")
        for n, std in {1: post.std, **post.block_std}.items()
    )
    residual = _middle(view.flat(post.residual))
    return f"""<h2>Before and after{of}</h2>
{"".join(figures)}
<div class="row">{_tile(view.flat(post.observation), "Observation", own, None)}
{_tile(view.flat(post.mean), "Posterior mean", limits, None)}</div>
<h2>Uncertainty{of}</h2>
<p>The posterior standard deviation, in the image's units. Larger structures are known better than
single pixels. It covers noise, lost detail and any stated error of a PSF, but not the prior's.</p>
<div class="row">{"".join(scales)}</div>
<h2>Line profile{of}</h2>
{_image(_display.rendered(_profile(post, view)), "The middle row, with its 90% band")}
<h2>Residual{of}</h2>
<p>The observation minus what the mean predicts, or the middle of that if it is large. Any structure
here is something that the model failed to explain.</p>
<div class="row">{_tile(residual, "In standard deviations of the noise", (-3, 3), "RdBu_r")}</div>
"""


def _regions(columns: dict[str, Tensor]) -> str:
    count = len(columns["label"])
    rows = list(zip(*(column[:_MOST_ROWS].tolist() for column in columns.values()), strict=True))
    rest = f" These are the first {_MOST_ROWS} of {count} rows." * (count > _MOST_ROWS)
    return f"""<h2>Regions</h2>
<p>The sum of each label's pixels, background and offset included, with its standard deviation and
its 90% interval. The table is in regions.csv too.{rest}</p>
{_table(rows, list(columns))}"""


def _psf(psf: dict[str, Any], number: int, count: int) -> str:
    tiles, source = [], psf.get("source", "given")
    facts = psf["changes"] or [_PSF_SOURCES[source]]
    if "fwhm" in psf:
        facts = [*facts, f"Its FWHM is {psf['fwhm']:.2f} \u00b1 {psf['fwhm_std']:.2f} pixels."]
    for key, caption in (("before", "As given"), ("after", "As used"))[source != "given" :]:
        kernel = psf[key] / psf[key].abs().max()
        shown = kernel.sign() * kernel.abs().sqrt()
        sides = {"": shown} if shown.ndim == 2 else {", XY": shown.amax(0), ", XZ": shown.amax(1)}
        size = " &times; ".join(map(str, kernel.shape))
        tiles += [
            _tile(image, f"{caption}{side} ({size})", (0, 1), kind="small")
            for side, image in sides.items()
        ]
    return f"""<h2>PSF{f" of channel {number}" * (count > 1)}</h2>
{_list(facts)}
<p>Brightness is the square root of the value over the peak's, so that faint light shows.</p>
<div class="row">{"".join(tiles)}</div>"""


def _parts(parts: list[dict[str, Any]]) -> str:
    rows = [[part[key] for key in _PART_COLUMNS] for part in parts[:_MOST_ROWS]]
    return f"<h2>Images and tiles</h2>{_table(rows, _PART_COLUMNS)}"


def _list(sentences: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(text)}</li>' for text in sentences[:_MOST_ROWS])}</ul>"


def _table(rows: Any, heads: Any = ()) -> str:
    def line(cells: Any, tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(_text(c))}</{tag}>' for c in cells)}</tr>"

    return f"<table>{line(heads, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def _text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _image(png: bytes, alt: str, kind: str = "") -> str:
    data = base64.b64encode(png).decode()
    return f'<img class="{kind}" alt="{alt}" src="data:image/png;base64,{data}">'


def _tile(
    image: Tensor,
    caption: str,
    limits: tuple[float, float] | None = None,
    colours: str | None = _display.SPREAD_COLOURS,
    kind: str = "",
) -> str:
    image = _display.shrunk(image).nan_to_num()
    low, high = limits or _display.value_range(image.mean(0))
    pixels = _display.picture(image, (low, high), colours)
    bar = _display.picture(torch.linspace(0, 1, 256, device="cpu"), (0, 1), colours)
    return (
        f'<figure class="{kind}">{_image(_display.png(pixels), caption)}'
        f"{_image(_display.png(bar), '', 'bar')}"
        f'<div class="ends"><span>{low:.4g}</span><span>{high:.4g}</span></div>'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _centred(size: int, most: int) -> slice:
    return slice(max(size - most, 0) // 2, min((size + most) // 2, size))


def _middle(residual: Tensor) -> Tensor:
    """A crop of one channel, since averaging would shrink the noise."""
    image = _display.channels(residual)
    return image[len(image) // 2, _centred(image.shape[1], 1024), _centred(image.shape[2], 1024)]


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
    axis.set_xlabel(f"column, in row {line[1]}" + (f" of channel {line[0]}" if count > 1 else ""))
    axis.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=3, frameon=False)
    return figure


def _traces(traces: Tensor) -> Any:
    chosen = traces.cpu()[:8, :, :: max(traces.shape[2] // _TRACES, 1)].unbind(2)[:_TRACES]
    figure = _display.new_figure(11, 2.4, left=0.06, right=0.99, bottom=0.2, top=0.93, wspace=0.3)
    for axis, chains in zip(figure.subplots(1, len(chosen), squeeze=False)[0], chosen, strict=True):
        axis.plot(chains.T, linewidth=0.5)
        axis.locator_params(nbins=3)
        axis.set_xlabel("stored draw")
    return figure
