"""Figures and the page, from a `Posterior` alone."""

from ._display import channels, rendered, viewable
from ._page import page
from ._views import overview, preview
