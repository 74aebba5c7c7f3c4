"""The frozen description of what is to be sampled, and how its image is read and cut."""

from ._layout import Aligned, Index, Layout
from ._mosaic import Colour, colours_of, on_lattice
from ._pixels import NoiseMap, Pixels, Source
from ._problem import Fitted, Notes, Problem, Scene, Term, colour_groups, scene_layout
from ._storing import restored, stored
from ._survey import Survey, busiest_piece, is_surveyed_whole, pooled, spread_over
from ._tiles import BLOCKS, Tile, strips, tiles_for
