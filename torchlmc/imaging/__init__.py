"""Bayesian image deconvolution with error bars, and the files around it."""

from ._deconvolve import deconvolve
from ._map import MapEstimate, map_estimate
from ._metrics import mse, psnr, snr
from ._noise_level import estimate_sigma
from ._paper import paper_observation
from ._posterior import Posterior
from ._psf import read_psf
from ._read import read_image
from ._write import write_results

__all__ = [
    "MapEstimate",
    "Posterior",
    "deconvolve",
    "estimate_sigma",
    "map_estimate",
    "mse",
    "paper_observation",
    "psnr",
    "read_image",
    "read_psf",
    "snr",
    "write_results",
]
