"""A short text summary of a run."""

import re
from collections.abc import Callable, Iterable

from ..checks import headline
from ._planes import Planes
from ._shown import Shown

_PLACED = re.compile(
    r"In ((?:\w+ \d+|red|green|blue)(?:, (?:\w+ \d+|red|green|blue))*): (.*)", re.S
)
_NUMBER = re.compile(r"-?\d[\d,.]*(e[-+]?\d+)?")
_FRAME = re.compile(r"(time|plane|frame|image) \d+")
_MOST_NOTES, _MOST_PLACES = 8, 3


def said_once(notes: Iterable[str], named: Callable[[str], str] = str) -> list[str]:
    """Merge the notes that several images repeat.

    Notes that differ only in their numbers are merged across a channel's frames, but not across
    channels.

    Args:
        named: Puts the channels' names into a text.
    """
    groups: dict[str, list[tuple[str, str]]] = {}
    for note in notes:
        place, text = found.groups() if (found := _PLACED.fullmatch(note)) else ("", note)
        key = f"In: {_NUMBER.sub('', text)}" if place else text
        groups.setdefault(key, []).append((place, text))
    said: list[str] = []
    for group in groups.values():
        channels: dict[str, list[tuple[str, str]]] = {}
        is_same = len({text for _, text in group}) == 1
        for place, text in group:
            channel = "" if is_same else _FRAME.sub("", place)
            channels.setdefault(channel, []).append((named(place), text))
        said += map(_merged, channels.values())
    return said


def _merged(notes: list[tuple[str, str]]) -> str:
    (place, text), *others = notes
    if not (place and others):
        return f"In {place}: {text}" if place else text
    if any(own != text for _, own in others):
        return f"In {place}: {text} It is the same, with other numbers, in {len(others)} more."
    if len(others) > _MOST_PLACES or "," in place:
        return f"In {place}, and {len(others)} more: {text}"
    return f"In {', '.join(own for own, _ in notes[:-1])} and {notes[-1][0]}: {text}"


def summary(post: Shown) -> str:
    """The verdict, each check that failed, and then what was chosen."""
    changes = (f"PSF: {change}" for psf in post.psfs for change in psf["changes"])
    said = said_once([*post.notes, *changes], named := Planes(post).named)
    notes, rest = said[:_MOST_NOTES], said[_MOST_NOTES:]
    notes += [f"The report has {len(rest)} more notes."] if len(rest) > 1 else rest
    faults = (named(check.text) for check in post.checks if not check.passed)
    lines = [headline(post.checks), *faults, *_doubted(post), *(f"  {note}" for note in notes)]
    return "\n".join(lines)


def _doubted(post: Shown) -> list[str]:
    """Report pixels or regions that the data barely constrain, even if every check passed."""
    table = post.regions or {}
    if "trusted" in table and not table["trusted"].all():
        labels = [*map(str, table["label"][~table["trusted"]].unique().tolist())]
        named = ", ".join(labels[:_MOST_NOTES]) + (", ..." if labels[_MOST_NOTES:] else "")
        count = f"{int((~table['trusted']).sum())} of {len(table['trusted'])}"
        return [
            f"Of the regions' rows, {count} lie on doubted pixels and are not trusted: {named}."
        ]
    pixels = 0 if post.doubts is None else int(post.doubts.count_nonzero())
    if pixels and all(check.passed for check in post.checks):
        return [f"The data leave {pixels:,} pixels in doubt, where they are saturated or missing."]
    return []
