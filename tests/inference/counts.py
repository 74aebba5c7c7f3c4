"""Counts with exact leave-one-out densities, and what either ArviZ must make of their run."""

import numpy as np
import pytest
import torch
from torch.distributions import NegativeBinomial

arviz = pytest.importorskip("arviz")
ARVIZ_0 = arviz.__version__.startswith("0.")
COUNTS = torch.tensor([3.0, 5, 6, 2, 9, 4, 4, 7, 1, 5, 3, 6])
# Under the prior Gamma(2, 1), each count given the others is negative binomial.
EXACT = NegativeBinomial(2 + COUNTS.sum() - COUNTS, 1 / (1 + len(COUNTS))).log_prob(COUNTS)


def assert_exact_loo(data):
    loo = arviz.loo(data, pointwise=True)
    np.testing.assert_allclose(loo.loo_i if ARVIZ_0 else loo.elpd_i, EXACT, atol=0.1)


def assert_complete(data):
    assert_exact_loo(data)
    np.testing.assert_array_equal(data.observed_data["y"], COUNTS)
    replicates, mean = data.posterior_predictive["y"].values, float(2 + COUNTS.sum()) / 13
    assert replicates.mean() == pytest.approx(mean, rel=0.03)
    assert replicates.var() == pytest.approx(mean * (1 + 1 / 13), rel=0.05)
    bfmi = arviz.bfmi(data)
    assert np.median(bfmi if ARVIZ_0 else bfmi["energy"]) > 0.5
