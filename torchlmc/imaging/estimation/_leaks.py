"""Bias correction for the patch-based noise estimate under a narrow PSF."""

import numpy as np
from numpy import ndarray as Array

# Set by judgement, and checked on the scenes of studies/verdicts.py.
_ROUNDS = 12
_CHANCE = 2.5  # Noise alone gives a patch a texture of up to this many times its variance.
_OUTLIER = 8.0


def leaked_shares(rises: Array, variances: Array, textures: Array) -> Array:
    """The fraction of each patch's variance that regression attributes to texture, not noise.

    Args:
        rises: How far each patch is above the darkest.
        variances: Each patch's power in its smallest principal components.
        textures: Rows of each patch's power in other components, whose noise is independent of that
            in `variances`.
    """
    from scipy.optimize import nnls

    typical = float(np.median(variances))
    if not typical > 0:
        return np.zeros_like(variances)
    noise = np.full_like(variances, typical)
    fitted = np.maximum(noise, variances)
    for _ in range(_ROUNDS):
        detail = np.maximum(textures - _CHANCE * noise, 0)
        columns = np.vstack((np.ones_like(rises), rises, detail))
        left, right = columns / fitted, np.minimum(variances / fitted, _OUTLIER)
        norms = np.linalg.norm(left, axis=1) + 1e-300
        weights = nnls(left.T / norms, right)[0] / norms
        noise = np.maximum(weights[:2] @ columns[:2], 1e-3 * typical)
        fitted = noise + weights[2:] @ detail
    return 1 - noise / fitted
