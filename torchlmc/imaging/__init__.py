"""Bayesian image restoration with error bars, and the files around it."""

import sys

from . import io
from ._deconvolve import deconvolve
from ._fit_prior import fit_prior
from ._map import MapEstimate, map_estimate
from ._metrics import mse, psnr, snr
from ._microscope import bead_psf, microscope_psf
from ._paper import paper_observation
from ._posterior import Posterior
from ._restore import restore
from ._write import claim_folder as claim_folder
from ._write import write_results
from .io import Image, open_image, read_image, read_psf
from .model import noise as _noise
from .model.noise import Camera, Gaussian, Noise, estimate_sigma
from .model.priors import LearnedPrior, Prior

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

# Released pickles know some functions by these modules.
for _name, _module in {"_read": io, "_psf": io, "_noise_level": _noise}.items():
    sys.modules[f"{__name__}.{_name}"] = _module
