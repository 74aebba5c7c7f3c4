"""`restore` against the truth of simulated measurements, and against an exact sampler."""

import functools
import re

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from torch.nn import functional

from scripts import phantoms
from tests.helpers import assert_covers, rms
from tests.imaging.scenes import PHOTO, PSF, noisy, psnr, restore
from torchlmc import imaging
from torchlmc.imaging.model.priors import StructureTensorPrior, TotalVariation


def exact_draws(potential, start, step, rounds=260, leaps=25, chains=24):
    """Hamiltonian Monte Carlo with its Metropolis test, which shares no code with the package."""

    def energy_and_slope(x):
        energy = potential(x := x.detach().requires_grad_())
        return energy.detach(), torch.autograd.grad(energy.sum(), x)[0]

    x, draws, accepted = start.double().expand(chains, *start.shape), [], []
    (energy, slope), each = energy_and_slope(x), (chains, *[1] * start.ndim)
    for _ in range(rounds):
        size, first = step * (0.3 + torch.rand(each)), torch.randn_like(x)
        new, momentum, new_slope = x, first, slope
        for _ in range(leaps):
            momentum = momentum - size / 2 * new_slope
            new_energy, new_slope = energy_and_slope(new := new + size * momentum)
            momentum = momentum - size / 2 * new_slope
        gain = energy - new_energy + (first.square() - momentum.square()).flatten(1).sum(1) / 2
        accepted.append(take := torch.rand(chains).log() < gain)
        energy = new_energy.where(take, energy)
        x, slope = new.where(take.view(each), x), new_slope.where(take.view(each), slope)
        draws.append(x)
    assert torch.stack(accepted).float().mean() > 0.5
    return torch.cat(draws[rounds // 8 :])


LOPSIDED = torch.tensor([[1.0, 2, 1], [2, 6, 3], [1, 3, 1]], dtype=torch.float64) / 20


def zero_blur(x):
    return functional.conv2d(x[:, None], LOPSIDED.flip(0, 1)[None, None], padding=1)[:, 0]


def assert_agrees(run, draws):
    """At a precision of 0.05 the error bars are good to 5%, and by default to 12%."""
    mean, std = draws.mean(0), draws.std(0)
    ends = draws.quantile(draws.new_tensor([0.05, 0.95]), 0)
    for post, bias, error, shift in (
        (run(precision=0.05, chains=4), 0.025, 0.05, 0.1),
        (run(), 0.05, 0.12, 0.19),
    ):
        assert abs((post.std / std).mean() - 1) < bias
        assert rms(post.std / std - 1) < error
        assert rms((post.mean - mean) / std) < shift
        assert rms((torch.stack((post.lower, post.upper)) - ends) / std) < 1.7 * shift


class FixedVariation(TotalVariation):
    """At one scale, so that every run has the same posterior."""

    tunes_scale = False

    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def first_scale(self, seen, likelihood):
        return self.scale


def test_the_photon_posterior_matches_an_exact_sampler(random):
    truth = torch.full((12, 12), 4.0).double()
    truth[3:7, 4:9] = 60
    y = torch.tensor(phantoms.counts(zero_blur(truth[None])[0].numpy(), random, 2.0, 100, 1.5))
    noise = imaging.Camera(2.0, 100, 1.5)
    run = functools.partial(restore, y, LOPSIDED, noise=noise, boundary="zero")
    tau = run(prior="tv", draws=400).tau

    def potential(z):
        rate, seen = zero_blur(z.square() / 4) + 1.5**2, (y - 100) / 2 + 1.5**2
        down, across = (z.diff(dim=d, append=z.narrow(d, 11, 1)) for d in (1, 2))
        lengths = tau * (down.square() + across.square() + 1e-20).sqrt()
        huber = functional.smooth_l1_loss(lengths, 0 * lengths, reduction="none", beta=0.15)
        return (rate - seen * rate.log() + huber).sum((1, 2))

    run = functools.partial(run, prior=FixedVariation(tau))
    assert_agrees(run, 100 + 2 * exact_draws(potential, 2 * truth.sqrt(), 0.25).square() / 4)


@pytest.mark.slow
def test_the_learned_posterior_matches_an_exact_sampler(random):
    truth = torch.tensor(PHOTO[20:36, 20:36])
    y = zero_blur(truth[None])[0] + 2 * torch.tensor(random.standard_normal((16, 16)))
    run = functools.partial(restore, y, LOPSIDED, noise=imaging.Gaussian(2.0), boundary="zero")
    post, prior = run(draws=100), imaging.LearnedPrior.load()

    def potential(x):
        return ((zero_blur(x) - y).square() / 8 + prior.energy(post.tau * x)).sum((1, 2))

    assert_agrees(run, exact_draws(potential, post.mean, 0.5, chains=16))


@pytest.mark.slow
def test_the_posterior_of_a_stack_matches_an_exact_sampler(random):
    truth, psf = (
        torch.full((5, 6, 7), 10.0).double(),
        torch.stack((LOPSIDED, 3 * LOPSIDED.T, LOPSIDED)) / 5,
    )
    truth[1:3, 2:5, 1:6] = 150

    def blur(x):
        return functional.conv3d(x[:, None], psf.flip(0, 1, 2)[None, None], padding=1)[:, 0]

    y, prior = torch.tensor(random.poisson(blur(truth[None])[0])), StructureTensorPrior()
    prior.forms = list  # no trials, so that every run has the same posterior

    def potential(z):
        rate = blur(z.square() / 4)
        return (rate - y * rate.log() + prior.energy(z)).sum((1, 2, 3))

    options = {"noise": imaging.Camera(), "prior": prior, "boundary": "zero", "prepare_psf": False}
    draws = exact_draws(potential, 2 * truth.sqrt(), 0.35, rounds=200, leaps=20, chains=12)
    assert_agrees(functools.partial(restore, y, psf, axes="ZYX", **options), draws.square() / 4)


@pytest.mark.parametrize(
    ("shape", "flatness"), [((2, 9, 11), 0), ((2, 9, 11), 0.5), ((1, 6, 7, 8), 0)]
)
def test_the_learned_gradient_is_that_of_its_energy(shape, flatness, device):
    prior = imaging.LearnedPrior(imaging.LearnedPrior.load().experts, len(shape) - 1, 2.0, flatness)
    x = 4 * torch.randn(shape, device=device)
    expected = imaging.Prior.add_gradient(prior, torch.zeros_like(x), x, 0.7)
    torch.testing.assert_close(prior.add_gradient(0 * x, x, 0.7), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.slow
def test_the_learned_prior_beats_tv_in_any_units(device):
    y = torch.tensor(noisy(PHOTO), device=device)
    posts = {unit: restore(y * unit, PSF, draws=400) for unit in (1, 1 / 255, 257)}
    scores = [psnr(post.mean.cpu() / unit, PHOTO) for unit, post in posts.items()]
    assert max(scores) - min(scores) < 0.05
    assert scores[0] > psnr(restore(y, PSF, prior="tv", draws=400).mean.cpu(), PHOTO) + 0.3


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["learned", "tv"])
@pytest.mark.parametrize("camera", [(0.46, 100, 1.6), (2.1, 500, 1.2), (16.0, 2000, 0.5)])
def test_raw_counts_and_a_bead_give_the_fluxes_with_nothing_told(camera, prior, random):
    truth, labels = phantoms.discs((200, 200), random, gap=20)
    image = phantoms.counts(phantoms.blurred(truth, PSF), random, *camera)
    post = restore(image, phantoms.bead(PSF, random), prior=prior, regions=labels, draws=1000)
    truth = camera[1] + camera[0] * truth
    inside = phantoms.flux_errors(post, truth, labels)[1]
    true = ndimage.sum(truth, labels, post.regions["label"].numpy())
    light = true - camera[1] * post.regions["pixels"].numpy()
    assert np.median(np.abs(post.regions["flux"].numpy() - true) / light) < 0.025
    assert_covers(inside)
    assert rms(post.mean.numpy() - truth) < 0.8 * rms(image - truth)
    assert post.settings["noise"].startswith("Camera")


@pytest.mark.parametrize("saturation", [None, 4095])
def test_stars_keep_their_flux_even_where_they_saturate(saturation, random):
    truth, labels = phantoms.stars((160, 160), random, gap=16, brightest=1.5e5)
    image = phantoms.counts(phantoms.blurred(truth, PSF), random)
    assert image.max() > 4095
    noise = imaging.Camera(saturation=saturation)
    post = restore(image.clip(0, saturation), PSF, noise=noise, prior="points", regions=labels)
    error, inside = phantoms.flux_errors(post, truth, labels)
    assert error < 0.015
    assert_covers(inside)
    assert post.lower.min() >= 0


def test_a_dim_channel_is_restored_as_it_is_alone():
    dim = noisy(PHOTO)
    together = restore(np.stack((100 * dim.T, dim)), PSF, draws=300)
    assert psnr(together.mean[1], PHOTO) > psnr(restore(dim, PSF, draws=300).mean, PHOTO) - 0.3
    assert together.parts[0]["sigma"] == pytest.approx(100 * together.parts[1]["sigma"], rel=0.1)


def test_a_jpeg_is_improved(tmp_path):
    codes = noisy(PHOTO, 2.0).clip(0, 255).round().astype("u1")
    Image.fromarray(codes).save(path := tmp_path / "photo.jpg", quality=85)
    post = restore(path, PSF, transfer="linear", draws=400)
    assert psnr(post.mean, PHOTO) > psnr(np.array(Image.open(path)), PHOTO) + 1.5


def test_srgb_is_blurred_in_linear_light():
    light = noisy(((PHOTO.clip(11) / 255 + 0.055) / 1.055) ** 2.4, 0.001).clip(0.0032)
    codes = (255 * (1.055 * light ** (1 / 2.4) - 0.055)).round().astype("u1")
    right, wrong = (restore(codes, PSF, transfer=t, draws=400).mean for t in ("srgb", "linear"))
    assert psnr(right, PHOTO) > psnr(wrong, PHOTO) + 1.5


def test_masked_pixels_have_no_say():
    y, hot = noisy(PHOTO), np.zeros(PHOTO.shape, bool)
    hot[30, 40] = True
    spoiled, options = np.where(hot, 60_000, y), {"psf": PSF, "draws": 20}
    expected = restore(y, mask=hot, **options).mean
    for image, mask in ((spoiled, hot), (np.ma.MaskedArray(spoiled, hot), None)):
        assert torch.equal(restore(image, mask=mask, **options).mean, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf": np.zeros((5, 5))}, "PSF is 0 everywhere"),
        ({"regions": np.ones((10, 64))}, "regions.*shape"),
        ({"noise": imaging.Camera(offset=1000)}, "far below offset=1000"),
        ({"precision": 15}, "precision=15 is a share"),
        ({"precision": 0.05, "draws": 100}, "both say when to stop"),
        ({"prior": "sharp"}, "prior must be one of"),
        ({"prior": "own.npz"}, "there is no file 'own.npz'"),
        ({"axes": "ZYX"}, "does not fit the shape"),
        ({"image": np.full((32, 32), 7)}, "constant"),
        ({"image": np.where(np.eye(32), np.inf, 1)}, "infinite value at"),
    ],
)
def test_bad_input_is_named_before_any_sampling(options, message, monkeypatch):
    monkeypatch.setattr("torchlmc.inference.Driver.run", None)
    with pytest.raises(ValueError, match=message):
        restore(**{"image": noisy(PHOTO), "psf": PSF} | options)


def test_a_measured_offset_lies_below_thin_dark_lines():
    post = restore(phantoms.photograph("brick")[:140, :140], "gaussian:1", draws=2)
    assert float(re.search(r"offset=([\d.]+)", post.settings["noise"])[1]) < 85


def test_a_negative_gain_is_named():
    with pytest.raises(ValueError, match="gain must be finite and positive, not -2"):
        imaging.Camera(gain=-2)


class Squares(imaging.Prior):
    tunes_scale = False

    def energy(self, x):
        return (x - x.roll(1, -1)).square() / 2 + (x - x.roll(1, -2)).square() / 2


class Normal(imaging.Noise):
    def energy(self, observed, expected):
        return (observed - expected).square() / 8

    def variance(self, expected):
        return 4.0


def test_a_users_own_prior_and_noise_give_their_closed_form(random):
    y = random.normal(ndimage.convolve(PHOTO[:32, :32], LOPSIDED.numpy(), mode="wrap"), 2)
    post = restore(
        y, LOPSIDED, noise=Normal(), prior=Squares(), boundary="circular", precision=0.05
    )
    passed = np.fft.fft2(np.roll(np.pad(LOPSIDED.numpy(), (0, 29)), -1, (0, 1)))
    roughness = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(32))
    precision = abs(passed) ** 2 / 4 + post.tau**2 * np.add.outer(roughness, roughness)
    mean = np.fft.ifft2(passed.conj() * np.fft.fft2(y) / 4 / precision).real
    std = np.sqrt(np.mean(1 / precision))
    assert rms(post.mean.numpy() - mean) < 0.12 * std
    assert post.std.mean() == pytest.approx(std, rel=0.025)
    assert rms(post.std / std - 1) < 0.06  # the run's 5%, as an estimate


@pytest.mark.slow
def test_a_prior_fitted_to_a_texture_beats_the_shipped_one_on_it(tmp_path):
    brick = phantoms.photograph("brick")
    imaging.fit_prior(brick[:, :300], updates=120, progress=False).save(tmp_path / "brick.npz")
    truth = brick[200:296, 380:476]
    own, shipped = (
        psnr(restore(noisy(truth, 2.0), PSF, prior=prior, draws=1000).mean, truth)
        for prior in (tmp_path / "brick.npz", "learned")
    )
    assert own > shipped + 0.3


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (PHOTO, "too few images"),
        ([], "too few images"),
        (np.ones((200, 200)), "flat"),
        (np.where(np.eye(200), np.nan, 1), "NaN"),
    ],
)
def test_images_that_no_prior_can_be_fitted_to_are_named(images, message):
    with pytest.raises(ValueError, match=message):
        imaging.fit_prior(images)
