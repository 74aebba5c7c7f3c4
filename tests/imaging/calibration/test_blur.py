"""`restore` with no PSF, or with one that is only roughly right."""

import re

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, special

from scripts import phantoms
from tests import released
from tests.helpers import rms
from tests.imaging.scenes import noisy, ome_with_an_objective, psnr, restore
from torchlmc import imaging
from torchlmc.cli import main
from torchlmc.imaging.model.psf import fwhm, named_kernel
from torchlmc.imaging.model.psf.families import FAMILIES

CAMERA = phantoms.photograph("camera")[70:198, 170:298]
SMALL, BELL = CAMERA[30:94, 30:94], phantoms.bell(1.5, 1.5)
BLURS = {
    "Gaussian": phantoms.bell(1.2, 1.9),
    "disk": phantoms.binned(lambda r: 1.0 * (r < 3.3), 5),
    "motion": named_kernel("motion:9,30").numpy(),
}


@pytest.mark.parametrize("name", BLURS)
def test_the_family_and_the_size_of_a_blur_are_found(name):
    y = noisy(CAMERA, 1.0, BLURS[name])
    found, told = restore(y), restore(y, BLURS[name])
    faint_wings = r"|Moffat .* beta \d\d" if name == "Gaussian" else ""
    assert re.search(f"marginal likelihood: a ({name} of{faint_wings})", found.notes[0])
    assert psnr(found.mean, CAMERA) > psnr(told.mean, CAMERA) - 1
    assert phantoms.inside(found, CAMERA).mean() > phantoms.inside(told, CAMERA).mean() - 0.03
    assert found.trusted


def test_a_small_disk_is_found_from_weak_evidence():
    """A Gaussian in its place would be too wide, and gain half as much."""
    y = noisy(CAMERA, 2.0, disk := phantoms.binned(lambda r: 1.0 * (r < 2.7), 5))
    found, told = restore(y, draws=200), restore(y, disk, draws=200)
    assert "a disk of radius 2." in found.notes[0]
    assert psnr(found.mean, CAMERA) > psnr(told.mean, CAMERA) - 0.3


def test_defocused_print_is_not_taken_for_a_sharp_subject():
    page, disk = phantoms.photograph("page", 96), phantoms.binned(lambda r: 1.0 * (r < 2.8), 5)
    (psf,) = restore(noisy(page, 1.5, disk), draws=4).psfs
    assert psf["fwhm"] == pytest.approx(fwhm(disk), rel=0.05)


def airy(period, reach=14):
    """Of a lens that passes no finer period."""
    phase = np.pi * np.hypot(*(np.indices([2 * reach + 1] * 2) - reach)) / period + 1e-9
    return (kernel := (special.j1(phase) / phase) ** 2) / kernel.sum()


def test_airys_family_is_the_bessel_functions_pattern():
    kernel = FAMILIES["airy"].kernel(np.array([4.0, np.log(0.05)]))
    expected = airy(4.0, len(kernel) // 2)
    np.testing.assert_allclose(kernel, expected, atol=0.05 * expected.max())


def test_a_lenss_cut_off_is_found_in_bright_fibres(random):
    truth = 200 + 2e4 * (phantoms.tubes((96, 96), random) > 300)
    counts = random.poisson(phantoms.blurred(truth, airy(3.2))).astype(float)
    note = restore(counts, "airy", draws=4).notes[0]
    assert float(re.search(r"periods down to (\S+) pixels", note)[1]) == pytest.approx(3.2, rel=0.1)


@pytest.mark.parametrize("prior", ["learned", "tv"])
def test_the_model_does_not_depend_on_the_number_of_draws(prior):
    y = noisy(SMALL[:40, :40], 1.0, phantoms.bell(2, 2))
    few, more = (restore(y, "gaussian:1", prior=prior, draws=draws) for draws in (2, 300))
    assert any("too narrow" in note for note in few.notes)
    assert (few.notes, few.tau, few.sigma) == (more.notes, more.tau, more.sigma)


SHARP = phantoms.photograph("camera")[60:252, 160:352].reshape(64, 3, 64, 3).mean((1, 3))


def test_a_sharp_picture_is_only_denoised():
    post = restore(y := noisy(SHARP, 2.0, np.ones((1, 1))))
    assert rms(post.mean.numpy() - SHARP) < rms(y - SHARP)
    assert "only noise was removed" in post.notes[0]


def test_a_sharp_subject_bounds_the_blur_of_its_background():
    truth = phantoms.blurred(CAMERA, BLURS["disk"])
    share = (14 - np.hypot(*(np.indices((32, 32)) - 15.5))).clip(0, 1)
    truth[8:40, 90:122] += 0.4 * share * (SHARP[8:40, 12:44] - 100)
    post = restore(y := noisy(truth, 2.0, np.ones((1, 1))))
    assert rms(post.mean.numpy() - truth) < rms(y - truth)
    assert "sharpest part" in post.notes[0]


def test_a_found_psf_is_called_an_upper_bound_and_takes_a_stated_error():
    exact, loose = (restore(noisy(SMALL, 2.0, BELL), psf_error=e, draws=4) for e in (0, 0.3))
    assert "upper bound" in exact.notes[1]
    assert exact.psfs[0]["fwhm_std"] == 0
    assert loose.psfs[0]["fwhm_std"] == pytest.approx(0.3 * loose.psfs[0]["fwhm"], rel=0.15)


def test_none_only_denoises():
    y = noisy(SMALL, 6.0, np.ones((1, 1)))
    post = restore(y, "none", noise=imaging.Gaussian(6))
    assert rms(post.mean.numpy() - SMALL) < 0.85 * 6
    torch.testing.assert_close(post.blurred, post.mean, atol=1e-3, rtol=0)


def test_stars_between_pixels_give_the_width_and_the_wings(random):
    grid, light = np.moveaxis(np.indices((96, 96)), 0, -1), np.full((96, 96), 100.0)
    for place in np.ndindex(4, 4):
        squares = np.square(grid - 24 * np.add(place, 0.5) - random.uniform(-2, 2, 2)).sum(-1)
        light += 10 ** random.uniform(3, 4) * (1 + squares / 9) ** -3.0
    post = restore(random.poisson(light).astype(float), draws=20)
    (psf,), width = post.psfs, 2 * 3 * np.sqrt(2 ** (1 / 3) - 1)
    assert psf["source"] == "stars"
    assert psf["fwhm"] == pytest.approx(width, rel=0.06)
    radii = np.hypot(*(np.indices(psf["after"].shape) - len(psf["after"]) // 2))
    assert psf["after"].numpy()[radii > 4.5].sum() == pytest.approx(
        (1 + 4.5**2 / 9) ** -2, rel=0.25
    )


def test_each_channel_has_its_own_psf_and_its_frames_share_it():
    frames = [[noisy(SMALL + t, 1.0, phantoms.bell(w, w)) for w in (1, 2)] for t in range(2)]
    post = restore(np.array(frames), "gaussian", axes="TCYX", draws=20)
    assert [psf["fwhm"] / 2.355 for psf in post.psfs] == pytest.approx([1, 2], rel=0.2)


def test_a_file_with_optics_needs_no_psf(tmp_path):
    tifffile.imwrite(path := tmp_path / "lens.ome.tif", **ome_with_an_objective())
    out = tmp_path / "out"
    assert main(["restore", str(path), "--draws", "4", "--out", str(out)]) == 0
    (psf,) = imaging.Posterior.load(out / "posterior.npz").psfs
    assert psf["source"] == "optics"
    assert psf["fwhm"] * 0.1 == pytest.approx(0.61 * 0.52 / 1.4, rel=0.15)  # Rayleigh's, in um
    np.testing.assert_allclose(tifffile.imread(out / "psf-used.tif"), psf["after"], rtol=1e-6)


def test_a_two_photon_file_gets_no_widefield_psf(tmp_path):
    written = ome_with_an_objective()
    mode = 'AcquisitionMode="MultiPhotonMicroscopy" ExcitationWavelength="920" Emission'
    written["description"] = written["description"].replace("Emission", mode)
    tifffile.imwrite(path := tmp_path / "lens.ome.tif", **written)
    assert "kind two-photon" in " ".join(restore(path, draws=2).notes)


def test_the_psfs_error_in_the_error_bars_is_what_another_psf_would_change(random):
    truth, _ = phantoms.discs((48, 48), random, 3000.0, 100.0)
    labels, y = (truth > 200).astype(int), noisy(truth, 1.0, BELL)
    options = {"noise": imaging.Gaussian(1), "regions": labels, "draws": 600}
    exact, wider = (restore(y, phantoms.bell(w, w), psf_error=0, **options) for w in (1.4, 1.47))
    rough = restore(y, phantoms.bell(1.4, 1.4), psf_error=0.05, **options)
    change = float(wider.regions["flux"] - exact.regions["flux"])
    assert change > 5 * exact.regions["std"]
    assert float(rough.regions["std"]) == pytest.approx(change, rel=0.5)
    assert rough.std[labels > 0].mean() > 1.1 * exact.std[labels > 0].mean()
    assert exact.psfs[0]["fwhm_std"] == 0
    assert rough.psfs[0]["fwhm_std"] == pytest.approx(0.05 * 1.4 * 2.355, rel=0.25)


@pytest.mark.parametrize(("width", "is_named"), [(1.2, True), (2.0, False)])
def test_a_narrow_psf_is_named_and_a_right_one_is_not(width, is_named):
    post = restore(noisy(CAMERA, 2.0, phantoms.bell(2, 2)), f"gaussian:{width}", draws=300)
    assert any("too narrow" in note for note in post.notes) == is_named


def test_blurred_is_the_mean_through_the_psf_and_is_saved(tmp_path):
    post = restore(y := noisy(SMALL, 3.0, BELL), BELL)
    inner = np.s_[6:-6, 6:-6]
    again = ndimage.convolve(post.mean.numpy(), BELL)
    np.testing.assert_allclose(post.blurred.numpy()[inner], again[inner], atol=0.02)
    clean = phantoms.blurred(SMALL, BELL)
    assert rms(post.blurred.numpy() - clean) < 0.55 * rms(y - clean)
    post.save(tmp_path / "post.npz")
    assert torch.equal(imaging.Posterior.load(tmp_path / "post.npz").blurred, post.blurred)


def test_a_run_that_found_its_psf_continues_without_finding_it_again(tmp_path, monkeypatch):
    y, options = noisy(SMALL[:32, :32], 1.0, BELL), {"draws": 60, "checkpoint": tmp_path}
    expected = restore(y, draws=60)
    with released.interrupted_after(170):
        restore(y, **options)
    monkeypatch.setattr("torchlmc.imaging._preparation._preparation.plan_with_psfs", None)
    assert torch.equal(restore(y, **options).std, expected.std)


@pytest.mark.parametrize(
    ("name", "theta", "width"),
    [
        ("gaussian", [np.log(2), 0.5, -0.3], 2 * 2.355),
        ("moffat", [np.log(2), 0, 0, 0.4], 2 * 2.355),
        ("disk", [6, -2], 12),
    ],
)
def test_a_familys_width_is_the_closed_form(name, theta, width):
    assert fwhm(FAMILIES[name].kernel(np.array(theta))) == pytest.approx(width, rel=0.02)


def test_bad_requests_name_the_remedy():
    with pytest.raises(ValueError, match="too small to show its blur; give a PSF"):
        restore(noisy(SMALL[:20, :20]))
    with pytest.raises(ValueError, match=r"psf_error=5 .* try 0\.1"):
        restore(SMALL, BELL, psf_error=5)
