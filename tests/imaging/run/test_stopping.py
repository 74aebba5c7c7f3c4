"""How long a default run takes, and whether it states its Monte Carlo error rightly."""

import numpy as np
import pytest

from scripts import phantoms
from tests.helpers import rms
from tests.imaging.forward.test_widefield import CAMERA, photographed, psf
from tests.imaging.scenes import PHOTO, PSF, restore
from torchlmc import imaging


def stated_and_true_errors(image, kernel, **options):
    """The second is from the difference of two independent runs."""
    first, second = (restore(image, kernel, seed=seed, **options) for seed in (0, 1))
    true = rms(first.mean - second.mean) / 2**0.5 / rms(first.std)
    return first.parts[0]["error_of_mean"], true


def test_the_monte_carlo_error_counts_the_psfs_error_as_the_error_bars_do(random):
    y = random.normal(phantoms.blurred(PHOTO, PSF), 1.0)
    stated, true = stated_and_true_errors(y, PSF, psf_error=0.2, noise=imaging.Gaussian(1))
    assert stated == pytest.approx(true, rel=0.3)


@pytest.mark.slow
def test_a_widefield_run_states_its_monte_carlo_error():
    stated, true = stated_and_true_errors(photographed()[0], psf(), noise=CAMERA)
    assert stated == pytest.approx(true, rel=0.3)


def test_a_bright_star_gathers_its_light_in_the_warm_up(random):
    scene, kernel = np.full((32, 32), 100.0), phantoms.binned(lambda r: (1 + r**2 / 12) ** -3, 10)
    scene[15, 17] += 3e5
    counts = random.poisson(phantoms.blurred(scene, kernel)).astype("f4")
    post = restore(counts, kernel, noise=imaging.Camera(), psf_error=0.02)
    assert post.trusted, post.verdict
    assert post.mean[15, 17] > 0.9 * 3e5
    assert post.settings["warmup"] + post.settings["draws"] < 4000


def test_many_photons_under_a_read_noise_have_the_gaussian_posterior(random):
    """Their steps are longer than those of few photons, and must not change the law."""

    class NearlyFlat(imaging.Prior):
        tunes_scale = False

        def energy(self, x):
            return 1e-9 * x.square() / 2

        def first_scale(self, seen, likelihood):
            return 1.0

    counts, camera = random.normal(4e4, 280, (20, 20)), imaging.Camera(1, 0, 200)
    post = restore(counts, "none", noise=camera, prior=NearlyFlat(), draws=2000, ignore="defects")
    assert rms(post.std) == pytest.approx((4e4 + 200**2) ** 0.5, rel=0.02)
    assert rms(post.mean.numpy() - counts) < 0.1 * 280
