"""The interactive viewer: its controls, its data, and static images for use without scripts."""

import html
import importlib.resources
import json
from typing import Any

import numpy as np
from torch import Tensor

from ..io import pixel_size
from . import _display, _packing
from ._composite import Scale, composite, scales
from ._faults import Mark, faults, marks
from ._planes import Planes, Slider, fitted
from ._reduced import Reduced, reductions
from ._shown import Shown, is_bottom_up

# Static images are at most this many pixels a side. The viewer's data may use this fraction of the
# byte budget, which leaves the rest for those images.
_STILL_SIDE, _OF_THE_DATA = 768, 0.93


_SCRIPTS = "data", "pictures", "overlays", "readout", "sections", "screen", "pointer", "controls"
_SECTIONS = """<div id="through" class="aside"></div>
<div class="section"><canvas id="xz"></canvas><i></i><b>XZ</b></div>
<div class="section"><canvas id="yz"></canvas><i></i><b>YZ</b></div>"""


def source(name: str) -> str:
    """Read a text file from this package, such as a script or the style sheet."""
    return importlib.resources.files(__package__).joinpath(name).read_text("utf-8")


def viewer(post: Shown, budget: float) -> str:
    """The viewer's HTML, at the finest resolution that fits in `budget` bytes."""
    planes = Planes(post)
    pages = (_viewer(Reduced(planes, one)) for one in reductions(planes, _OF_THE_DATA * budget))
    return next(page for page in pages if len(page) <= budget)


def _viewer(shown: Reduced) -> str:
    planes = shown.planes
    own = scales(planes, shown.mean.transpose(0, 1))
    stretch = "asinh" if len(own) == 1 and own[0].is_mostly_sky else "linear"
    data = json.dumps(_data(shown, own), allow_nan=False).replace("<", "\\u003c")
    stills = (
        f"<figure>{_still(planes, array[shown.first], own, stretch, name)}"
        f"<figcaption>{name}</figcaption></figure>"
        for name, array in zip(_display.TITLES, (shown.before, shown.mean), strict=False)
        if array is not None
    )
    return f"""<div id="stills" class="row">{"".join(stills)}</div>
<div id="viewer" hidden><div id="stage">
<canvas id="picture" tabindex="0" aria-label="The restored image"></canvas></div>
<div id="panel">{_controls(shown, stretch)}</div></div>
{_omissions(shown)}{faults(planes)}
<script id="data" type="application/json">{data}</script>
<script>{_script()}</script>"""


def _still(planes: Planes, frame: Tensor, own: list[Scale], stretch: str, name: str) -> str:
    return _display.embedded(
        composite(planes, fitted(frame, _STILL_SIDE), own, stretch), name, True
    )


def _script() -> str:
    """Join the scripts in one scope. While it loads, each may use only the scripts before it."""
    parts = "".join(source(f"viewer/{name}.js") for name in _SCRIPTS)
    return f'(async () => {{\n"use strict";\n{parts}}})();'


def _data(shown: Reduced, own: list[Scale]) -> dict[str, Any]:
    planes, reduction, post = shown.planes, shown.reduction, shown.planes.post
    metadata = post.metadata or {}
    sizes, unit = pixel_size(metadata.get("spacing", {}), metadata.get("unit"))
    found: dict[str, Any] = {
        "height": shown.mean.shape[2],
        "width": shown.mean.shape[3],
        "size": planes.layout.size,
        "side": reduction.side,
        "sliders": [
            {"step": steps.step, "isDepth": slider is _depth(planes)}
            for slider, steps in zip(planes.sliders, reduction.steps, strict=True)
        ],
        "voxelDepth": sizes["Z"] / sizes["X"] if {"Z", "X"} <= sizes.keys() else 1.0,
        "first": shown.first,
        "isBound": shown.is_bound,
        "isFlipped": is_bottom_up(post),
        "channels": [
            {"name": name, "colour": colour, **scale._asdict()}
            for name, colour, scale in zip(planes.names, planes.colours, own, strict=True)
        ],
        "errorScale": Scale.of(shown.std)._asdict(),
        "marks": [_on_page(mark, shown) for mark in marks(planes)],
    }
    if "X" in sizes and post.mean.shape == post.observation.shape:
        found["pixel"] = {"size": sizes["X"], "unit": unit.replace("um", "\u00b5m")}
    return found | _layers(shown)


def _layers(shown: Reduced) -> dict[str, Any]:
    """The packed arrays, and what is needed to read them."""
    powers = _packing.last_digits(shown.mean, shown.std)
    mean, std = (_packing.in_units(array, powers) for array in (shown.mean, shown.std))
    layers = {"powers": powers, "mean": mean, "std": std, "doubts": shown.doubts}
    found: dict[str, Any] = {"labels": []}
    if (before := shown.before) is not None:
        is_whole = not before.frac().nan_to_num().any() and before.nan_to_num().abs().max() < 2**32
        layers["before"] = before if is_whole else _packing.in_units(before, powers)
        found["isWhole"] = bool(is_whole)
    if shown.labels is not None:
        layers["labels"], found["labels"] = _packing.ranked(shown.labels)
    if shown.film is not None:
        layers["film"] = _packing.in_units(shown.film, powers[shown.filmed]) - mean[shown.filmed]
        found["film"] = {"draws": len(shown.film), "ofAll": shown.reduction.films_all}
    return found | {"layers": {k: _packing.packed(v) for k, v in layers.items() if v is not None}}


def _depth(planes: Planes) -> Slider | None:
    return next((one for one in planes.sliders if planes.layout.axes[one.axis] == "Z"), None)


def _on_page(mark: Mark, shown: Reduced) -> dict[str, Any]:
    planes, (side, steps, *_) = shown.planes, shown.reduction
    row, x = (mark.place[axis] // side for axis in planes.layout.space)
    y = shown.mean.shape[2] - 1 - row if is_bottom_up(planes.post) else row
    pairs = zip(planes.sliders, steps, strict=True)
    indices = [mark.place[slider.axis] // own.step for slider, own in pairs]
    return {"check": mark.check, "x": x, "y": y, "indices": indices}


def _controls(shown: Reduced, stretch: str) -> str:
    planes, steps, has_before = shown.planes, shown.reduction.steps, shown.before is not None
    places = np.unravel_index(shown.first, [*map(len, steps)]) if steps else ()
    sliders = (
        _range(f"slider-{n}", html.escape(slider.name.capitalize()), len(steps[n]) - 1, places[n])
        for n, slider in enumerate(planes.sliders)
    )
    channels = (
        _switch(f"channel-{n}", f"{_swatch(colour)}{html.escape(name)}")
        for n, (name, colour) in enumerate(zip(planes.names, planes.colours, strict=True))
        if name
    )
    switches = [] if shown.labels is None else [_switch("regions", "Regions")]
    # The hatching starts switched off if it would hide half of the picture or more.
    if shown.doubts is not None:
        is_local = bool(shown.doubts[shown.first].amax(0).mean() < 0.5)
        switches.append(_switch("doubts", "Doubts", is_local))
    if marks(planes):
        switches.append(_switch("marks", "Faults"))
    others = {"before": "Observation"} if has_before else {}
    film = '<button id="film" aria-pressed="false">Play the draws</button>'
    return f"""<div id="readout">Point at a pixel for its value, and click to pin it.</div>
<div id="pinned" hidden></div>
{_range("wipe", "Wipe", 100, 50 if has_before else 0)}{"".join(sliders)}
{_range("brightness", "Brightness", 100, 50)}
{_choice("other", "On the left", others | {"std": "Error bars"}, "")}
<div id="scale" hidden><canvas id="key" width="256" height="1"></canvas>
<div id="ticks" class="ends"><span></span><span></span><span></span></div>
<div class="aside">The standard deviation, in the image's units.</div></div>
{_choice("stretch", "Stretch", {"linear": "Linear", "asinh": "asinh"}, stretch)}
<div class="group">{"".join(channels)}{"".join(switches)}</div>
<div class="group"><button id="zoom-in" aria-label="Zoom in">+</button>
<button id="zoom-out" aria-label="Zoom out">&minus;</button><button id="fit">Fit</button>
<button id="reset">Reset brightness</button>{"" if shown.film is None else film}
<button id="unpin" hidden>Unpin</button></div>
<div class="aside">Ctrl and the wheel, or two fingers, zoom too.</div>
{_SECTIONS if _depth(planes) else ""}"""


def _range(key: str, text: str, most: int, value: Any) -> str:
    return (
        f'<label class="line"><span>{text} <span id="{key}-value"></span></span>'
        f'<input id="{key}" type="range" min="0" max="{most}" value="{value}"></label>'
    )


def _choice(key: str, text: str, options: dict[str, str], chosen: str) -> str:
    listed = "".join(
        f'<option value="{value}"{" selected" if value == chosen else ""}>{name}</option>'
        for value, name in options.items()
    )
    return f'<label class="line"><span>{text}</span><select id="{key}">{listed}</select></label>'


def _switch(key: str, text: str, is_on: bool = True) -> str:
    return f'<label><input id="{key}" type="checkbox"{" checked" if is_on else ""}>{text}</label>'


def _swatch(colour: Any) -> str:
    return f'<i style="background: #{bytes(round(255 * part) for part in colour).hex()}"></i>'


def _omissions(shown: Reduced) -> str:
    side, steps = shown.reduction.side, shown.reduction.steps
    cuts = [f"the means of {side} &times; {side} pixels"] if side > 1 else []
    cuts += [
        f"one {html.escape(slider.name)} in {own.step}"
        for slider, own in zip(shown.planes.sliders, steps, strict=True)
        if own.step > 1
    ]
    if not cuts:
        return ""
    return f'<p class="aside">To stay small, this page shows {", and ".join(cuts)}.</p>'
