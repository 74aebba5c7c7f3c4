"""Bayesian image restoration with error bars, and the files around it."""

from . import _compat, _inputs, _paper, io
from ._fit_prior import fit_prior
from ._inputs import Measurement
from ._metrics import mse, psnr, snr
from ._microscope import bead_psf, microscope_psf
from ._paper import MapEstimate, deconvolve, map_estimate, paper_observation
from ._posterior import Posterior
from ._restore import restore
from ._write import claim_folder, require_room, write_results
from .estimation import LearnedPrior, estimate_sigma
from .io import Image, open_image, read_image, read_psf
from .model.noise import Camera, Gaussian, Noise, Transmission
from .model.priors import Denoiser, Prior

__all__ = [
    "Camera",
    "Denoiser",
    "Gaussian",
    "Image",
    "LearnedPrior",
    "MapEstimate",
    "Measurement",
    "Noise",
    "Posterior",
    "Prior",
    "Transmission",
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

_compat.register_moved_modules(_deconvolve=_paper, _map=_paper, _joint=_inputs)
_compat.restore_renamed_members()
