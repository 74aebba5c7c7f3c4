"""The verdict. Each check is one file: what it measures, its limits and its words."""

from ._base import Check, CheckInputs, Findings, Judgement, Sampling
from ._doubts import doubts
from ._mixing import MixingCheck, error_of_error_bars
from ._psf import PsfCheck
from ._residual import ResidualCheck
from ._verdict import CHECKS, PAPER_CHECKS, headline, measured, verdict
