"""The parameters of an operator, fitted to data that were made without it."""

import numpy as np
import pytest
import torch
from torch import nn

from scripts import phantoms
from tests import released
from tests.imaging.scenes import PHOTO, PSF, noisy, restore
from torchlmc import imaging, linops

DISCS = [(0, 0, 11, 0.06), (-4, 3, 3, 0.04), (4, -4, 2, -0.04)]
ANGLES = torch.arange(24) * torch.pi / 24


class GaussianBlur(linops.LinearOperator):
    def __init__(self, width):
        super().__init__()
        self.width = nn.Parameter(torch.tensor(width))

    def forward(self, x):
        line = torch.fft.fftfreq(x.shape[-1]) ** 2
        passed = (-2 * (torch.pi * self.width) ** 2 * (line[:, None] + line)).exp()
        return torch.fft.ifft2(torch.fft.fft2(x) * passed).real

    adjoint = forward


@pytest.mark.parametrize(("axis", "factor"), [(0.6, 1), (-3.3, 2)])
def test_a_radons_axis_is_found_and_saved(axis, factor, random, tmp_path):
    radon = linops.Radon(ANGLES, (32, 32))
    y = factor * phantoms.sinogram(DISCS, ANGLES, 32, random, axis)
    post = restore(y, radon if factor == 1 else factor * radon, draws=20)
    value, error = post.fitted["axis"]
    assert value == pytest.approx(axis, abs=0.08)
    assert 0.003 < error < 0.08
    assert radon.axis == 0
    post.save(tmp_path / "post.npz")
    torch.testing.assert_close(imaging.Posterior.load(tmp_path / "post.npz").fitted, post.fitted)


def test_an_axis_far_from_the_middle_of_a_wide_detector_is_found(random):
    y = phantoms.sinogram([(3, 5, 20, 0.03), (-4, 9, 5, 0.04)], ANGLES, 96, random, 17.4)
    post = restore(y, linops.Radon(ANGLES, (96, 96)), draws=2)
    assert post.fitted["axis"].value == pytest.approx(17.4, abs=0.1)


def test_an_axis_that_needs_no_gradient_is_held(random):
    radon = linops.Radon(ANGLES, (32, 32), axis=nn.Parameter(torch.tensor(0.0), False))
    assert not restore(phantoms.sinogram(DISCS, ANGLES, 32, random), radon, draws=2).fitted


def test_a_parameter_is_fitted_in_a_copy_and_kept_in_the_checkpoint(tmp_path):
    y = GaussianBlur(1.5)(torch.tensor(PHOTO).float()).detach() + 2 * torch.randn(64, 64)
    operator = GaussianBlur(0.8)
    with released.interrupted_after(20):
        restore(y, operator, draws=20, checkpoint=tmp_path)
    post = restore(y, operator, draws=20, checkpoint=tmp_path)
    assert post.fitted["width"].value == pytest.approx(1.5, rel=0.1)
    assert operator.width.item() == pytest.approx(0.8)
    assert torch.equal(post.mean, restore(y, operator, draws=20).mean)


def test_a_factor_that_the_scene_absorbs_is_not_claimed(random):
    matrix = linops.Matrix(phantoms.parallel_beam(32, np.rad2deg(ANGLES.numpy()), 32), (32, 32))
    operator = nn.Parameter(torch.tensor(1.0)) * matrix
    value, error = restore(phantoms.sinogram(DISCS, ANGLES, 32, random), operator, draws=2).fitted[
        "factor"
    ]
    assert value == pytest.approx(1, abs=0.05)
    assert error > 0.02


def test_each_frame_has_its_own_gain_and_sky(random):
    scene, labels = phantoms.discs((48, 48), random, 200, 50)
    light, gains, skies = phantoms.blurred(scene, PSF), (1, 0.7, 2), (0, 0, 30)
    frames = (random.poisson(gain * light + sky) for gain, sky in zip(gains, skies, strict=True))
    frames = [imaging.Measurement(frame.astype("f4"), PSF) for frame in frames]
    post = restore(frames, regions=labels, draws=100)
    for name, true in ("gain", gains), ("sky", skies):
        value, error = post.fitted[name]
        assert ((value - torch.tensor(true[1:])).abs() < 4 * error).all()
    assert post.fitted["gain"].error.max() < 0.05
    assert post.regions["net"].sum() == pytest.approx((scene - 50).sum(), rel=0.05)


def test_a_single_frame_has_no_gain_to_fit():
    post = restore([imaging.Measurement(noisy(PHOTO), PSF)], draws=2)
    assert not post.fitted
    assert not any("were fitted" in note for note in post.notes)
