"""Linear operators with exact adjoints."""

from ._base import LinearOperator
from ._blur import BOUNDARIES as BOUNDARIES
from ._blur import Blur, box_kernel, gaussian_kernel, paper_blur
from ._check import adjoint_error as adjoint_error
from ._check import check
from ._check import nonlinearity as nonlinearity
from ._fourier import Fourier
from ._function import Function
from ._gradient import Gradient
from ._matrix import Matrix
from ._physics import Physics
from ._physics import as_operator as as_operator
from ._physics import is_physics as is_physics
from ._radon import Radon
from ._simple import AsComplex, Downsample, Identity, Mask
from ._stack import Stack
from ._wavelet import Wavelet

__all__ = [
    "AsComplex",
    "Blur",
    "Downsample",
    "Fourier",
    "Function",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Mask",
    "Matrix",
    "Physics",
    "Radon",
    "Stack",
    "Wavelet",
    "box_kernel",
    "check",
    "gaussian_kernel",
    "paper_blur",
]
