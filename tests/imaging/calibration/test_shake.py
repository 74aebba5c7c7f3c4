"""A camera shake with nothing told, scored against the scene."""

import numpy as np
import pytest
from scipy import signal

from scripts import phantoms
from tests.imaging.scenes import noisy, psnr, restore
from torchlmc.imaging.estimation import phase_gain

SCENE = phantoms.photograph("camera")[60:220:2, 170:330:2]
SHAKE = phantoms.shake(np.random.default_rng(3), 9)


def likeness(kernel, other):
    return signal.correlate(kernel, other).max() / np.linalg.norm(kernel) / np.linalg.norm(other)


def test_a_shake_is_found_the_right_way_round_and_in_its_place():
    post = restore(y := noisy(SCENE, 1.0, SHAKE))
    kernel = post.psfs[0]["after"].numpy()
    assert likeness(kernel, SHAKE) > max(0.9, likeness(kernel, SHAKE[::-1, ::-1]))
    assert psnr(post.mean, SCENE) > psnr(y, SCENE) + 5
    assert phantoms.inside(post, SCENE).mean() > 0.75
    assert post.trusted, post.verdict
    assert "camera shake of" in post.notes[0]
    # An empty rim would give the scene a margin that no data see, which mixes slowly.
    assert min(kernel[[0, -1]].max(), kernel[:, [0, -1]].max()) > 0.01 * kernel.max()


def test_a_scene_with_no_edges_cannot_show_which_way_a_shake_went(random):
    """A Gaussian field looks the same under a kernel and under its mirror image."""
    texture = 128 + 150 * phantoms.blurred(
        random.standard_normal((80, 80)), phantoms.bell(0.7, 0.7)
    )
    post = restore(noisy(texture, 1.0, SHAKE), "shake", draws=20)
    assert not next(check for check in post.checks if check.check == "camera shake").passed
    assert "no kernel was found with confidence" in post.verdict


@pytest.mark.parametrize("psf", [np.ones((1, 1)), phantoms.bell(1.3, 1.3)], ids=["sharp", "soft"])
def test_a_regular_pattern_is_not_taken_for_a_shake(psf):
    post = restore(noisy(phantoms.photograph("page", 96), 2.0, psf), draws=2)
    assert "shake" not in post.verdict + " ".join(post.notes)


def test_only_the_right_phases_gain():
    y = noisy(SCENE, 1.0, SHAKE)
    assert phase_gain(y, SHAKE) > 0.05 > 0.02 > phase_gain(y, SHAKE[::-1, ::-1])
    assert phase_gain(y, phantoms.bell(1.5, 1.5)) == pytest.approx(0, abs=1e-3)
