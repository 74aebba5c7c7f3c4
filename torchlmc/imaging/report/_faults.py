"""The failed checks, and the locations in the image that they flag."""

import html
from typing import NamedTuple

from ..problem import Layout
from ._planes import Planes

_MOST_MARKS = 100


class Mark(NamedTuple):
    """The name of a check, and an index into the posterior's mean."""

    check: str
    place: tuple[int, ...]


def marks(planes: Planes) -> list[Mark]:
    """The flagged locations, in order of parts, so a check's first mark matches its message."""
    post, found = planes.post, []
    for part in post.parts:
        for check, place in part.get("places", {}).items():
            layout = Layout(post.mean.shape, post.settings["axes"], part["dims"])
            if len(place) == len(layout.space) and len(part["index"]) == len(layout.others):
                index = dict(zip(layout.others + layout.space, part["index"] + place, strict=True))
                found.append(Mark(check, tuple(index[axis] for axis in sorted(index))))
    return found[:_MOST_MARKS]


def faults(planes: Planes) -> str:
    """The text of each check that failed, with a button that shows its place if it has one."""
    placed = {mark.check for mark in marks(planes)}
    paragraphs = []
    for name, _, text in (check for check in planes.post.checks if not check.passed):
        button = f' <button class="go" data-check="{html.escape(name)}">Show the place</button>'
        text = html.escape(planes.named(text)) + (button if name in placed else "")
        paragraphs.append(f'<p class="poor fault">{text}</p>')
    return "".join(paragraphs)
