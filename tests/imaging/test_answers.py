"""Posteriors against exact samplers, quadrature, closed forms and the paper."""

import functools

import numpy as np
import pytest
import torch
from scipy import optimize
from skimage import data

from tests import gibbs
from tests.helpers import Quadrature, rms
from tests.imaging.scenes import crop, deconvolve, observed
from torchlmc import imaging, linops

SIDE = 24
LOPSIDED = torch.tensor([[0.0, 0.1, 0.05, 0], [0.1, 0.3, 0.2, 0.05], [0, 0.15, 0.05, 0]]).double()
SETTINGS = {
    "the paper's": (("camera", 100, 200), linops.box_kernel(5), "zero", 0.75, 0.3),
    "noisy and lopsided": (("coins", 40, 30), LOPSIDED, "valid", 5.0, 0.06),
    "a strong prior": (("moon", 100, 100), linops.gaussian_kernel(0.7), "valid", 2.0, 0.5),
    "no blur": (("text", 60, 60), linops.box_kernel(1), "zero", 3.0, 0.07),
}


@functools.cache
def exact(name):
    """An observation, and exact draws of the part of the scene inside its frame."""
    place, psf, boundary, sigma, tau = SETTINGS[name]
    matrix, scene = gibbs.blur_matrix(psf.numpy(), (SIDE, SIDE), boundary), crop(*place, SIDE)
    rows, columns = (SIDE - (k - 1) * (boundary == "valid") for k in psf.shape)
    y = (matrix @ scene.flatten().numpy()).reshape(rows, columns)
    y += sigma * np.random.default_rng(0).normal(size=y.shape)
    draws = gibbs.sample(y, matrix, scene.shape, sigma, tau, 4000)
    top, left = (SIDE - rows) // 2, (SIDE - columns) // 2
    return y, torch.tensor(draws[:, top : top + rows, left : left + columns])


def errors(name, **options):
    (y, draws), (_, psf, boundary, sigma, tau) = exact(name), SETTINGS[name]
    post, std = deconvolve(y, psf, sigma=sigma, tau=tau, boundary=boundary, **options), draws.std(0)
    tails = torch.stack((post.lower, post.upper)).cpu() - draws.quantile(std.new([0.05, 0.95]), 0)
    return (
        rms(post.std.cpu() / std - 1),
        rms((post.mean.cpu() - draws.mean(0)) / std),
        rms(tails / std),
    )


def test_the_gibbs_sampler_matches_quadrature():
    y = np.array([[0.5, -0.5]])
    draws = gibbs.sample(y, gibbs.blur_matrix(np.eye(1), (1, 2), "zero"), (1, 2), 1.0, 1.5, 3000)
    law = Quadrature(lambda x: (x - x.new(y[0])).square().sum(1) / 2 + 1.5 * x.diff().abs()[:, 0])
    law.assert_matches(torch.tensor(draws).view(60, 50, 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_default_error_bars_match_the_exact_posterior(name, device):
    std, mean, tails = errors(name, draws=5000, device=device)
    assert std < 0.04
    assert mean < 0.07
    assert tails < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "draws", "bias"),
    [("skrock", 400, 0.06), ("myula", 4000, 0.12), ("ulpda", 1500, 0.25), ("ula", 12_000, 0.06)],
)
def test_other_samplers_come_near_the_exact_posterior(sampler, draws, bias):
    std, mean, _ = errors("noisy and lopsided", sampler=sampler, draws=draws, chains=4)
    assert std < bias
    assert mean < 0.15


@pytest.mark.slow
def test_with_nothing_given_the_papers_best_is_beaten():
    y, truth = imaging.paper_observation()
    post = deconvolve(y, linops.box_kernel(5), boundary="zero")
    assert imaging.psnr(post.mean, truth) > 32.3
    assert post.sigma == pytest.approx(0.75, rel=0.05)
    assert post.converged
    assert post.residual_is_noise


@pytest.mark.slow
def test_a_scene_past_the_frame_is_restored_to_its_border_in_any_units():
    scene, psf = torch.tensor(data.coins()).float(), linops.box_kernel(7)
    truth = scene[3:-3, 3:-3]
    y = linops.Blur(psf, "valid")(scene) + 2 * torch.randn(truth.shape)
    means = [deconvolve(y * scale, psf).mean / scale for scale in (1, 1 / 255, 257)]
    scores = [imaging.psnr(mean, truth) for mean in means]
    assert min(scores) > 26.4
    assert max(scores) - min(scores) < 0.1
    border = torch.ones_like(truth, dtype=torch.bool)
    border[4:-4, 4:-4] = False
    assert rms((means[0] - truth)[border]) < rms(means[0] - truth)


def test_the_estimated_tau_solves_its_equation_under_the_exact_posterior():
    y, _ = exact("noisy and lopsided")
    tau = deconvolve(y, LOPSIDED, sigma=5.0, chains=8, draws=10).tau
    matrix = gibbs.blur_matrix(LOPSIDED.numpy(), (SIDE, SIDE), "valid")
    draws = gibbs.sample(y, matrix, (SIDE, SIDE), 5.0, tau, 1000).reshape(1000, -1).T
    down, across = gibbs.difference_matrices((SIDE, SIDE))
    assert tau * np.hypot(down @ draws, across @ draws).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("counts", "tau", "high"), [([0, 1], 0.3, 25), ([1, 6], 0.5, 35), ([30, 70], 0.05, 220)]
)
def test_poisson_posterior_matches_quadrature(counts, tau, high, device):
    blur, y = linops.Blur(torch.tensor([[0.2, 0.7]]).double()), torch.tensor([counts]).double()

    def potential(x):
        rate = blur(x[:, None])[:, 0]
        return (rate - y * rate.log()).sum(1) + tau * x.diff().abs()[:, 0]

    law = Quadrature(potential, 0, high)
    post = deconvolve(y, blur, noise="poisson", tau=tau, chains=400, draws=1000, device=device)
    std = law.moments[[2, 4]].sqrt()
    assert ((post.mean[0].cpu() - law.mean).abs() < 0.04 * std).all()
    assert ((post.std[0].cpu() / std - 1).abs() < 0.04).all()
    assert post.lower.min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "bias"), [("ula", 0.06), ("myula", 0.06), ("klmc", 0.01)])
def test_plug_and_play_with_a_gaussian_denoiser_has_the_closed_form(sampler, bias, device):
    class Shrink(torch.nn.Module):
        """The exact denoiser under the prior N(10, 3^2)."""

        def forward(self, x, sigma):
            return 10 + (x - 10) * 9 / (9 + sigma**2)

    y = 10 + 4 * torch.randn(6, 5, dtype=torch.float64)
    matrix = torch.tensor(gibbs.blur_matrix(LOPSIDED.numpy(), y.shape, "zero").toarray())
    covariance = (matrix.T @ matrix / 2**2 + torch.eye(30) / (9 + 1.5**2)).inverse()
    mean = covariance @ (matrix.T @ y.flatten() / 2**2 + 10 / (9 + 1.5**2))
    options = {"sigma": 2.0, "denoiser_sigma": 1.5, "boundary": "zero", "chains": 256}
    post = deconvolve(y, LOPSIDED, prior=Shrink(), sampler=sampler, device=device, **options)
    std = covariance.diag().sqrt()
    assert rms((post.mean.cpu().flatten() - mean) / std) < 0.025
    assert rms(post.std.cpu().flatten() / std - 1) < bias


def minimax_concave(size, gamma):
    return size - torch.where(size < gamma, size**2 / (2 * gamma), size - gamma / 2)


@pytest.mark.filterwarnings("ignore:MC-TV stops growing")
@pytest.mark.parametrize("sampler", ["klmc", "skrock", "myula", "ulpda"])
@pytest.mark.parametrize(("prior", "knee"), [("mc-tv", 3.0), ("me-tv", 6.0)])
def test_nonconvex_priors_match_quadrature_on_two_pixels(prior, knee, sampler):
    """On two pixels both are the minimax-concave penalty of the difference."""
    y = torch.tensor([[-1.0, 2.0]])

    def potential(x):
        return (x - y).square().sum(1) / 2 + 0.8 * minimax_concave(x.diff().abs()[:, 0], knee)

    options = {"sigma": 1.0, "tau": 0.8, "gamma": 3.0, "chains": 256, "draws": 600, "warmup": 200}
    options["lr"] = {"klmc": None, "skrock": 0.3}.get(sampler, 0.05)
    post = deconvolve(y, [[1.0]], prior=prior, sampler=sampler, **options)
    # Plain TV would move each mean by 0.3 or more. MYULA's smoothing accounts for 0.07.
    assert (post.mean[0] - Quadrature(potential).mean).abs().max() < 0.1


def test_the_map_estimate_minimises_the_potential(device):
    y, psf, _ = observed(8)
    y, blur = y.double(), linops.Blur(psf, "zero")

    def potential(values):
        x = torch.tensor(values, requires_grad=True)
        sizes = (linops.Gradient()(x.view(8, 8)).square().sum(0) + 1e-6).sqrt()
        value = (blur(x.view(8, 8)) - y).square().sum() / 8 + 0.2 * sizes.sum()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    best = optimize.minimize(potential, y.flatten().numpy(), jac=True, method="BFGS").x
    found = imaging.map_estimate(y, blur, sigma=2, tau=0.2, iterations=500, device=device)
    assert rms(found.image.cpu().flatten().numpy() - best) < 0.05
