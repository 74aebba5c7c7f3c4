"""The advice that each front door gives for a cause."""

from typing import NamedTuple


class Remedies(NamedTuple):
    """What the caller's user can do about each cause."""

    slow: str
    stuck: str
    modes: str
    stranded: str
    divergent: str
    wall: str
    infinite: str
