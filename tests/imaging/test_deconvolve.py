"""What `deconvolve` accepts, refuses and reports."""

import shutil

import numpy as np
import pytest
import torch
from skimage import data

import torchlmc as lmc
from tests.helpers import FIXTURES, rms
from tests.imaging.scenes import crop, deconvolve, observed
from torchlmc import imaging, linops

SHORT = {"draws": 200, "warmup": 200}


def test_statistics_are_those_of_the_draws(device):
    y, psf, _ = observed(32)
    seen = []
    post = deconvolve(y, psf, device=device, callback=lambda _, x: seen.append(x), **SHORT)
    draws = torch.stack(seen[200:])
    torch.testing.assert_close(post.mean, draws.mean(0), atol=1e-3, rtol=0)
    torch.testing.assert_close(post.std, draws.std(0), atol=1e-3, rtol=0)
    blocks = draws.view(200, 2, 16, 2, 16).mean((2, 4))
    torch.testing.assert_close(post.block_std[16], blocks.std(0), atol=1e-3, rtol=0)
    assert torch.cdist(post.traces[0].T, draws.flatten(1).T, p=torch.inf).amin(1).max() < 1e-3


@pytest.mark.parametrize(
    ("sampler", "draws"),
    [("klmc", 300), ("myula", 4000), ("ulpda", 1000), ("skrock", 100), ("ula", 4000)],
)
def test_colour_is_restored_by_every_sampler_with_nothing_given(sampler, draws):
    scene, psf = crop("astronaut", 80, 180, 52).permute(2, 0, 1), linops.box_kernel(5)
    truth = scene[:, 2:-2, 2:-2]
    y = linops.Blur(psf, "valid")(scene) + torch.randn(truth.shape)
    post = deconvolve(y.numpy(), psf.numpy(), sampler=sampler, draws=draws)
    assert post.mean.shape == post.std.shape == post.lower.shape == y.shape
    assert imaging.psnr(post.mean, truth) > imaging.psnr(y, truth) + 1
    assert ((post.lower < post.mean) & (post.mean < post.upper)).all()


@pytest.mark.parametrize(("scale", "offset"), [(1e-25, 0), (1e20, 0), (1, 1e9)])
def test_extreme_units_change_nothing(scale, offset):
    y, psf, _ = observed()
    y = y.double() if offset else y
    usual, post = (deconvolve(image, psf, **SHORT) for image in (y, y * scale + offset))
    assert post.sigma / scale == pytest.approx(usual.sigma, rel=1e-3)
    assert post.tau * scale == pytest.approx(usual.tau, rel=0.02)
    assert rms(((post.mean - offset) / scale - usual.mean) / usual.std) < 0.2


@pytest.mark.parametrize("sampler", ["klmc", "ulpda"])
def test_missing_pixels_are_ignored_and_less_certain(sampler):
    y, psf, _ = observed()
    bad = torch.zeros_like(y, dtype=torch.bool)
    bad[10:17, 20:27] = True
    masked = deconvolve(y.masked_fill(bad, 1e6), psf, mask=bad, sampler=sampler, **SHORT)
    gaps = y.masked_fill(bad, torch.nan)
    assert torch.equal(
        masked.mean, deconvolve(gaps, psf, nan_as_missing=True, sampler=sampler, **SHORT).mean
    )
    assert masked.std[11:16, 21:26].mean() > 1.15 * masked.std[~bad].mean()


@pytest.mark.parametrize("task", ["inpainting", "downsampling"])
def test_any_operator_takes_the_place_of_the_blur(task, device):
    truth = crop("camera", 100, 200, 64)
    operator = (
        linops.Downsample(2) if task == "downsampling" else linops.Mask(torch.rand(64, 64) > 0.4)
    )
    y = operator(truth)
    post = deconvolve(y + torch.randn_like(y), operator, sigma=1.0, draws=1000, device=device)
    crude = operator.adjoint(4 * y) if task == "downsampling" else y.where(y > 0, truth.mean())
    assert imaging.psnr(post.mean, truth) > imaging.psnr(crude, truth) + 1


@pytest.mark.parametrize("peak", [5, 500])
def test_photon_counts_are_restored_with_nothing_given(peak):
    scene, psf = crop("camera", 100, 200, 68) * peak / 255, linops.box_kernel(5)
    y, truth = torch.poisson(linops.Blur(psf, "valid")(scene)), scene[2:-2, 2:-2]
    post = deconvolve(y, psf, noise="poisson")
    assert imaging.snr(post.mean, truth) > imaging.snr(y, truth) + 1.5
    assert ((post.lower <= truth) & (truth <= post.upper)).float().mean() > 0.8
    assert post.converged
    assert post.residual_is_noise


@pytest.mark.parametrize("name", ["camera", "coins", "brick", "moon"])
@pytest.mark.parametrize("sigma", [1.0, 10.0])
def test_sigma_is_estimated_within_five_percent(name, sigma):
    y = linops.Blur(linops.box_kernel(5), "valid")(torch.tensor(getattr(data, name)()).float())
    y += sigma * torch.randn_like(y)
    assert imaging.estimate_sigma(y) == pytest.approx(sigma, rel=0.05)
    y[:, :100], y[::9, ::13] = y.max(), torch.nan
    assert imaging.estimate_sigma(y) == pytest.approx(sigma, rel=0.05)


def test_a_noiseless_image_is_given_its_rounding_error():
    square = torch.zeros(40, 40)
    square[10:30, 10:30] = 90
    y = linops.Blur(linops.box_kernel(3), "zero")(square).round()
    with pytest.warns(UserWarning, match="shows no noise"):
        post = deconvolve(y, linops.box_kernel(3))
    assert imaging.psnr(post.mean, square) > imaging.psnr(y, square)


def test_verdicts_notice_a_short_run_and_a_wrong_model():
    y, psf, _ = observed(64)
    with pytest.warns(lmc.ConvergenceWarning, match="Take more draws"):
        assert not deconvolve(y, psf, sampler="myula", draws=50).converged
    assert deconvolve(y, psf, sigma=2.0).residual_is_noise
    assert not deconvolve(y, linops.box_kernel(9), sigma=2.0, tau=0.1).residual_is_noise


def test_a_psf_is_normalised_and_its_centre_checked():
    y, psf, _ = observed()
    with pytest.warns(UserWarning, match="summed to 8, and was normalised"):
        scaled = deconvolve(y, 8 * psf, **SHORT)
    assert torch.equal(scaled.mean, deconvolve(y, psf, **SHORT).mean)
    with pytest.warns(UserWarning, match="off centre by -2.0 rows and 0.0 columns"):
        deconvolve(y, torch.nn.functional.pad(psf, (2, 2, 0, 4)), **SHORT)


def test_a_diverging_run_raises_with_its_results_so_far():
    y, psf, _ = observed()
    with pytest.raises(lmc.DivergenceError, match="lower lr") as caught:
        deconvolve(y, psf, sigma=2.0, tau=0.1, lr=5.0, warmup=0)
    assert caught.value.results.mean.isfinite().all()


class Stop(Exception):
    pass


def stop_at(step):
    def callback(now, _image):
        if now == step:
            raise Stop

    return callback


@pytest.mark.parametrize("step", [100, 390])
@pytest.mark.parametrize("options", [{}, {"sampler": "ulpda"}, {"noise": "poisson"}], ids=str)
def test_a_broken_run_resumes_to_the_same_result(step, options, tmp_path):
    y, psf, _ = observed(20)
    arguments, options = (y.abs().round(), psf), options | SHORT | {"chains": 2}
    saving = options | {"checkpoint": tmp_path / "run.pt", "checkpoint_every": 0}
    with pytest.raises(Stop):
        deconvolve(*arguments, callback=stop_at(step), **saving)
    with pytest.raises(lmc.CheckpointError, match="different settings"):
        deconvolve(arguments[0] + 1, psf, **saving)
    resumed, unbroken = (
        deconvolve(*arguments, callback=stop_at(1), **saving),
        deconvolve(*arguments, **options),
    )
    for name in ("mean", "upper", "block_std", "tau"):
        torch.testing.assert_close(getattr(resumed, name), getattr(unbroken, name), atol=0, rtol=0)


def test_a_checkpoint_survives_rounding_in_the_estimate_of_sigma(tmp_path, monkeypatch):
    y, psf, _ = observed(20)
    options = SHORT | {"checkpoint": tmp_path / "run.pt"}
    first = deconvolve(y, psf, **options)
    estimator = "torchlmc.imaging.planning._paper.estimate_sigma"
    monkeypatch.setattr(estimator, lambda _: first.sigma * (1 + 1e-7))
    torch.testing.assert_close(deconvolve(y, psf, callback=stop_at(1), **options).mean, first.mean)
    monkeypatch.setattr(estimator, lambda _: first.sigma * 1.1)
    with pytest.raises(lmc.CheckpointError, match="estimate of sigma"):
        deconvolve(y, psf, **options)


TINY = np.arange(36.0).reshape(6, 6) % 7, [[0.25, 0.75]]


def test_an_image_checkpoint_of_format_1_still_continues(tmp_path):
    path = shutil.copy(FIXTURES / "image-checkpoint-format-1.pt", tmp_path)
    found = deconvolve(*TINY, draws=20, warmup=60, checkpoint=path, callback=stop_at(1))
    saved = imaging.Posterior.load(FIXTURES / "posterior-format-1.npz")
    for name in (
        "mean",
        "std",
        "lower",
        "upper",
        "residual",
        "traces",
        "block_std",
        "sigma",
        "tau",
    ):
        torch.testing.assert_close(getattr(found, name), getattr(saved, name), atol=0.02, rtol=0)
    assert saved.settings["draws"] == 20
    assert saved.verdict.startswith("Not converged")


def with_nan(y):
    y[3, 4] = torch.nan
    return y


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (with_nan, {}, r"NaN at \(3, 4\).*nan_as_missing"),
        (lambda y: y[:2], {}, "3x3 kernel is larger than the 2x40 image"),
        (lambda y: y[0], {}, r"\(H, W\) or \(C, H, W\)"),
        (lambda y: torch.stack([y] * 3, 2), {}, "channels last"),
        (torch.ones_like, {}, "constant"),
        (torch.ones_like, {"sigma": 1.0}, "constant"),
        (torch.neg, {"noise": "poisson"}, "zero or positive"),
        (torch.round, {"noise": "poisson", "sigma": 1.0}, "drop sigma"),
        (torch.round, {"noise": "poisson", "sampler": "myula"}, "klmc"),
        *(
            (torch.clone, options, message)
            for options, message in [
                ({"sigma": 0}, "sigma must be finite and positive, not 0"),
                ({"tau": -1}, "tau"),
                ({"lr": 0}, "lr"),
                ({"dual_lr": 1}, "belongs to sampler='ulpda'"),
                ({"gamma": 1}, "belongs to the priors"),
                ({"prior": "l1"}, "'tv', 'mc-tv', 'me-tv'"),
                ({"sampler": "hmc"}, "'klmc'"),
                ({"warmup": 0}, "pass tau"),
                ({"init": torch.ones(3, 3)}, "init"),
                ({"mask": torch.ones(40, 40)}, "every pixel"),
                ({"mask": torch.ones(4, 4)}, "size of y"),
                ({"device": "abacus"}, "abacus"),
            ]
        ),
    ],
)
def test_bad_input_gets_one_line_that_names_it(edit, options, message):
    y, psf, _ = observed()
    with pytest.raises(ValueError, match=message) as caught:
        deconvolve(edit(y), psf, **options)
    assert "\n" not in str(caught.value)


def test_a_run_that_would_not_fit_in_memory_is_refused():
    y, psf, _ = observed()
    with pytest.raises(MemoryError, match="fewer chains"):
        deconvolve(y, psf, chains=10**9)


def test_metrics():
    truth = torch.full((4, 4), 100.0)
    assert imaging.mse(truth + 10, truth) == 100
    assert imaging.snr(truth + 10, truth) == pytest.approx(20)
    assert imaging.psnr(truth + 10, truth, peak=1e4) == pytest.approx(60)
    with pytest.raises(ValueError, match="one shape"):
        imaging.mse(truth[0], truth)
