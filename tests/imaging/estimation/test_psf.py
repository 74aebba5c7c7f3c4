"""Preparing a measured PSF, and computing one."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage, special

from scripts import phantoms
from tests.imaging.scenes import ome_with_an_objective, restore
from torchlmc import imaging

FLAT, DEEP = phantoms.bell(1.6, 1.6), phantoms.bell(2.0, 1.3, 1.3)
OIL = {"aperture": 1.4, "wavelength": 520, "immersion_index": 1.518}


def prepared(psf, spacing=None, **options):
    """The kernel that `restore` goes on to use, and what it says that it changed."""
    dims = len(psf.shape)
    values = np.random.default_rng(0).normal(size=(10, 24, 24)[-dims:])
    image = imaging.Image(values, "ZYX"[-dims:], spacing, "um")
    (found,) = restore(image, psf, draws=2, **options).psfs
    return found["after"].numpy(), " ".join(found["changes"])


def misplaced(kernel, truth):
    """The share of the light that lies elsewhere than in the truth."""
    shape = np.maximum(kernel.shape, truth.shape) | 1

    def centred(k):
        before = shape // 2 - np.array(k.shape) // 2
        return np.pad(k / k.sum(), list(zip(before, shape - k.shape - before, strict=True)))

    return np.abs(centred(kernel) - centred(truth)).sum() / 2


FLAWS = {
    "bead": lambda k: phantoms.bead(k, np.random.default_rng(1), 1e6),
    "off centre": lambda k: np.pad(k, [(7, 1)] + [(2, 4)] * (k.ndim - 1)),
    "FFT order": lambda k: np.fft.ifftshift(np.pad(k, 4)),
    "even": lambda k: ndimage.shift(np.pad(k, (3, 2)), -0.5, order=5).clip(0),
}


@pytest.mark.parametrize("truth", [FLAT, DEEP], ids=["2-D", "3-D"])
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_measured_psf_is_mended_and_the_change_is_listed(flaw, truth):
    kernel, changes = prepared(FLAWS[flaw](truth))
    assert misplaced(kernel, truth) < 0.03
    assert changes


def test_a_background_that_drifts_from_plane_to_plane_is_removed():
    bead = FLAWS["bead"](DEEP)
    assert misplaced(prepared(bead + 3 * np.arange(len(bead))[:, None, None])[0], DEEP) < 0.03


def test_a_background_that_alternates_between_planes_is_removed():
    bead = FLAWS["bead"](DEEP)
    assert (
        misplaced(prepared(bead + 300 * (np.arange(len(bead)) % 2)[:, None, None])[0], DEEP) < 0.03
    )


def test_a_bead_that_fills_its_crop_loses_its_background(random):
    crop = DEEP[tuple(slice(n // 2 - 3, n // 2 + 4) for n in DEEP.shape)]
    assert misplaced(prepared(random.poisson(2000 * crop / crop.max() + 200))[0], crop) < 0.05


def test_an_aberrated_psf_is_moved_to_its_focus():
    lens = OIL | {"aperture": 1.3, "sample_index": 1.33, "depth": 4, "kind": "confocal"}
    psf = imaging.microscope_psf(**lens, voxel=(0.25, 0.1, 0.1), shape=(25, 15, 15)).values.numpy()
    kernel, changes = prepared(psf[:17])
    assert kernel.max((1, 2)).argmax() == len(kernel) // 2
    assert "off centre" in changes


def test_a_psf_of_another_voxel_size_is_resampled_or_refused():
    fine = imaging.Image(phantoms.bell(4, 2.6, 2.6), "ZYX", {"Z": 150, "Y": 50, "X": 50}, "nm")
    assert misplaced(prepared(fine, {"Z": 0.3, "Y": 0.1, "X": 0.1})[0], DEEP) < 0.03
    with pytest.raises(ValueError, match="pixel size"):
        prepared(fine, {"Z": 0.3, "Y": 0.1, "X": 0.1}, prepare_psf=False)


STREAK = np.pad(np.eye(5)[::-1] * np.arange(1.0, 6), (4, 0))


@pytest.mark.parametrize("kernel", [FLAT, np.ones((5, 5)), STREAK, phantoms.cone()])
def test_a_clean_or_lopsided_kernel_is_left_alone(kernel):
    assert misplaced(prepared(kernel, psf_error=0)[0], kernel) < 1e-3


def test_the_haze_that_fills_a_computed_psfs_outer_planes_is_no_pedestal():
    psf = imaging.microscope_psf(**OIL, voxel=(0.4, 0.25, 0.25), shape=(31, 15, 15)).values.numpy()
    assert misplaced(prepared(psf, psf_error=0)[0], psf) < 1e-3


def test_a_low_aperture_gives_the_airy_pattern_and_the_known_depth():
    lens = {"aperture": 0.2, "wavelength": 500, "immersion_index": 1.0}
    psf = imaging.microscope_psf(**lens, voxel=(1.0, 0.05, 0.05), shape=(61, 121, 121)).values
    phase = 2 * np.pi * 0.2 / 0.5 * 0.05 * np.arange(1, 61)
    airy = (2 * special.j1(phase) / phase) ** 2
    np.testing.assert_allclose(psf[30, 60, 61:] / psf.max(), airy, atol=0.01)
    axial = np.sinc(np.arange(-30, 31) * (1 - np.sqrt(1 - 0.2**2)) / 0.5) ** 2
    np.testing.assert_allclose(psf[:, 60, 60] / psf.max(), axial, atol=0.01)


def half_width(line):
    return float((ndimage.zoom(line.numpy(), 20, order=3) >= float(line.max()) / 2).sum()) / 20


def test_an_oil_objective_has_its_known_widths_and_a_pinhole_narrows_them():
    grid = {"voxel": (0.05, 0.02, 0.02), "shape": (41, 41, 41)}
    wide = imaging.microscope_psf(**OIL, **grid).values
    depth = 0.88 * 0.52 / (1.518 - np.sqrt(1.518**2 - 1.4**2))
    assert 0.05 * half_width(wide[:, 20, 20]) == pytest.approx(depth, rel=0.1)
    assert 1 < 0.02 * half_width(wide[20, 20]) / (0.51 * 0.52 / 1.4) < 1.2  # polarisation widens it
    closed = {"kind": "confocal", "excitation": 520, "pinhole": 0.05}
    sharp = imaging.microscope_psf(**OIL, **grid, **closed).values
    np.testing.assert_allclose(sharp / sharp.max(), (wide / wide.max()) ** 2, atol=0.02)


def test_the_objective_is_read_from_the_image(tmp_path):
    tifffile.imwrite(path := tmp_path / "in.tif", **ome_with_an_objective())
    expected = imaging.microscope_psf(**OIL, voxel=(0.25, 0.1, 0.1))
    np.testing.assert_allclose(imaging.microscope_psf(path).values, expected.values, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wavelength": 0.52}, "nanometres"),
        ({"immersion_index": 1.33}, "below immersion_index"),
        ({"aperture": None}, "--aperture"),
        ({"pinhole": 1}, "confocal"),
    ],
)
def test_impossible_optics_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        imaging.microscope_psf(**OIL | change, voxel=(0.1, 0.1))


def test_beads_are_found_and_averaged():
    random, scene = np.random.default_rng(0), np.zeros((32, 96, 96))
    for y, x in [(20, 20), (22, 70), (70, 24), (48, 48), (72, 70), (72, 76), (2, 48)]:
        scene[random.integers(14, 18), y, x] = random.uniform(1e5, 2e5)
    light = ndimage.shift(phantoms.blurred(scene, DEEP), 0.3, order=5).clip(0)
    psf = imaging.bead_psf(phantoms.counts(light + 5, random, 2.0, 100, 1.5))
    assert misplaced(psf.values.numpy(), DEEP) < 0.04
    assert "4 of 7 beads" in psf.header["beads"]
