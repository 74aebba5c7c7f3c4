"""A posterior as one self-contained HTML page. All text from the user is escaped."""

import html
from pathlib import PurePath
from typing import Any

from ..checks import headline
from ._folds import folds, verdict_folds
from ._shown import Shown
from ._viewer import source, viewer

_MOST_BYTES, _IN_A_NOTEBOOK = 28e6, 3e6
_LONGEST_TITLE = 300


def page(post: Shown, title: str, settings: dict[str, Any]) -> str:
    """The full report: a one-line verdict, the viewer, and collapsible sections below it."""
    below = folds(post, settings)
    return _document(
        post, title, viewer(post, _MOST_BYTES - len(below.encode(errors="replace"))) + below
    )


def notebook_page(post: Shown) -> str:
    """A smaller report, in an iframe that isolates its script and style from the notebook."""
    inner = _document(post, image_name(post), viewer(post, _IN_A_NOTEBOOK) + verdict_folds(post))
    style = "width: 100%; height: 620px; border: 0"
    return (
        f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{html.escape(inner)}"></iframe>'
    )


def image_name(post: Shown) -> str:
    """The name of the file that was restored; empty if it was an array."""
    return PurePath(next(iter((post.metadata or {}).get("files", ())), "")).name


def _document(post: Shown, title: str, body: str) -> str:
    overall = "good" if all(check.passed for check in post.checks) else "poor"
    title = html.escape(title[:_LONGEST_TITLE])
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{title}</title>
<style>{source("page.css")}</style></head><body>
{f"<h1>{title}</h1>" if title else ""}
<p class="{overall}"><strong>{html.escape(headline(post.checks))}</strong></p>
{body}
</body></html>
"""
