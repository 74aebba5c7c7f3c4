"""An exact sampler of the TV posterior of a small image. It shares no code with torchlmc.

exp(-tau |d|) is a scale mixture of Gaussians, so it alternates between a weight for each pixel and
a Gaussian image.
"""

import numpy as np
from scipy import linalg, signal, sparse


def blur_matrix(kernel, shape, boundary):
    """A convolution centred at k // 2, with the boundary "zero" or "valid"."""
    (rows, columns), (height, width) = kernel.shape, shape
    window = np.s_[rows // 2 : rows // 2 + height, columns // 2 : columns // 2 + width]
    window = np.s_[rows - 1 : height, columns - 1 : width] if boundary == "valid" else window
    units = np.eye(height * width).reshape(-1, height, width)
    responses = [signal.convolve2d(unit, kernel)[window].ravel() for unit in units]
    return sparse.csr_array(np.array(responses).T)


def difference_matrices(shape):
    def forward(size):
        return sparse.diags([np.r_[-np.ones(size - 1), 0], np.ones(size - 1)], [0, 1])

    height, width = shape
    down = sparse.kron(forward(height), sparse.eye(width))
    return down.tocsr(), sparse.kron(sparse.eye(height), forward(width)).tocsr()


def _upper_band(matrix, width):
    entries = sparse.triu(matrix).tocoo()
    band = np.zeros((width + 1, matrix.shape[0]), order="F")
    band[width + entries.row - entries.col, entries.col] = entries.data
    return band


def sample(y, blur, shape, sigma, tau, draws, seed=0):
    """Draws, as (draw, *shape), of exp(-|blur x - y|^2 / (2 sigma^2) - tau TV(x))."""
    random, (down, across) = np.random.default_rng(seed), difference_matrices(shape)
    precision, pull = blur.T @ blur / sigma**2, blur.T @ np.ravel(y) / sigma**2
    entries = precision.tocoo()
    width = max(int(np.abs(entries.row - entries.col).max()), shape[1])
    data_band, burn_in = _upper_band(precision, width), 100
    x, history = random.normal(size=len(pull)) / tau, []
    for _ in range(burn_in + draws):
        sizes = np.maximum(np.hypot(down @ x, across @ x), 1e-6 / tau)
        weights = sparse.diags(random.wald(tau / sizes, tau**2))
        prior = down.T @ weights @ down + across.T @ weights @ across
        factor = linalg.cholesky_banded(data_band + _upper_band(prior, width), check_finite=False)
        whitened = linalg.lapack.dtbtrs(factor, pull, trans="T")[0]
        x = linalg.lapack.dtbtrs(factor, whitened + random.normal(size=len(x)))[0]
        history.append(x.reshape(shape))
    return np.array(history[burn_in:])
