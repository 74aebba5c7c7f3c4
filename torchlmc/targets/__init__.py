"""Densities with known answers. Each is a potential to call, and can draw true samples."""

from ._laplace_prior import GaussianMixtureWithLaplacePrior
from ._mixtures import GaussianMixture, LaplacianMixture, SmoothedLaplacianMixture, Target
from ._paper import paper_gaussian_mixture, paper_laplacian_mixture

__all__ = [
    "GaussianMixture",
    "GaussianMixtureWithLaplacePrior",
    "LaplacianMixture",
    "SmoothedLaplacianMixture",
    "Target",
    "paper_gaussian_mixture",
    "paper_laplacian_mixture",
]
