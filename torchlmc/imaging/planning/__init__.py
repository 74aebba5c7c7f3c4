"""From the front doors' arguments to a first guess at the model, with no chain run."""

from ._defects import without_outliers
from ._named import PRIORS, named_prior
from ._optics import GivenKernel, GivenOperator, Optics, Psf, psfs_from
from ._options import FINDINGS, Given, Options, channels, given_for, psf_records
from ._paper import NOISES, PAPER_PRIORS, observe, paper_model
from ._pipeline import ESTIMATORS, named_errors, plan
