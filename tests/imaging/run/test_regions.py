"""Net fluxes, centroids, and a verdict for each place."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from scripts import phantoms
from tests.helpers import rms
from tests.imaging.scenes import PSF, restore
from torchlmc import imaging
from torchlmc.cli import main
from torchlmc.imaging.report import summary


def field(random):
    """Discs on a slope, beside one that has no label."""
    discs, labels = phantoms.discs((96, 120), random, 200.0, 0.0)
    light = phantoms.blurred(discs + np.linspace(20, 90, 120), PSF)
    return phantoms.counts(light, random, 2, 100), 2 * discs, labels * (labels < 20)


def test_net_fluxes_and_centroids_leave_out_a_sloping_background(random):
    counts, discs, labels = field(random)
    table, numbers = restore(counts, PSF, regions=labels).regions, range(1, 20)
    scores = (table["net"].numpy() - ndimage.sum(discs, labels, numbers)) / table["net_std"].numpy()
    assert abs(rms(scores) - 1) < 3 / (2 * 19) ** 0.5
    places = ndimage.center_of_mass(discs, labels, numbers)
    np.testing.assert_allclose(np.stack((table["y"], table["x"]), 1), places, atol=0.25)


def test_net_std_counts_a_background_that_is_rough(random):
    discs, labels = phantoms.discs((144, 168), random, 200.0, 0.0)
    clouds = ndimage.gaussian_filter(random.normal(size=discs.shape), 6)
    light = phantoms.blurred(discs + 100 + 20 * clouds / clouds.std(), PSF)
    table = restore(phantoms.counts(light, random), PSF, regions=labels).regions
    errors = table["net"].numpy() - ndimage.sum(discs, labels, table["label"])
    assert rms(errors / table["std"].numpy()) > 3
    assert (np.abs(errors) < 1.645 * table["net_std"].numpy()).mean() > 0.9 - 3 * 0.3 / len(
        errors
    ) ** 0.5


def test_a_slope_that_is_carried_into_a_corner_is_in_the_error(random):
    distance = np.hypot(*np.indices((48, 48)))
    ground, source = 100 + 10 * (24 - distance).clip(0, 10), 50.0 * (distance < 8)
    counts = phantoms.counts(phantoms.blurred(ground + source, PSF), random)
    table = restore(counts, PSF, regions=distance < 13).regions
    assert 5 * table["std"] < abs(table["net"] - source.sum()) < 2 * table["net_std"]


def test_a_blemish_is_doubted_alone_and_fails_a_strict_run(random, tmp_path):
    counts, _, labels = field(random)
    row, column = np.round(ndimage.center_of_mass(labels == 7)).astype(int)
    counts[row - 2 : row + 2, column - 2 : column + 2] += 400 * (np.indices((4, 4)).sum(0) % 2)
    for name, image in (("in", counts), ("labels", labels)):
        tifffile.imwrite(tmp_path / f"{name}.tif", image.astype("u2"))
    flags = ["--psf", "gaussian:1.5", "--ignore", "defects", "--strict", "--regions"]
    paths = [str(tmp_path / name) for name in ("in.tif", "labels.tif", "out")]
    assert main(["restore", paths[0], *flags, paths[1], "--out", paths[2]]) == 3
    doubts = tifffile.imread(tmp_path / "out" / "doubts.tif")
    assert doubts[row, column]
    assert doubts.mean() < 0.05
    table = np.genfromtxt(
        tmp_path / "out" / "regions.csv", None, delimiter=",", names=True, encoding="utf-8-sig"
    )
    assert table["label"][table["trusted"] == 0].tolist() == [7]


def two_stars(random):
    """Of 6e5 and 2e4 photons, with a label round each."""
    scene, labels = np.full((40, 72), 100.0), np.zeros((40, 72), int)
    scene[20, 18], scene[20, 52] = 6e5, 2e4
    labels[12:29, 10:27], labels[12:29, 44:61] = 1, 2
    return random.poisson(ndimage.gaussian_filter(scene, 1.5)).astype("f4"), labels


@pytest.mark.parametrize("core", [4095, np.nan], ids=["saturated", "missing"])
def test_a_star_without_its_core_is_not_trusted(core, random):
    counts, labels = two_stars(random)
    counts[counts >= 4095] = core
    post = restore(counts, "gaussian:1.5", regions=labels)
    assert post.regions["trusted"].tolist() == [False, True]
    assert abs(post.regions["net"][1] - 2e4) < 4 * post.regions["net_std"][1]
    assert post.doubts[20, 18]
    assert post.doubts.sum() < 100
    assert "1 of 2 lie on doubted pixels and are not trusted: 1." in summary(post)


def test_scattered_dead_pixels_raise_no_doubt(random):
    counts, labels = two_stars(random)
    counts[20, 52] = counts[::7, ::5] = np.nan
    assert not restore(counts, "gaussian:1.5", regions=labels).doubts.any()


def test_a_dropped_frame_is_not_trusted(random):
    counts, labels = two_stars(random)
    image = imaging.Image(np.stack((counts, 0 * counts)), axes="TYX")
    table = restore(image, "gaussian:1.5", regions=labels).regions
    assert table["trusted"].tolist() == [True, True, False, False]


def test_a_centroid_lies_in_its_region_or_is_nan(random):
    labels = np.kron(np.arange(1, 17).reshape(4, 4), np.pad(np.ones((4, 4), int), 7))
    table = restore(random.poisson(100, labels.shape).astype("f4"), PSF, regions=labels).regions
    offsets = table["x"] - (8.5 + 18 * ((table["label"] - 1) % 4))
    assert offsets.isnan().sum() > 4
    assert not (offsets.abs() > 2).any()
