"""What `restore` finds in data as instruments and pipelines leave it, and what it must not find."""

import re

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from scripts import phantoms
from tests.helpers import assert_covers, rms
from tests.imaging.scenes import PHOTO, PSF, noisy, restore
from torchlmc import imaging
from torchlmc.imaging.estimation import measured_correlation
from torchlmc.imaging.model.noise import Spectrum
from torchlmc.imaging.model.noise._weighting import Weighting
from torchlmc.imaging.model.psf import named_kernel

COINS, SHARP = phantoms.photograph("coins", 80), phantoms.bell(1.0, 1.0)


def said(post, words):
    return any(words in note for note in post.notes)


def faults(post):
    return [check.check for check in post.checks[1:] if not check.passed]


def as_fits(path, values, cards=(), **extensions):
    fits = pytest.importorskip("astropy.io.fits")
    units = [
        fits.ImageHDU(array, name=name) for name, array in {"SCI": values, **extensions}.items()
    ]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *units]).writeto(path)
    return path


def test_correlated_noise_is_measured_and_leaves_honest_fluxes(random):
    noise = ndimage.gaussian_filter(random.normal(0, 8, COINS.shape), (0.5, 0.7))
    labels = 1 + np.arange(80)[:, None] // 8 * 10 + np.arange(80) // 8
    post = restore(y := phantoms.blurred(COINS, PSF) + noise, PSF, regions=labels, draws=800)
    found = re.search(r"by (\S+) between rows and (\S+) between", " ".join(post.notes))
    lags = [np.mean(noise * np.roll(noise, 1, axis)) / noise.var() for axis in (0, 1)]
    assert list(map(float, found.groups())) == pytest.approx(lags, abs=0.1)
    assert post.sigma == pytest.approx(noise.std(), rel=0.2)
    assert not faults(post)
    assert rms(post.mean.numpy() - COINS) < 0.85 * rms(y - COINS)
    assert_covers(phantoms.flux_errors(post, COINS, labels)[1])
    assert faults(restore(y, PSF, draws=100, ignore="correlation"))


@pytest.mark.parametrize("name", ["grass", "brick", "page"])
def test_detail_that_a_psf_is_too_wide_for_is_no_correlated_noise(name):
    y = noisy(phantoms.photograph(name, 96), 1.0, SHARP)
    assert measured_correlation(y[None], imaging.Gaussian(1.0), torch.tensor(PSF)) is None


def test_the_weighted_energy_is_that_of_the_inverse_covariance():
    spectrum, spread = Spectrum(0.5, 1.0, 1.0, 0.3), 1 + torch.rand(24, 24).double()
    weighting = Weighting(spread, torch.ones_like(spread), spectrum, torch.tensor(PSF))
    places = np.indices((24, 24)).reshape(2, -1)
    lags = np.fft.irfft2(spectrum.density((64, 64)))[tuple(places[:, :, None] - places[:, None])]
    misfit = torch.randn(24, 24).double()
    expected = np.linalg.solve(lags * np.outer(spread, spread), misfit.ravel()).reshape(24, 24)
    np.testing.assert_allclose(weighting.slope(misfit)[4:-4, 4:-4], expected[4:-4, 4:-4], atol=0.01)


@pytest.fixture
def stars(random):
    truth, labels = phantoms.stars((60, 60), random, sky=200.0, gap=30, faintest=1e5, brightest=5e5)
    return truth, labels, phantoms.counts(phantoms.blurred(truth, SHARP), random, read_noise=5)


def test_bright_stars_on_a_subtracted_sky_dig_no_holes(stars):
    truth, labels, y = stars
    post = restore(y - 200, SHARP, regions=labels, draws=600)
    assert post.mean.min() > -60
    assert phantoms.flux_errors(post, truth - 200, labels)[0] < 0.01
    assert not said(post, "masked")


def test_a_header_gives_the_camera_only_where_the_image_agrees(stars, tmp_path):
    for name, read, words in (("right", 5.0, "gave the camera"), ("stacked", 50.0, "did not fit")):
        path = as_fits(tmp_path / f"{name}.fits", stars[2] / 2, {"GAIN": 2.0, "RDNOISE": read})
        post = restore(path, SHARP, draws=2)
        assert said(post, words)
        assert ("gain=0.5," in post.settings["noise"]) == (name == "right")
    assert not said(restore(path, SHARP, draws=2, ignore="header"), "GAIN")


def test_the_prior_of_points_names_a_galaxy(stars, random):
    galaxy = 400 * np.exp(-np.hypot(*(np.indices((60, 60)) - 30)) / 4)
    for light, is_named in ((0, False), (galaxy, True)):
        y = phantoms.counts(phantoms.blurred(stars[0] + light, SHARP), random)
        post = restore(y, SHARP, noise=imaging.Camera(), prior="points", draws=20)
        assert ("extended light" in faults(post)) == is_named


@pytest.mark.parametrize("name", ["ERR", "WHT"])
def test_a_map_of_the_noise_sets_each_sides_error_bars(name, random, tmp_path):
    sigma = np.where(np.arange(64) < 32, 1.0, 6.0) * np.ones((64, 1))
    y, flags = random.normal(phantoms.blurred(PHOTO, PSF), sigma), np.zeros((64, 64), "i2")
    y[20:24, 10:14], flags[20:24, 10:14] = 900, 4
    values = {"ERR": sigma, "WHT": 300 / sigma**2}[name]
    post = restore(as_fits(tmp_path / "a.fits", y, DQ=flags, **{name: values}), PSF, draws=400)
    assert not faults(post)
    assert post.sigma == pytest.approx(1, rel=0.15)
    for side in (np.s_[:, :28], np.s_[:, 36:]):
        assert_covers(phantoms.inside(post, PHOTO)[side], 7)
        assert rms(post.mean.numpy()[side] - PHOTO[side]) < rms((y - PHOTO)[side][flags[side] == 0])


def test_a_tenth_of_a_photon_a_pixel_keeps_its_light_or_is_told(random, monkeypatch):
    y = 25 * random.poisson(phantoms.blurred(phantoms.tubes((64, 64), random, 0.6, 0.02, 3), PSF))
    post = restore(y, PSF, draws=400)
    assert float(post.mean.mean()) == pytest.approx(y.mean(), rel=0.08)
    assert not faults(post)
    monkeypatch.setattr("torchlmc.imaging.model.noise._camera.FEW_PHOTONS", 0)
    assert "flux" in faults(restore(y, PSF, draws=400))


def test_hot_pixels_a_track_and_a_border_are_masked_and_written(tmp_path):
    bad, y = np.zeros(COINS.shape, bool), noisy(COINS, 2.0)
    bad[30, 40] = bad[50, 20:26] = bad[61, 63] = True
    y += 500 * bad
    y[border := np.add(*np.indices(y.shape)) < 14] = 0
    post = restore(y, PSF, draws=300)
    np.testing.assert_array_equal(post.mask, bad | border)
    assert said(post, "(30, 40)")
    assert not faults(post)
    imaging.write_results(post, tmp_path)
    np.testing.assert_array_equal(imaging.open_image(tmp_path / "bad-pixels.tif"), post.mask)
    assert torch.equal(imaging.Posterior.load(tmp_path / "posterior.npz").mask, post.mask)


@pytest.mark.parametrize("name", ["coins", "grass", "page", "brick"])
def test_a_hot_pixel_is_found_on_a_texture(name):
    y = noisy(phantoms.photograph(name, 48), 2.0, SHARP)
    y[11, 14] = 3000
    mask = restore(y, SHARP, draws=2).mask
    assert mask[11, 14]
    assert mask.sum() <= 2  # the coins have one speck that is as sharp


@pytest.mark.parametrize(("true", "given"), [(0.5, 0.5), (0.8, 0.8), (0.8, 1.2), (1.5, 3.0)])
def test_no_star_and_no_clipped_sky_is_taken_for_a_defect(true, given, random):
    light = phantoms.blurred(
        phantoms.stars((60, 60), random, sky=0.0)[0], phantoms.bell(true, true)
    )
    y = phantoms.counts(light, random, 1, -6, 3).clip(0)
    assert restore(y, f"gaussian:{given}", draws=2).mask is None


def test_a_flipped_kernel_is_named_and_the_right_one_is_not():
    comet = np.pad(np.diag([5.0, 3, 2, 1.5, 1, 1]), 2)
    y = noisy(COINS, 1.0, comet / comet.sum())
    assert not faults(restore(y, comet, draws=200))
    assert "PSF orientation" in faults(restore(y, np.flip(comet).copy(), draws=200))


def test_named_kernels_have_their_moments():
    def moments(name):
        kernel = named_kernel(name).numpy()
        down, right = np.indices(kernel.shape).reshape(2, -1) - len(kernel) // 2
        return np.cov(right, -down, aweights=kernel.ravel(), ddof=0) - np.eye(2) / 12

    way = [np.cos(np.pi / 6), np.sin(np.pi / 6)]
    np.testing.assert_allclose(moments("disk:4"), np.eye(2) * 4**2 / 4, atol=0.05)
    np.testing.assert_allclose(moments("motion:15,30"), np.outer(way, way) * 15**2 / 12, atol=0.3)
    line = (moffat := named_kernel("moffat:10,3"))[len(moffat) // 2]
    assert line[len(line) // 2 + 5] / line.max() == pytest.approx(0.5, abs=0.01)
    for name in ("disk:0", "motion:9", "moffat:4,1"):
        with pytest.raises(ValueError, match=f"is no PSF; give {name[:4]}"):
            named_kernel(name)


def test_an_oversampled_psf_and_a_placeholder_pixel_size_give_the_same_kernel():
    fine = imaging.Image(phantoms.bell(4.5, 4.5), header={"OVERSAMP": 3})
    sized = imaging.Image(PSF, spacing={"Y": 0.1, "X": 0.1}, unit="um")
    image = imaging.Image(noisy(PHOTO), spacing={"Y": 25.4 / 72, "X": 25.4 / 72}, unit="mm")
    for psf in (fine, sized):
        assert restore(image, psf, draws=2).psfs[0]["after"].max() == pytest.approx(
            PSF.max(), rel=0.05
        )


def test_a_mosaic_is_restored_colour_by_colour(random):
    scenes = [PHOTO[:47], 3 * PHOTO.T[:47], 500 - PHOTO[:47]]
    filters = np.tile([[1, 2], [0, 1]], (24, 32))[:47]
    truth = np.choose(filters, scenes)
    y = random.normal(np.choose(filters, [phantoms.blurred(scene, PSF) for scene in scenes]), 1)
    post = restore(
        imaging.Image(y, header={"BAYERPAT": "GBRG"}), PSF, regions=filters + 1, draws=300
    )
    assert rms(post.mean.numpy() - truth) < 0.8 * rms(y - truth)
    np.testing.assert_allclose(
        post.regions["flux"], ndimage.sum(truth, filters, range(3)), rtol=0.01
    )


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_grey_palette_is_one_linear_channel(suffix, tmp_path):
    picture = Image.fromarray(PHOTO.astype("u1"))
    picture.putpalette(np.arange(256, dtype="u1")[::-1].repeat(3).tobytes())
    picture.save(path := tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(image := imaging.open_image(path), 255 - PHOTO)
    assert not image.metadata.srgb
