"""Noise that is not known: one camera for all frames, long tails, and what only looks like them."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from scripts import phantoms
from tests.imaging.scenes import PHOTO, PSF, noisy, restore
from torchlmc import imaging
from torchlmc.imaging.estimation import measured_correlation, tail_pixels


def gains(post):
    return [float(part["noise"].split("gain=")[1].split(",")[0]) for part in post.parts]


def test_frames_share_a_camera_unless_its_gain_was_changed(random):
    light, true = 10 * phantoms.blurred(PHOTO, PSF), [2, 2, 2, 2, 2, 2, 2, 6]
    frames = np.array([phantoms.counts(light, random, gain, 100, 1.5) for gain in true])
    same = gains(restore(frames[:4], PSF, axes="TYX", draws=2))
    assert len(set(same)) == 1
    assert same[0] == pytest.approx(2, rel=0.1)
    assert gains(restore(frames, PSF, axes="TYX", draws=2)) == pytest.approx(true, rel=0.25)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_is_masked_and_faint_stars_are_not(sign, random):
    noise, is_odd = random.standard_normal((128, 128)), random.random((128, 128)) < 0.01
    kernel, arguments = (
        phantoms.bell(1, 1),
        (imaging.Gaussian(1), torch.tensor(phantoms.bell(1, 1))),
    )
    found = tail_pixels(noise + sign * 5.5 * is_odd, *arguments)
    assert found[is_odd].mean() > 0.8
    assert found[~is_odd].mean() < 0.003
    stars = ndimage.convolve(sign * 4.0 * is_odd, kernel / kernel.max())
    assert not tail_pixels(noise + stars, *arguments).any()
    assert not tail_pixels(noise, *arguments).any()


def test_fibres_that_a_wide_psf_forbids_are_not_correlated_noise(random):
    fibres = phantoms.tubes((160, 160), random, 40, 0, count=150) + 10 * random.standard_normal(
        (160, 160)
    )
    planes = random.normal(phantoms.blurred(100 + fibres, phantoms.bell(0.8, 0.8)), 1)[None]
    assert (
        measured_correlation(planes, imaging.Gaussian(1), torch.tensor(phantoms.bell(1.2, 1.2)))
        is None
    )


@pytest.mark.parametrize("place", [(9, 30), (22, 12), (37, 35)])
def test_a_hot_pixel_on_a_textured_scene_is_masked(place):
    y = noisy(phantoms.photograph("grass", 48), 2.0, psf := phantoms.bell(1.2, 1.2))
    y[place] = 2500
    assert restore(y, psf, draws=20).mask.nonzero().tolist() == [list(place)]


def test_a_small_dark_corner_lies_above_the_measured_offset(random):
    light = 20 + 5 * phantoms.blurred(phantoms.photograph("coins", 300), PSF)
    light[:9, :9] = 0
    post = restore(phantoms.counts(light, random, 2, 100, 1), PSF, draws=2, ignore="defects")
    assert float(post.parts[0]["noise"].split("offset=")[1].split(",")[0]) <= 101
