"""The verdict on pictures whose noise is cut off at black or at white."""

import numpy as np
import pytest

from tests.imaging.scenes import PHOTO, restore
from torchlmc import imaging


def clipped(level, random):
    truth = PHOTO.copy()
    truth[:, :40] = level
    return random.normal(truth, 15).round().clip(0, 255).astype("u1")


@pytest.mark.parametrize("level", [3, 252])
def test_clipped_noise_leaves_a_standard_normal_residual(level, random):
    post = restore(clipped(level, random), "none", noise=imaging.Gaussian(15), transfer="linear")
    assert post.trusted, post.verdict
    assert post.parts[0]["residual_rms"] == pytest.approx(1, abs=0.05)
    assert abs(np.mean(post.residual[:, :36].numpy())) < 4 / (64 * 36) ** 0.5


def test_a_night_photograph_is_trusted(random):
    post = restore(clipped(3, random), "none", transfer="srgb")
    assert post.trusted, post.verdict


def test_a_clipped_pixel_far_from_the_model_keeps_its_distance(random):
    """The tail beyond 6.5 standard deviations lies within 0.6 of that, but for 1 time in 50."""

    class Saturating(imaging.Gaussian):
        def clipping(self, found):
            return found._replace(high=106.5)

    y = random.normal(100, 1, (24, 24)).astype("f4")
    y[12, 12] = 106.5
    post = restore(y, "gaussian:2", noise=Saturating(1.0), draws=50, ignore="defects")
    assert 6 < post.residual[12, 12] < 7.1
