"""Building an initial model from the user's arguments, without running a chain."""

from ._colours import CHANNELS, colour_triples, with_palette
from ._defects import without_outliers
from ._kernels import GivenKernel
from ._named import PRIORS, named_prior
from ._operators import GivenOperator
from ._optics import Optics, Psf
from ._options import FINDINGS, Given, Options, channels, given_for, psf_records
from ._paper import NOISES, PAPER_PRIORS, observe, paper_model
from ._pipeline import ESTIMATORS, named_errors, plan
from ._psfs import band_count, psf_on_grid, psfs_from
