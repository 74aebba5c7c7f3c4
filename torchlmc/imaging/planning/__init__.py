"""Everything that is decided before sampling: axes, tiles, PSFs and the choice of models."""

from ._estimates import FINDINGS, plan_images
from ._layout import Aligned, Index, Layout
from ._maps import noise_map, quality_flags
from ._named import NOISES, PAPER_PRIORS, PRIORS, named_prior, paper_model
from ._optics import psfs_from
from ._plan import Choices, Plan
from ._survey import busiest_piece
from ._tiles import BLOCKS, Tile, strips, tiles_for
