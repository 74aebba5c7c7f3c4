"""Figures, text and the page, from a `Posterior` alone."""

from ._composite import preview
from ._display import channels, rendered, viewable
from ._page import image_name, notebook_page, page
from ._table import region_cells
from ._views import overview
from ._words import summary
