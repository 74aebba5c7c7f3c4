"""Widefield stacks, photographed on a finer grid through a whole PSF."""

import numpy as np
import pytest
import torch
from scipy import signal

from scripts import phantoms
from tests.helpers import rms
from tests.imaging.scenes import restore
from torchlmc import imaging
from torchlmc.cli import main
from torchlmc.imaging.forward import Widefield
from torchlmc.imaging.model.psf import continued, fwhm, is_widefield

LENS, VOXEL = {"aperture": 1.3, "wavelength": 520, "immersion_index": 1.518}, (0.3, 0.13, 0.13)
CAMERA = imaging.Camera(1, 0, 0)


def psf(shape=None, **changes):
    return imaging.microscope_psf(voxel=VOXEL, shape=shape, **LENS | changes)


def photographed(frame=(16, 32, 32), **changes):
    random = np.random.default_rng(0)
    scene = phantoms.nucleus(tuple(np.add(frame, (2, 8, 8))), random)
    light, truth = phantoms.widefield(scene, (1, 4, 4), LENS | changes, VOXEL)
    return random.poisson(light * (gain := 1500 / light.max())).astype("f4"), truth * gain


def test_the_split_blur_is_scipys_within_the_noise_and_has_its_adjoint(device):
    kernel, random = np.asarray(psf((39, 95, 95)), float), np.random.default_rng(0)
    scene = 2e4 * phantoms.nucleus((26, 64, 64), random)
    blur = Widefield(torch.tensor(kernel)).on((slice(0, 20), slice(0, 48), slice(0, 48)))
    exact = signal.fftconvolve(scene, kernel, "same")[3:-3, 8:-8, 8:-8]
    x, y = torch.tensor(scene, device=device)[None], torch.randn(1, 20, 48, 48).double().to(device)
    assert rms((blur(x)[0].cpu().numpy() - exact) / np.sqrt(exact)) < 0.15
    torch.testing.assert_close((blur.adjoint(y) * x).sum(), (blur(x) * y).sum())


def test_only_a_cone_of_light_is_widefield():
    others = psf(kind="confocal", pinhole=2), psf(kind="two-photon", excitation=900)
    assert is_widefield(np.asarray(psf()))
    assert not any(is_widefield(np.asarray(k)) for k in (*others, phantoms.bell(3, 1, 1)[8:-8]))


def test_two_photons_give_the_width_of_zipfels_formula():
    """Zipfel, Williams and Webb (2003) give the 1/e radius 0.32 wavelengths / (sqrt(2) NA)."""
    lens = LENS | {"aperture": 0.5, "kind": "two-photon", "excitation": 900}
    kernel = np.asarray(imaging.microscope_psf(voxel=(0.05, 0.05), **lens))
    radius = 0.32 * 0.9 / (2**0.5 * 0.5)
    assert 0.05 * fwhm(kernel) == pytest.approx(2 * np.log(2) ** 0.5 * radius, rel=0.03)


def test_a_cut_psf_is_continued_to_the_light_of_the_whole():
    whole = np.asarray(psf((47, 111, 111)), float)
    found, added = continued(cut := whole[17:30, 35:76, 35:76], whole.shape)
    assert 1 - added == pytest.approx(cut.sum(), rel=0.05)
    np.testing.assert_allclose(found.sum((1, 2)), whole.sum((1, 2)), rtol=0.15)


def test_a_cut_psf_that_may_not_be_prepared_fails_by_name():
    post = restore(photographed()[0], np.asarray(psf((9, 25, 25))), prepare_psf=False, draws=4)
    assert any(not c.passed and "cut short" in c.text for c in post.checks)


@pytest.mark.parametrize("prepare", [True, False])
@pytest.mark.parametrize("has_haze", [True, False])
def test_the_stack_decides_whether_a_cut_psf_is_continued(has_haze, prepare, tmp_path):
    cut, scene = np.asarray(psf((7, 15, 15)), float), np.full((12, 20, 20), 5.0)
    scene[2:5, 7:13, 7:13], cut = 2000, cut / cut.sum()
    true = np.asarray(psf((23, 39, 39)), float) if has_haze else cut
    counts = np.random.default_rng(0).poisson(signal.fftconvolve(scene, true, "same"))
    options = {"noise": CAMERA, "prior": "tv", "draws": 100, "checkpoint": tmp_path}
    post = restore(counts, cut, prepare_psf=prepare, **options)
    assert ("PSF was continued" in " ".join(post.notes)) == (has_haze and prepare)
    assert ("PSF was not continued" in " ".join(post.notes)) == (not has_haze)
    if not (has_haze and prepare):
        np.testing.assert_allclose(post.psfs[0]["after"], cut, rtol=1e-5)
        assert not post.psfs[0]["changes"]
    if not has_haze:
        assert float(post.mean.sum()) == pytest.approx(scene.sum(), rel=0.1)
    assert torch.equal(restore(counts, cut, prepare_psf=prepare, **options).mean, post.mean)


def test_a_saved_psf_reaches_as_far_as_any_stack(tmp_path):
    flags = "--aperture 1.3 --wavelength 520 --immersion-index 1.518 --voxel 0.3,0.13,0.13"
    assert main(["psf", *flags.split(), "--out", str(tmp_path / "psf.tif")]) == 0
    post = restore(photographed()[0], tmp_path / "psf.tif", draws=2)
    np.testing.assert_allclose(post.psfs[0]["after"], psf((31, 63, 63)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("aperture", [1.3, 1.14])
def test_a_nucleus_keeps_its_flux_under_a_lens_that_is_refined(aperture):
    counts, truth = photographed(aperture=aperture)
    post = restore(counts, psf(), noise=CAMERA, regions=np.ones(truth.shape, int))
    whole = np.asarray(psf((31, 63, 63), aperture=aperture))
    assert post.trusted, post.verdict
    assert ("effective aperture of 1.14" in " ".join(post.notes)) == (aperture < 1.3)
    assert float(post.regions["flux"]) == pytest.approx(truth.sum(), rel=0.05)
    assert post.regions["lower"] < truth.sum() < post.regions["upper"]
    best = phantoms.richardson_lucy_at_best(counts, whole, truth, 600)
    assert rms(post.mean.numpy() - truth) < rms(best - truth)


@pytest.mark.slow
def test_tiles_get_the_haze_of_their_neighbours():
    counts, truth = photographed((12, 32, 160))
    options = {"noise": CAMERA, "draws": 95, "regions": np.ones(truth.shape, int)}
    whole, tiled = (restore(counts, psf(), **options, memory=gb) for gb in (1, 0.012))
    assert tiled.settings["tiles"] > 1
    assert float(tiled.regions["flux"] / whole.regions["flux"]) == pytest.approx(1, abs=0.02)
    assert rms(tiled.mean.numpy() - truth) < 1.1 * rms(whole.mean.numpy() - truth)
