"""Linear operators with exact adjoints."""

from ._base import LinearOperator
from ._blur import BOUNDARIES as BOUNDARIES
from ._blur import Blur, box_kernel, gaussian_kernel, paper_blur
from ._function import Function
from ._gradient import Gradient
from ._matrix import Matrix
from ._simple import Downsample, Identity, Mask

__all__ = [
    "Blur",
    "Downsample",
    "Function",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Mask",
    "Matrix",
    "box_kernel",
    "gaussian_kernel",
    "paper_blur",
]
