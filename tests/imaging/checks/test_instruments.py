"""The faults of scanners and cameras: each is mended or named, and none is seen where it is not."""

import numpy as np
import pytest
import torch

from scripts import phantoms
from tests.imaging.scenes import PHOTO, PSF, noisy, restore
from torchlmc import linops
from torchlmc.imaging.checks import _pattern

ANGLES = torch.arange(30) * torch.pi / 30
MATRIX = linops.Matrix(phantoms.parallel_beam(32, np.rad2deg(ANGLES.numpy()), 32), (32, 32))
SCENE = torch.tensor(PHOTO[::2, ::2] / 255).cfloat()
_Y, _X = torch.meshgrid(*[torch.linspace(-1, 1, 32)] * 2, indexing="ij")
MAPS = torch.stack([(way * _Y + 1j * _X).exp() for way in (1, -1)] + [(_X + 1j * _Y).exp()]) / 2


def passes(post, name):
    return next(check.passed for check in post.checks if check.check == name)


def scan(radius, random, axis=0.0):
    discs = [(0, 0, radius, 0.04), (-4, 3, 3, 0.04), (4, -4, 2, -0.04)]
    return phantoms.sinogram(discs, ANGLES, 32, random, axis)


@pytest.mark.parametrize(("radius", "side"), [(12, 32), (12, 44), (22, 32), (22, 56)])
def test_a_sample_that_is_wider_than_the_detector_is_named_on_any_grid(radius, side, random):
    radon = linops.Radon(
        ANGLES, (side, side), bins=32, axis=torch.nn.Parameter(torch.zeros(()), False)
    )
    assert passes(restore(scan(radius, random), radon, draws=40), "field of view") == (radius < 16)


@pytest.mark.parametrize("axis", [0.0, -0.6])
def test_a_wrong_axis_in_a_matrix_is_named_with_its_side(axis, random):
    post = restore(scan(12, random, axis), MATRIX, draws=100)
    assert passes(post, "rotation axis") == (axis == 0)
    assert 2 * post.diagnostics["axis_offset"] == pytest.approx(axis, abs=0.2)
    assert ("first bin" in post.verdict) == (axis < 0)


@pytest.mark.parametrize("sigmas", [(0.02, 0.02, 0.02), (0.02, 0.03, 0.1)])
def test_each_coil_has_its_own_noise_if_they_differ(sigmas):
    y = (coils := linops.Fourier(coils=MAPS))(SCENE)
    post = restore(y + torch.tensor(sigmas)[:, None, None] * torch.randn_like(y), coils, draws=20)
    found = post.fitted["sigma"].value.tolist() if post.fitted else [post.sigma] * 3
    assert found == pytest.approx(sigmas, rel=0.12)
    assert bool(post.fitted) == (sigmas[0] != sigmas[2])


def test_wrong_coil_maps_are_named():
    y = linops.Fourier(coils=MAPS * (1 + 0.2 * torch.stack((_X, _Y, -_X * _Y))))(SCENE)
    post = restore(y + 0.02 * torch.randn_like(y), linops.Fourier(coils=MAPS), draws=40)
    assert "sensitivity maps" in post.verdict


def test_k_space_that_is_filled_with_zeros_is_masked():
    y = (coils := linops.Fourier(coils=MAPS))(SCENE)
    is_missing = (torch.fft.fftfreq(32) < -0.2)[:, None].expand(32, 32)
    y = (y + 0.02 * torch.randn_like(y)).masked_fill(is_missing, 0)
    found, told = restore(y, coils, draws=20), restore(y, coils, mask=is_missing, draws=20)
    torch.testing.assert_close(found.mean, told.mean)
    assert f"{3 * int(is_missing.sum())} values are exactly 0" in found.notes[0]
    assert not torch.equal(restore(y, coils, ignore="defects", draws=20).mean, told.mean)


def test_read_noise_that_was_clipped_at_zero_is_censored(random):
    scene, labels = phantoms.discs((48, 48), random, 15, 0)
    counts = phantoms.counts(phantoms.blurred(scene, PSF).clip(0), random, 2, 0, 3).round().clip(0)
    post = restore(counts.astype("u2"), PSF, regions=labels, draws=300)
    assert abs(post.mean[labels == 0].mean()) < 1
    assert post.regions["net"].sum() == pytest.approx(2 * scene.sum(), rel=0.12)
    assert passes(post, "residual")


@pytest.mark.parametrize("spread", [0.0, 0.3, 1.0])
def test_the_zeros_of_a_photon_counter_are_not_censored(spread, random):
    """Each photon's pulse may have its own size, as in a photomultiplier."""
    photons = random.poisson(0.7, (64, 64))
    pulses = random.gamma(photons / spread**2, spread**2) if spread else photons
    post = restore((20 * pulses).round(), "none", draws=2)
    assert not any("clipped" in note for note in post.notes)


@pytest.mark.parametrize("lines", ["rows", "columns", None])
def test_a_cameras_pattern_is_named_and_a_straight_edge_is_not(lines, random):
    offsets = {"rows": (64, 1), "columns": (1, 64)}
    pattern = random.normal(0, 2, offsets[lines]) if lines else 0
    post = restore(noisy(PHOTO + 80 * (np.arange(64) > 40), 2.0) + pattern, PSF, draws=20)
    assert passes(post, "fixed pattern") == (lines is None)
    assert lines is None or f"offsets of its {lines}" in post.verdict
    assert lines is None or 0.3 < post.diagnostics["pattern_size"] < 1


def test_a_smooth_misfit_is_no_pattern_even_with_every_second_row_missing():
    residual = torch.randn(12, 64, 64) + torch.linspace(-1, 1, 12).view(-1, 1, 1)
    residual[:, ::2] = torch.nan
    assert _pattern._stripes(residual)[1] < 2
    size, score = _pattern._stripes(residual + 0.5 * torch.randn(64, 1))
    assert size == pytest.approx(0.5, rel=0.4)
    assert score > 2
