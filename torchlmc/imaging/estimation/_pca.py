"""PCA of image patches, whose smallest components hold almost nothing but noise.

It runs in the library of its input, since NumPy's and torch's threads slow each other down.
"""

from typing import Any

import numpy as np
import torch

_GUIDE_SHARE = 0.3  # set by judgement, and checked on the scenes of studies/verdicts.py


def _eigenvectors(matrix: Any) -> Any:
    return (torch if isinstance(matrix, torch.Tensor) else np).linalg.eigh(matrix)[1]


def zero_sum_basis(identity: Any) -> Any:
    """Orthonormal columns that span the patches with zero sum, so that brightness plays no part."""
    return _eigenvectors(identity - 1 / len(identity))[:, 1:]


def principal_axes(patches: Any, guide: Any = None) -> Any:
    """Eigenvectors by rising variance, as columns. `guide` is a covariance to shrink towards.

    Measure the noise along them in other patches, since in these the smallest variances are biased
    low.
    """
    scatter = patches.T @ patches
    if guide is not None:
        scatter += _GUIDE_SHARE * scatter.trace() / guide.trace() * guide
    return _eigenvectors(scatter)


def quiet_count(entries: int) -> int:
    """How many of the axes are taken to hold noise alone."""
    return max(entries // 6, 1)
