"""The advice that each entry point gives for each cause of a warning."""

from typing import NamedTuple


class Remedies(NamedTuple):
    """The remedy for each cause of a warning, in the caller's own terms."""

    slow: str
    stuck: str
    modes: str
    stranded: str
    divergent: str
    wall: str
    infinite: str
