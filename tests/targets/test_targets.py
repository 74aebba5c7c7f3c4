import pytest
import torch
from scipy import stats

from tests.helpers import Quadrature
from torchlmc import prox, targets

MEANS = [[-1.0, 0.5], [2.0, 1.0]]
COVARIANCES = [[[1.0, 0.6], [0.6, 0.8]], [[0.3, -0.1], [-0.1, 0.5]]]
GAUSSIANS = targets.GaussianMixture(MEANS, COVARIANCES, [1, 3])
LAPLACIANS = targets.LaplacianMixture(MEANS, [1.5, 3.0], [1, 3])
WITH_PRIOR = targets.GaussianMixtureWithLaplacePrior(GAUSSIANS, 0.6, center=[0.5, -1.0])


@pytest.mark.parametrize("target", [GAUSSIANS, LAPLACIANS, LAPLACIANS.smoothed(0.5), WITH_PRIOR])
def test_true_samples_follow_the_potential(target):
    Quadrature(target, -12, 12).assert_matches(target.sample(200_000, seed=0)[:, None], bias=1e-3)


@pytest.mark.parametrize("target", [GAUSSIANS, LAPLACIANS])
def test_mixtures_are_normalised_and_finite_far_away(target):
    assert Quadrature(target, -12, 12).mass == pytest.approx(1, abs=2e-3)
    x = torch.tensor([[1e3, -1e3]], requires_grad=True)
    assert torch.autograd.grad(target(x).sum(), x)[0].isfinite().all()


def test_a_gaussian_in_five_dimensions_equals_scipys(device):
    root, mean, x = torch.randn(5, 5).double(), torch.randn(5).double(), torch.randn(7, 5).double()
    covariance = root @ root.T + torch.eye(5)
    found = targets.GaussianMixture(mean[None], covariance[None])(x.to(device))
    expected = -stats.multivariate_normal(mean, covariance).logpdf(x)
    torch.testing.assert_close(found.cpu(), torch.tensor(expected))


def test_smoothing_replaces_the_norm_by_its_moreau_envelope():
    x, one = torch.randn(50, 3).double(), targets.LaplacianMixture([[0.5, 0, -1]], 2.0)
    envelope = prox.L1(2.0, center=[0.5, 0, -1]).envelope(x, 0.3, batch_dims=1)
    torch.testing.assert_close(one.smoothed(0.3)(x), envelope)


def test_four_components_leave_out_the_first():
    five = targets.paper_gaussian_mixture(5).means
    assert torch.equal(targets.paper_gaussian_mixture(4).means, five[1:])
    assert torch.equal(targets.paper_laplacian_mixture(3).means, five[:3])
