"""The table's units and digits, the composite, the summary and the page's size."""

import csv
import dataclasses

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from torchlmc import imaging
from torchlmc.cli import main
from torchlmc.imaging.report import _table, _viewer, _words

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 60.0}
SKY |= {"CRPIX1": 21.0, "CRPIX2": 11.0, "CDELT1": -0.5 / 3600, "CDELT2": 0.5 / 3600}


def spot(shape, centre, width):
    squares = ((np.indices(shape).T - centre) ** 2).sum(-1).T
    return (light := np.exp(-squares / (2 * width**2))) / light.sum()


def star(random, kernel):
    """At row 18 and column 25, with its label."""
    scene, labels = np.full((40, 48), 50.0), np.zeros((40, 48), int)
    scene[18, 25] += 3e4
    labels[11:26, 18:33] = 1
    return random.poisson(ndimage.convolve(scene, kernel)).astype("f4"), labels


@pytest.mark.parametrize(("size", "centre"), [(15, (7, 7)), (15, (6.4, 8.3))])
def test_sky_coordinates_hold_under_a_psf_that_is_centred(size, centre, random, tmp_path):
    fits, wcs = (pytest.importorskip(f"astropy.{name}") for name in ("io.fits", "wcs"))
    counts, labels = star(random, kernel := spot((size, size), centre, 1.5))
    fits.writeto(tmp_path / "in.fits", counts, fits.Header(SKY))
    post = imaging.restore(tmp_path / "in.fits", kernel, regions=labels, draws=100, progress=False)
    # 8 pixels north and 5 west of the reference, where a degree of RA is half as long.
    expected, table = (150 - 5 / 3600, 60 + 4 / 3600), post.regions
    assert (float(table["ra"]), float(table["dec"])) == pytest.approx(expected, abs=0.06 / 3600)
    assert float(table["area_arcsec2"]) == pytest.approx(15**2 / 4)
    imaging.write_results(post, tmp_path / "out")
    world = wcs.WCS(fits.getheader(tmp_path / "out/mean.fits"))
    found = world.pixel_to_world_values(float(table["x"]), float(table["y"]))
    assert np.array(found) == pytest.approx(expected, abs=0.06 / 3600)
    assert any("WCS" in note for note in post.notes) == (centre != (7, 7))


@pytest.mark.parametrize("matrix", ["CD", "PC"])
@pytest.mark.parametrize("kinds", [("RA---TAN", "DEC--TAN"), ("DEC--TAN", "RA---TAN")])
def test_a_skewed_wcs_is_read_in_any_of_its_spellings(matrix, kinds, random, tmp_path):
    fits, wcs = (pytest.importorskip(f"astropy.{name}") for name in ("io.fits", "wcs"))
    counts, labels = star(random, kernel := spot((15, 15), 7, 1.5))
    header = fits.Header({"CTYPE1": kinds[0], "CTYPE2": kinds[1], "CRVAL1": 40.0, "CRVAL2": 20.0})
    for place, arcseconds in {"1_1": -0.5, "1_2": 0.25, "2_1": 0.0, "2_2": 0.4}.items():
        header[matrix + place] = arcseconds / 3600
    fits.writeto(tmp_path / "in.fits", counts, header)
    post = imaging.restore(tmp_path / "in.fits", kernel, regions=labels, draws=100, progress=False)
    found = [float(post.regions[kind[:3].strip("-").lower()]) for kind in kinds]
    assert found == pytest.approx(wcs.WCS(header).all_pix2world([[25, 18]], 0)[0], abs=0.06 / 3600)
    assert float(post.regions["area_arcsec2"]) == pytest.approx(15**2 * 0.5 * 0.4)


@pytest.mark.parametrize("seed", [2, 4])
def test_the_noise_on_a_star_is_not_held_against_the_skys(seed):
    stars = {(16.3, 18.6): 1e4, (44.2, 50.4): 3e4, (46, 17): 1e5}
    light = 200 + sum(flux * spot((64, 72), at, 1.5) for at, flux in stars.items())
    post = imaging.restore(np.random.default_rng(seed).poisson(light).astype("u2"), progress=False)
    assert post.trusted, post.verdict


def test_a_psf_in_the_middle_of_an_even_side_moves_no_wcs(random):
    image = imaging.Image(star(random, spot((15, 15), 7, 1.5))[0], header=SKY)
    post = imaging.restore(image, spot((16, 16), 7.5, 1.5), draws=4, progress=False)
    assert not post.metadata["shift"]


@pytest.mark.parametrize(("unit", "size", "microns"), [("nm", 65, 0.065), ("cm", 2.54 / 72, None)])
def test_the_table_has_micrometres_if_the_file_knows_them(unit, size, microns, random, tmp_path):
    counts, labels = star(random, kernel := spot((15, 15), 7, 1.5))
    image = imaging.Image(counts, "YX", {"Y": size, "X": size}, unit)
    post = imaging.restore(image, kernel, regions=labels, draws=100, progress=False)
    imaging.write_results(post, tmp_path)
    (row,) = csv.DictReader((tmp_path / "regions.csv").read_text().splitlines())
    assert len(row["net_std"].replace(".", "").strip("0")) <= 3
    assert abs(float(row["net"]) - post.regions["net"]) <= post.regions["net_std"] / 200
    assert ("x_um" in row) == bool(microns)
    if microns:
        assert float(row["x_um"]) == pytest.approx(25 * microns, abs=0.1 * microns)
        assert float(row["area_um2"]) == pytest.approx((15 * microns) ** 2)
    np.testing.assert_array_equal(imaging.Posterior.load(tmp_path / "posterior.npz").labels, labels)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (12345.678, 234.0, "12350"),
        (12345.678, 0.234, "12345.68"),
        (-0.001, 2.0, "0.0"),
        (1.23456e-17, 4e-20, "1.2346e-17"),
        (1.5, 0.0, "1.5"),
        (float("nan"), float("nan"), "nan"),
    ],
)
def test_a_number_ends_at_the_second_digit_of_its_error(value, error, text):
    assert _table._rounded(value, error, 2) == text


@pytest.mark.parametrize("axes", [None, "CYX"])
def test_each_band_of_a_cube_takes_its_plane_of_a_cube_of_psfs(axes, random, tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    widths = np.linspace(1, 2, 5)
    kernels = np.array([spot((15, 15), 7, width) for width in widths])
    bands = np.array([star(random, kernel)[0] for kernel in kernels])
    fits.writeto(tmp_path / "in.fits", bands, fits.Header(SKY))
    fits.writeto(tmp_path / "psfs.fits", kernels)
    paths = tmp_path / "in.fits", tmp_path / "psfs.fits"
    post = imaging.restore(*paths, axes=axes, draws=4, progress=False)
    np.testing.assert_allclose([psf["fwhm"] for psf in post.psfs], 2.355 * widths, rtol=0.05)


def test_the_preview_is_a_composite_of_the_channels(random, tmp_path):
    scene = np.full((2, 24, 24), 20.0)
    scene[0, :12] += 500
    scene[1, :, :12] += 9000
    image = imaging.Image(random.poisson(scene), "CYX")
    imaging.write_results(imaging.restore(image, "none", draws=20, progress=False), tmp_path)
    corners = np.asarray(Image.open(tmp_path / "mean.png"))[4::15, 4::15] > 127
    assert corners.tolist() == [[[1, 1, 1], [1, 0, 1]], [[0, 1, 0], [0, 0, 0]]]


def test_the_terminal_gives_the_verdict_first_and_a_note_once(random, tmp_path, capsys):
    frames = random.poisson(50, (12, 24, 24)).astype("f4")
    for number, frame in enumerate(frames):
        frame[0, : number + 1] = np.nan
    np.save(tmp_path / "in.npy", frames)
    flags = [
        "--psf",
        "gaussian:1",
        "--axes",
        "TYX",
        "--draws",
        "20",
        "--out",
        str(tmp_path / "out"),
    ]
    assert main(["restore", str(tmp_path / "in.npy"), *flags]) == 0
    said = capsys.readouterr().out
    assert said.startswith(("Trusted", "Not trusted"))
    assert (said.count("masked or NaN"), said.count("\n") < 12) == (1, True)


def test_notes_that_differ_in_their_words_all_stay():
    notes = ["In time 0: It was dim.", "In time 1: It was dim.", "In time 1: It was hot.", "Mind."]
    assert _words.said_once(notes) == ["In time 0 and time 1: It was dim.", *notes[2:]]
    widths = [f"In time {t}, channel {c}: It is {t + c}.5 wide." for c in (0, 1) for t in (0, 1)]
    assert [note[:32] for note in _words.said_once(widths)] == [widths[0][:32], widths[2][:32]]


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((900, 24, 24), "TYX"),
        ((3, 9000), "YX"),
        ((12, 9, 8, 20, 20), "TZCYX"),
        ((700, 700, 3), "YXS"),
    ],
)
def test_the_viewer_keeps_to_its_budget_on_any_input(shape, axes):
    post = imaging.restore(torch.randn(16, 16), "none", draws=4, progress=False)
    noise = torch.randn(shape).mul(9).sinh()
    arrays = {"mean": noise, "observation": noise, "std": noise.abs(), "doubts": noise > 0}
    arrays |= {
        "labels": torch.randint(2**62, shape),
        "draws": torch.randn(7, *shape),
        "block_std": {},
    }
    large = dataclasses.replace(post, **arrays, settings=post.settings | {"axes": axes})
    assert 2e4 < len(_viewer.viewer(large, 1e6).encode()) <= 1e6
