"""Each check names its cause, and leaves a right model alone."""

import re

import numpy as np
import pytest
from scipy import ndimage

from scripts import phantoms
from tests.helpers import assert_covers
from tests.imaging.scenes import PHOTO, PSF, deconvolve, noisy, restore
from torchlmc import imaging


@pytest.mark.parametrize(
    ("options", "check", "words"),
    [
        ({}, None, "Converged"),
        ({"psf": phantoms.bell(2.25, 2.25)}, "PSF", "too wide"),
        ({"noise": imaging.Gaussian(3.0)}, "noise model", "noise level is wrong"),
        ({"noise": imaging.Gaussian(1 / 3)}, "noise model", "noise level is wrong"),
        ({"draws": 10}, "mixing", "Not converged"),
        ({"hot": 400, "ignore": "defects"}, "residual", "such as a hot pixel"),
    ],
)
def test_the_verdict_names_the_cause(options, check, words):
    y, options = noisy(PHOTO), {"psf": PSF, "draws": 500 if check else None} | options
    y[30, 40] += options.pop("hot", 0)
    post = restore(y, **options)
    assert post.trusted == (check is None)
    assert check is None or check in [found.check for found in post.checks if not found.passed]
    assert words in post.verdict


def test_a_wide_psf_is_named_by_the_band_of_detail_that_is_lost():
    y = noisy(phantoms.photograph("coins", 96), 3.0)
    post = restore(y, phantoms.bell(2.25, 2.25), prior="tv", draws=300)
    assert post.parts[0]["residual_correlation"] < 0.08
    assert post.parts[0]["psf_gain"] < 0.15
    assert "PSF seems too wide" in post.verdict


def test_intervals_hold_a_texture_under_a_wide_psf():
    truth, psf = phantoms.photograph("gravel", 96), phantoms.bell(4.0, 4.0)
    assert_covers(
        phantoms.inside(restore(noisy(truth, 2.0, psf), psf, draws=1000), truth), 12, (0.9, 0.93)
    )


def test_detail_under_a_sharp_psf_does_not_pass_for_noise(random):
    page, psf = phantoms.photograph("page", 160), phantoms.bell(0.7, 0.7)
    assert restore(noisy(page, 1.0, psf), psf, draws=2).sigma == pytest.approx(1, rel=0.1)
    psf = phantoms.bell(1.0, 1.0)
    light = phantoms.blurred(phantoms.stars((190, 190), random)[0], psf)
    noise = restore(phantoms.counts(light, random, 2, 100, 1.5), psf, draws=2).settings["noise"]
    # So few stars give the gain only roughly. Their detail, if counted, makes it 10 to 20.
    assert float(re.search(r"gain=([\d.]+)", noise)[1]) == pytest.approx(2, rel=0.5)


def test_stars_too_sharp_to_show_their_noise_ask_for_the_gain(random):
    psf, (truth, labels) = phantoms.bell(0.7, 0.7), phantoms.stars((80, 80), random)
    y = phantoms.counts(phantoms.blurred(truth, psf), random, 2, 100, 1.5)
    post = restore(y, psf, prior="points", draws=50)
    assert "could not be measured above" in post.verdict
    assert "PSF seems" not in post.verdict
    truth, labels = phantoms.stars((140, 140), random, gap=14)
    y = phantoms.counts(phantoms.blurred(truth, psf), random, 2, 100, 1.5)
    told = restore(y, psf, prior="points", noise=imaging.Camera(2, 100, 1.5), regions=labels)
    assert told.trusted, told.verdict
    assert_covers(phantoms.flux_errors(told, 100 + 2 * truth, labels)[1])


def test_spots_too_few_to_show_their_photon_noise_ask_for_the_gain(random):
    scene = np.zeros((8, 24, 24))
    scene[4, 12, 12], scene[3, 6, 17] = 5000, 4000
    y = random.poisson(ndimage.gaussian_filter(scene, 1.2) + 10).astype("float32")
    post = restore(y, "gaussian:1.2,1.2,1.2", axes="ZYX", draws=100)
    assert not post.trusted
    assert "give its gain" in post.verdict


def test_a_photograph_does_not_ask_for_a_gain(random):
    y = random.normal(phantoms.blurred(PHOTO, PSF), 2)
    assert not any("gain" in check.text for check in restore(y, PSF, draws=20).checks)


def test_deconvolve_sees_one_star_that_it_gets_wrong(random):
    truth = np.full((48, 48), 100.0)
    truth[20, 30] += 300_000
    post = deconvolve(phantoms.counts(phantoms.blurred(truth, PSF), random), PSF, noise="poisson")
    assert not post.converged
    assert "prior='points'" in post.verdict
