"""Measurements that are not one blurred picture: scanners, several frames, denoisers and draws."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from torch.nn import functional

from scripts import phantoms
from tests import released
from tests.accelerator import accelerator
from tests.helpers import rms
from tests.imaging.scenes import PHOTO, PSF, noisy, restore
from torchlmc import imaging, linops
from torchlmc.cli import main

SCENE = torch.tensor(PHOTO[::2, ::2] / 255).float()
MATRIX = phantoms.parallel_beam(32, np.arange(16) * 180 / 16)
CT = linops.Matrix(MATRIX, (32, 32))
SINOGRAM = CT(SCENE).view(16, -1)
ROWS = torch.arange(32)[(torch.arange(32) % 3 == 0) | (torch.fft.fftfreq(32).abs() < 0.1)]
MRI = linops.Function(lambda x: torch.fft.fft2(x, norm="ortho")[ROWS], (32, 32), torch.complex64)
PHASED = SCENE * torch.polar(torch.ones(32), torch.linspace(0, 2, 32))


def with_noise(y, sigma):
    return y + sigma * torch.randn_like(y)


def smoother(x):
    return functional.avg_pool2d(functional.pad(x, (1,) * 4, "circular"), 3, 1)


@pytest.mark.parametrize(
    "kind", [np.asarray, lambda a: torch.tensor(a).to_sparse(), lambda a: a * (1 + 2j)]
)
def test_a_matrix_and_a_function_are_numpys_product(kind, random):
    matrix = kind(random.standard_normal((5, 6)))
    dense = matrix.to_dense().numpy() if isinstance(matrix, torch.Tensor) else matrix
    x, y = (
        torch.tensor(random.standard_normal(s).astype(dense.dtype)) for s in ((4, 2, 3), (4, 5))
    )
    function = linops.Function(lambda x: torch.tensor(dense) @ x.flatten(), (2, 3), x.dtype)
    for operator in (linops.Matrix(matrix, (2, 3)), function):
        np.testing.assert_allclose(operator(x), x.flatten(1).numpy() @ dense.T)
        np.testing.assert_allclose(operator.adjoint(y).flatten(1), y.numpy() @ dense.conj())


@pytest.mark.parametrize("shape", [(-1,), (1, -1), (2, 8, -1)])
def test_a_matrix_takes_data_with_any_number_of_axes(shape):
    post = restore(with_noise(SINOGRAM, 0.3).view(shape), CT, draws=100)
    assert rms(post.mean - SCENE) < 0.3 * SCENE.std()


def test_a_scans_noise_is_found_and_its_regions_lie_on_the_scene(tmp_path):
    labels = np.pad(np.ones((8, 8), int), 12)
    post = restore(with_noise(SINOGRAM, 0.3), CT, regions=labels, keep=60)
    assert post.trusted, post.verdict
    assert post.sigma == pytest.approx(0.3, rel=0.25)
    assert rms(post.mean - SCENE) < 0.25 * SCENE.std()
    assert abs(post.regions["flux"] - SCENE[labels > 0].sum()) < 4 * post.regions["std"]
    sums = post.draws[:, labels > 0].sum(1)
    assert float(sums.std()) == pytest.approx(float(post.regions["std"]), rel=0.35)
    imaging.write_results(post, tmp_path)
    assert torch.equal(imaging.Posterior.load(tmp_path / "posterior.npz").draws, post.draws)
    assert "PSF" not in post.verdict


def test_a_complex_scene_has_its_phase_and_intervals_for_its_magnitude(tmp_path):
    post = restore(y := with_noise(MRI(PHASED), 0.01), MRI, noise=imaging.Gaussian(0.01))
    assert rms((post.mean - PHASED).abs()) < 0.7 * rms((MRI.adjoint(y) - PHASED).abs())
    assert 0.8 < phantoms.inside(post, SCENE.numpy()).mean() < 0.99
    torch.testing.assert_close(post.observation, y)
    imaging.write_results(post, tmp_path)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "phase.tif"), post.mean.angle())


def test_a_noise_that_the_data_hide_is_not_given_out_as_measured():
    for y, operator, sigma in (MRI(PHASED), MRI, 0.0), (SINOGRAM, CT, 0.3):
        post = restore(with_noise(y, sigma), operator, draws=20)
        assert any("do not show their noise" in note for note in post.notes) == (sigma == 0)


def test_transmission_counts_give_the_attenuation():
    flat = torch.linspace(2e3, 4e3, SINOGRAM.shape[1])
    post = restore(
        torch.poisson(flat * (-0.1 * SINOGRAM).exp() + 50), CT, noise=imaging.Transmission(flat, 50)
    )
    assert post.trusted, post.verdict
    assert float(post.mean.mean() / SCENE.mean()) == pytest.approx(0.1, rel=0.02)
    assert rms(10 * post.mean - SCENE) < 0.3 * SCENE.std()


def test_a_cameras_offset_is_not_in_a_scanners_scene():
    post = restore(
        torch.poisson(20 * SINOGRAM) + 50, CT, noise=imaging.Camera(offset=50), draws=100
    )
    assert float(post.mean.mean() / SCENE.mean()) == pytest.approx(20, rel=0.03)


@pytest.mark.slow
def test_deepinvs_physics_is_taken_as_it_is_and_its_zeros_count_for_nothing():
    physics = pytest.importorskip("deepinv.physics").Inpainting((1, 32, 32), mask=0.5)
    post = restore(
        with_noise(physics.A(SCENE[None, None]), 0.01), physics, noise=imaging.Gaussian(0.01)
    )
    assert post.mean.shape == (1, 1, 32, 32)
    assert post.parts[0]["observed_values"] == int(physics.mask.sum())
    assert rms(post.mean - SCENE) < 0.4 * SCENE.std()


class Flipped(linops.Downsample):
    def adjoint(self, y):
        return super().adjoint(y).flip(-1)


@pytest.mark.parametrize(
    ("y", "operator", "options", "words"),
    [
        (SCENE, Flipped(2), {}, "adjoint is wrong"),
        (SCENE, linops.Function(lambda x: x.exp(), (32, 32)), {}, "not linear"),
        (SINOGRAM[1:], CT, {}, "correct one of them"),
        (SINOGRAM, CT, {"noise": imaging.Camera(None)}, "give sigma"),
        (SINOGRAM, CT, {"mask": np.zeros((32, 32))}, "give the data's"),
        (SCENE, "box:3", {"noise": imaging.Transmission(10.0)}, "for a scanner"),
        (255 * SCENE, "box:3", {"prior": imaging.Denoiser(smoother, 0.1)}, "value of white"),
        (SCENE, "box:3", {"keep": 9, "draws": 4}, "raise draws"),
    ],
)
def test_a_bad_model_is_refused_by_name(y, operator, options, words):
    with pytest.raises(ValueError, match=words):
        restore(y, operator, **options)


def test_a_hole_is_doubted_and_nothing_else():
    hole = np.pad(np.ones((12, 12), bool), 10)
    post = restore(
        with_noise(SCENE, 0.02), linops.Mask(~torch.tensor(hole)), noise=imaging.Gaussian(0.02)
    )
    assert post.doubts[11:21, 11:21].all()
    assert not post.doubts[~hole].any()


def test_frames_are_registered_and_beat_the_best_of_them(random, tmp_path):
    shifts, paths = [(0, 0), (1.3, -2.6), (-0.4, 0.8)], [tmp_path / f"{n}.tif" for n in range(3)]
    for shift, path in zip(shifts, paths, strict=True):
        light = phantoms.blurred(ndimage.shift(PHOTO, shift, mode="reflect"), PSF)
        tifffile.imwrite(path, random.normal(light, 4).astype("f4"))
    flags = ["--joint", "--psf", "gaussian:1.5", "--out", str(tmp_path / "out"), "--strict"]
    assert main(["restore", *map(str, paths), *flags]) == 0
    post = imaging.Posterior.load(tmp_path / "out" / "posterior.npz")
    found = [note.split() for note in post.notes if note.startswith("Frame")]
    np.testing.assert_allclose([[float(w[3]), float(w[7])] for w in found], shifts[1:], atol=0.11)
    assert rms(post.mean.numpy() - PHOTO) < 0.95 * rms(restore(paths[0], PSF).mean.numpy() - PHOTO)


def joint(offset=0.0, shift=(0, 0)):
    y = noisy(PHOTO[:24, :24], 2.0) + offset
    holed, noises = y.copy(), (imaging.Gaussian(2.0), imaging.Gaussian(4.0))
    holed[8:12, 8:12] = np.nan
    first = imaging.Measurement(holed, PSF, noise=noises[0], shift=(0, 0))
    return restore([first, imaging.Measurement(y, PSF, noise=noises[1], shift=shift)], draws=20)


def test_frames_keep_their_units_and_their_offset_changes_nothing():
    plain, raised = joint(), joint(30_000.0)
    assert raised.tau == pytest.approx(plain.tau, rel=0.15)
    assert rms((raised.mean - 30_000 - plain.mean) / plain.std) < 1
    assert raised.diagnostics["residual_rms"] == pytest.approx(
        plain.diagnostics["residual_rms"], rel=0.1
    )
    assert plain.sigma == plain.parts[0]["sigma"] == 3
    assert plain.settings["noise"] == "Gaussian(sigma=3)"


def test_a_frame_that_is_shifted_past_the_first_is_refused():
    with pytest.raises(ValueError, match=r"frame 1 has a shift of \(0, -24\)"):
        joint(shift=(0, -24))


@pytest.mark.parametrize("noise", [imaging.Gaussian(10.0), imaging.Camera(0.01, -1e4, 0)], ids=repr)
def test_a_linear_denoiser_gives_wieners_filter(noise):
    y, prior = (
        noisy(PHOTO[:32, :32], 10.0, np.ones((1, 1))),
        imaging.Denoiser(smoother, 0.03, scale=255),
    )
    post = restore(y, "none", noise=noise, prior=prior)
    line = (1 + 2 * np.cos(2 * np.pi * np.fft.fftfreq(32))) / 3
    exact = np.fft.ifft2(np.fft.fft2(y) / (1 + (10 / 7.65) ** 2 * (1 - np.outer(line, line)))).real
    assert rms((post.mean.numpy() - exact) / post.std.numpy()) < 0.25


def test_a_denoiser_for_far_more_noise_is_named():
    prior = imaging.Denoiser(smoother, 0.5, scale=255)
    post = restore(noisy(PHOTO[:32, :32]), "none", noise=imaging.Gaussian(1), prior=prior, draws=40)
    assert "use a denoiser for less noise" in post.verdict


def test_a_scan_continues_from_its_checkpoint_with_its_draws(tmp_path):
    y, options = with_noise(SINOGRAM, 0.3), {"draws": 60, "keep": 5, "noise": imaging.Gaussian(0.3)}
    with released.interrupted_after(270):
        restore(y, CT, checkpoint=tmp_path, **options)
    assert torch.equal(
        restore(y, CT, checkpoint=tmp_path, **options).draws, restore(y, CT, **options).draws
    )


@pytest.mark.parametrize("name", ["CT", "MRI", "frames", "denoiser"])
def test_each_path_runs_on_a_gpu(name, monkeypatch):
    monkeypatch.setenv("TORCHLMC_KERNELS", "0")
    monkeypatch.setattr("torchlmc.imaging.calibration._unknowns._STEPS", 16)
    dense, y = linops.Matrix(MATRIX.toarray(), (32, 32)), with_noise(SCENE, 0.05)
    fourier = linops.Function(torch.fft.fft2, (32, 32), torch.complex64)
    arguments, options = {
        "CT": ((100 * (-0.1 * SINOGRAM).exp(), dense), {"noise": imaging.Transmission(100.0)}),
        "MRI": ((torch.fft.fft2(y), fourier), {}),
        "frames": (([imaging.Measurement(y, "box:3")] * 2,), {}),
        "denoiser": ((y, "box:3"), {"prior": imaging.Denoiser(smoother, 0.1)}),
    }[name]
    with accelerator():
        post = restore(*arguments, device="cuda", draws=4, keep=2, **options)
        assert post.draws.is_cuda
        assert post.std.cpu().isfinite().all()


def test_radon_fourier_and_their_compositions_are_scanners():
    radon = linops.Radon(torch.arange(16) * torch.pi / 16, (32, 32), bins=47)
    fourier = linops.Fourier(torch.isin(torch.arange(32), ROWS)[:, None])
    for operator, scene, sigma in ((2 * radon, SCENE, 0.6), (fourier, PHASED, 0.02)):
        y, noise = with_noise(operator(scene), sigma), imaging.Gaussian(sigma)
        post = restore(y, operator, noise=noise, draws=100)
        assert rms((post.mean - scene).abs()) < 0.3 * SCENE.std()
    with pytest.raises(ValueError, match=r"gives \(16, 47\) values"):
        restore(radon(SCENE).T, radon)
