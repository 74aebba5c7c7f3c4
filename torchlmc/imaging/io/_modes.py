"""The kind of microscope, from the words in which its file names the mode."""

import re
from collections.abc import Iterable

_WORDS = {"two-photon": r"(multi|two)\W?photon", "confocal": "confocal"}


def microscope_kind(modes: Iterable[str]) -> str:
    """As `microscope_psf` takes it; empty if the file names neither."""
    text = " ".join(modes)
    return next((kind for kind, words in _WORDS.items() if re.search(words, text, re.I)), "")
