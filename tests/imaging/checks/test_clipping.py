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
