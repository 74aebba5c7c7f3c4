"""Bayesian image restoration with error bars, and the files around it."""

from . import _compat, io
from ._deconvolve import deconvolve
from ._fit_prior import fit_prior
from ._map import MapEstimate, map_estimate
from ._metrics import mse, psnr, snr
from ._microscope import bead_psf, microscope_psf
from ._paper import paper_observation
from ._posterior import Posterior
from ._restore import restore
from ._write import claim_folder, require_room, write_results
from .estimation import LearnedPrior, estimate_sigma
from .io import Image, open_image, read_image, read_psf
from .model.noise import Camera, Gaussian, Noise
from .model.priors import Prior

__all__ = [
    "Camera",
    "Gaussian",
    "Image",
    "LearnedPrior",
    "MapEstimate",
    "Noise",
    "Posterior",
    "Prior",
    "bead_psf",
    "deconvolve",
    "estimate_sigma",
    "fit_prior",
    "map_estimate",
    "microscope_psf",
    "mse",
    "open_image",
    "paper_observation",
    "psnr",
    "read_image",
    "read_psf",
    "restore",
    "snr",
    "write_results",
]

_compat.register_moved_modules()
