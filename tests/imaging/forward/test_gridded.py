"""A PSF that varies across the frame."""

import re

import numpy as np
import pytest
import tifffile
import torch
from scipy import interpolate

from scripts import phantoms
from tests import released
from tests.helpers import rms
from tests.imaging.scenes import PHOTO, restore
from torchlmc import imaging, linops
from torchlmc.cli import main
from torchlmc.imaging.forward import Convolution, GriddedBlur
from torchlmc.imaging.model.psf import fwhm


def sigmas(y, x):
    return 1.4 + 0.5 * x + 0.15 * y


KERNELS = [phantoms.bell(*[sigmas(y, x)] * 2) for y in (-1, 1) for x in (-1, 0, 1)]


def test_each_point_spreads_by_the_bilinear_mean_of_its_kernels(random, device):
    grid = random.random((2, 3, 5, 5))
    blurs = [Convolution(torch.tensor(kernel)) for kernel in grid.reshape(-1, 5, 5)]
    operator = GriddedBlur.of(blurs, (2, 3), (21, 41)).on((slice(4, 16), slice(10, 41)))
    between = interpolate.RegularGridInterpolator(([0, 20], [0, 20, 40]), grid)
    for y, x in (7, 13), (12, 33):
        point = torch.zeros(1, 16, 35, dtype=torch.float64, device=device)
        point[0, y - 2, x - 8] = 1
        image = operator(point)[0, y - 6 : y - 1, x - 12 : x - 7]
        np.testing.assert_allclose(image.cpu(), between((y, x)), atol=1e-6)
    linops.check(operator, (16, 35))


def test_a_given_grid_beats_one_psf_in_tiles_too_and_is_saved(random, tmp_path):
    scene = phantoms.photograph("camera")[100:140, 170:298]
    y = random.normal(phantoms.varying_blur(scene, sigmas), 1.0)
    one, whole = restore(y, KERNELS[1], draws=150), restore(y, KERNELS, psf_grid=(2, 3), draws=150)
    tiled = restore(y, KERNELS, psf_grid=(2, 3), draws=150, memory=1.5e-3)
    assert tiled.settings["tiles"] > 1
    assert rms(tiled.mean - scene) < 1.05 * rms(whole.mean - scene) < 0.85 * rms(one.mean - scene)
    imaging.write_results(whole, tmp_path)
    grid = imaging.Posterior.load(tmp_path / "posterior.npz").psfs[0]["grid"]
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "psf-grid.tif"), grid.flatten(0, 1), atol=1e-7
    )
    assert fwhm(grid[1, 2].numpy()) == pytest.approx(fwhm(KERNELS[-1]), rel=0.01)
    page, widths = (tmp_path / "report.html").read_text("utf-8"), [*map(fwhm, KERNELS)]
    assert "2 by 3 places" in page
    stated = re.search(r"FWHM ([\d.]+) to ([\d.]+)", page).groups()
    assert [*map(float, stated)] == pytest.approx([min(widths), max(widths)], rel=0.01)


def test_stars_that_widen_towards_the_corners_keep_their_fluxes(random, tmp_path):
    light, labels, fluxes = phantoms.varying_stars(96, random, lambda y, x: 3 + y**2 + x**2, 19)
    y, options = random.poisson(light), {"regions": labels, "draws": 400, "checkpoint": tmp_path}
    with released.interrupted_after(20):
        restore(y, **options)
    post = restore(y, **options)
    assert rms(post.regions["net"] / fluxes - 1) < 0.03
    assert fwhm(post.psfs[0]["grid"][3, 0].numpy()) == pytest.approx(4, rel=0.08)


def test_a_uniform_field_gets_a_grid_only_on_request(random):
    y = random.poisson(phantoms.varying_stars(96, random, lambda y, x: 3, 19)[0])
    assert "grid" not in restore(y, draws=2).psfs[0]
    grid = restore(y, psf_grid=(1, 2), draws=2).psfs[0]["grid"]
    assert [fwhm(kernel.numpy()) for kernel in grid[0]] == pytest.approx([3, 3], rel=0.05)


def test_the_patches_of_a_photograph_show_a_trend(random):
    y = random.normal(phantoms.varying_blur(phantoms.photograph("coins", 128), sigmas), 1.0)
    left, right = restore(y, psf_grid=(1, 2), draws=2).psfs[0]["grid"][0].numpy()
    assert [fwhm(left) / 2.355, fwhm(right) / 2.355] == pytest.approx([0.9, 1.9], abs=0.3)


@pytest.mark.parametrize(
    ("psf", "options", "words"),
    [
        (KERNELS[:5], {"psf_grid": (2, 3)}, "takes 6 different kernels .* there are 5"),
        (["gaussian:1,1,1"] * 4, {"psf_grid": (2, 2)}, "two axes.* there are 0 such"),
        ("disk", {"psf_grid": (2, 2)}, "one of gaussian"),
        (None, {"psf_grid": 3}, "must be .rows, columns"),
        (None, {"psf_grid": (0, 2)}, "psf_grid"),
        (None, {"psf_grid": (2, 2), "boundary": "zero"}, "needs boundary='valid'"),
    ],
)
def test_a_grid_that_cannot_be_is_refused(psf, options, words):
    with pytest.raises(ValueError, match=words):
        restore(PHOTO, psf, **options)


def test_the_command_takes_a_psf_for_each_place(tmp_path):
    np.save(path := tmp_path / "y.npy", phantoms.varying_blur(PHOTO, sigmas).round())
    flags = "--psf-grid 1,2 --psf gaussian:0.9 --psf gaussian:1.9 --draws 2 --no-progress --out"
    assert main(["restore", str(path), *flags.split(), str(tmp_path / "out")]) == 0
    assert tifffile.imread(tmp_path / "out" / "psf-grid.tif").shape[0] == 2
