"""Microscopes' and cameras' own files: written by each format's library, or else by a stand-in."""

import json
import sys
import tracemalloc
from types import SimpleNamespace as Record
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile

from torchlmc import imaging
from torchlmc.cli import main

STACK = np.random.default_rng(0).poisson(50, (2, 5, 16, 20)).astype("u2")  # C, Z, Y, X
BOTTOM_UP = STACK[..., ::-1, :].copy()
VOXEL = {"Z": 0.5, "Y": 0.1, "X": 0.1}


def czi(path):
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for c, z in np.ndindex(STACK.shape[:2]):
            file.write(STACK[c, z, ..., None], (7, 3), {"C": c, "Z": z})
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=5e-7)


def deltavision(path):
    header = {"d": (0.1, 0.1, 0.5), "NumWaves": 2, "ImgSequence": 2, "wave": (520, 610, 0, 0, 0)}
    pytest.importorskip("mrc").imsave(str(path), BOTTOM_UP, metadata=header)


def mrc(path):
    with pytest.importorskip("mrcfile").new(path, BOTTOM_UP[0]) as file:
        file.voxel_size = 1000, 1000, 5000


def zarr(path, version=3, shape=STACK.shape):
    root = pytest.importorskip("zarr").open_group(path, mode="w", zarr_format=version)
    array = root.create_array("fine", shape=shape, dtype="u2", chunks=(1, 1, *shape[2:]))
    array[:2, :5, :16, :20] = STACK
    axes = [{"name": "c"}, *({"name": name, "unit": "nanometer"} for name in "zyx")]
    level = {"path": "fine", "coordinateTransformations": [{"scale": [1, 500, 100, 100]}]}
    entry = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    root.attrs.update({"ome": entry} if version == 3 else entry)


def dng(path):
    pytest.importorskip("rawpy")
    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (1, 0, 2, 1)), (50706, "B", 4, (1, 4, 0, 0))]
    tags += [(50714, "H", 1, 20), (50717, "H", 1, 4095)]
    tifffile.imwrite(
        path, np.tile(STACK[0, 0], (3, 3)), photometric="cfa", extratags=tags, metadata=None
    )


WRITERS = {"a.czi": czi, "a.dv": deltavision, "a.mrc": mrc, "a.zarr": zarr}
WRITERS["old.zarr"] = lambda path: zarr(path, 2)
HEADS = {"a.nd2": b"\xda\xce\xbe\x0a", "a.lif": b"\x70\0\0\0\xff\0\0\0\x2a"}


def ordered(image):
    values = np.asarray(image).transpose([image.axes.index(a) for a in "CZYX" if a in image.axes])
    return values.reshape(-1, *STACK.shape[1:])


@pytest.mark.parametrize("name", WRITERS)
def test_values_axes_and_voxels_reach_the_results(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    image = imaging.open_image(path)
    np.testing.assert_array_equal(ordered(image), STACK[: 1 if name == "a.mrc" else 2])
    flags = "--psf", "gaussian:1", "--draws", "4", "--no-progress", "--out", str(tmp_path / "out")
    assert main(["restore", str(path), *flags]) == 0
    mean = imaging.open_image(
        tmp_path / "out" / ("mean.ome.zarr" if "zarr" in name else "mean.tif")
    )
    assert (mean.axes, mean.shape) == (image.axes, image.shape)
    assert image.spacing == pytest.approx(VOXEL) == mean.spacing
    assert np.mean(mean) == pytest.approx(50, abs=2)


def test_camera_raw_is_the_mosaic_less_its_black(tmp_path):
    dng(path := tmp_path / "a.dng")
    image = imaging.open_image(path)
    np.testing.assert_array_equal(image, np.tile(STACK[0, 0], (3, 3)) - 20.0)
    assert (image.header["BAYERPAT"], image.header["SATURATE"]) == ("GRBG", 4075)


class Opened(Record):
    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


def test_an_nd2_file_gives_its_positions_and_its_psf(tmp_path, monkeypatch):
    scope = Record(
        objectiveNumericalAperture=0.95,
        immersionRefractiveIndex=1.0,
        modalityFlags=["laserScanConfocal"],
    )
    light, volume = (
        Record(name="GFP", emissionLambdaNm=525, excitationLambdaNm=488),
        Record(axesCalibrated=[True] * 3),
    )
    file = Opened(
        sizes={"Z": 5, "P": 3, "C": 2, "Y": 16, "X": 20}, voxel_size=lambda: (0.1, 0.1, 0.5)
    )
    file.metadata = Record(channels=[Record(microscope=scope, channel=light, volume=volume)] * 2)
    file.read_frame = lambda number: STACK[:, number // 3] + 1000 * (number % 3)
    monkeypatch.setitem(sys.modules, "nd2", Record(ND2File=lambda _: file))
    (path := tmp_path / "a.nd2").write_bytes(HEADS["a.nd2"])
    np.testing.assert_array_equal(ordered(image := imaging.open_image(path, 2)), STACK + 2000)
    assert image.metadata.channels == ["GFP"] * 2
    psf = imaging.microscope_psf(image, shape=(3, 5, 5))
    assert (psf.header["kind"], psf.header["wavelength"], psf.spacing) == (
        "confocal",
        [525] * 2,
        VOXEL,
    )


def test_a_lif_files_sweep_counts_as_channels(tmp_path, monkeypatch):
    xml = ElementTree.fromstring('<a><ATLConfocalSetting NumericalAperture="1.3"/></a>')
    series = Record(
        dims=("\u03bb", *"ZYX"),
        shape=STACK.shape,
        name="a",
        xml_element=xml,
        asarray=lambda out: STACK,
    )
    series.coords = {axis: np.arange(2) * size / 1e6 for axis, size in VOXEL.items()}
    monkeypatch.setitem(sys.modules, "liffile", Record(LifFile=lambda _: Opened(images=[series])))
    (path := tmp_path / "a.lif").write_bytes(HEADS["a.lif"])
    np.testing.assert_array_equal(ordered(image := imaging.open_image(path)), STACK)
    assert image.spacing == pytest.approx(VOXEL)
    assert image.metadata.optics == {"aperture": 1.3, "kind": "confocal"}


MODULES = {"a.czi": "pylibCZIrw.czi", "a.dv": "mrc", "a.mrc": "mrcfile", "a.zarr": "zarr"}
MODULES |= {"a.dng": "rawpy", "a.nd2": "nd2", "a.lif": "liffile"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODULES)
def test_a_file_cut_short_and_a_missing_extra_name_their_remedies(name, tmp_path, monkeypatch):
    pytest.importorskip(MODULES[name])
    (WRITERS | {"a.dng": dng}).get(name, lambda path: path.write_bytes(HEADS[name] * 40))(
        path := tmp_path / name
    )
    cut = path / "fine" / "c" / "0" / "0" / "0" / "0" if path.is_dir() else path
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size // 2])
    with pytest.raises(ValueError, match=f"cannot read .*{name}.*cut short"):
        np.asarray(imaging.open_image(path))
    monkeypatch.setitem(sys.modules, MODULES[name], None)
    with pytest.raises(ImportError, match=r"pip install 'torchlmc\[(microscopy|raw)\]'"):
        imaging.open_image(path)


def test_a_part_of_four_gigabytes_is_read_alone(tmp_path):
    zarr(path := tmp_path / "large.zarr", shape=(2, 1024, 1024, 1024))
    tracemalloc.start()
    part = imaging.open_image(path).read((slice(1, 2), slice(3, 4), slice(16), slice(20)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    np.testing.assert_array_equal(part[0, 0], STACK[1, 3])


def imagej(path, values, lines):
    description = f"ImageJ=1.54f\nimages={len(values)}\n{lines}\n"
    tifffile.imwrite(path, values, description=description, resolution=(10, 10), metadata=None)
    return imaging.open_image(path)


def test_imagejs_calibration_escapes_and_unsaid_spacing_are_read(tmp_path):
    image = imagej(tmp_path / "a.tif", STACK[0], "slices=5\nunit=\\u03BCm\ncf=0\nc0=-50\nc1=0.5")
    assert (image.spacing, image.unit) == ({"Z": 1, "Y": 0.1, "X": 0.1}, "\u03bcm")
    np.testing.assert_array_equal(image, STACK[0] / 2 - 50)


def test_planes_in_another_order_keep_their_channels_in_the_result(tmp_path):
    planes = (STACK + np.uint16([0, 1000])[:, None, None, None]).reshape(10, 16, 20)
    image = imagej(tmp_path / "a.tif", planes, "channels=2\nslices=5\nhyperstack=true\norder=zct")
    imaging.write_results(
        imaging.restore(image, "gaussian:1", draws=4, progress=False), tmp_path / "out"
    )
    levels = ordered(imaging.open_image(tmp_path / "out" / "mean.tif")).mean((2, 3))
    np.testing.assert_allclose(levels, [[50] * 5, [1050] * 5], atol=5)
    assert "mean.tif" in json.loads((tmp_path / "out" / "settings.json").read_text())["files"]


@pytest.mark.parametrize(
    "title", ["PSF of the 60x lens; 2 by 2", "X0,X1", "Measured PSF\n\nleft,right"]
)
def test_a_psf_table_may_have_headings(title, tmp_path):
    (path := tmp_path / "psf.csv").write_text(f"{title}\n1,2\n3,4\n")
    assert imaging.read_psf(path).tolist() == [[1, 2], [3, 4]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("peak", ["1,200", "1.200"])
def test_a_mark_that_may_part_thousands_is_a_decimal_with_a_warning(peak, tmp_path):
    (path := tmp_path / "psf.txt").write_text(f"7\t60\n40\t{peak}\n")
    with pytest.warns(UserWarning, match=f"line 2 .* has {peak}, which may be thousands"):
        assert imaging.read_psf(path).tolist() == [[7, 60], [40, 1.2]]
    path.write_text(f"0{peak[1:]}\t2\n3\t{peak}\n")
    assert imaging.read_psf(path).tolist() == [[0.2, 2], [3, 1.2]]
    half = "0,5" if "." in peak else "0.5"
    path.write_text(f"{half};{half}\n{half};{peak}\n")
    with pytest.warns(UserWarning, match=f"line 2 .* has {peak}, which may be thousands"):
        assert imaging.read_psf(path).tolist() == [[0.5, 0.5], [0.5, 1.2]]


@pytest.mark.parametrize("between", ["\t", ";", " ", '","'])
@pytest.mark.parametrize(
    ("half", "peak"),
    [
        ("0.5", "1,234,567.5"),
        ("0,5", "1.234.567,5"),
        ("0,5", "1\xa0234\xa0567,5"),
        ("0,5", "1\u202f234\u202f567,5"),
        ("0.5", "1'234'567.5"),
    ],
)
def test_a_mark_that_can_only_part_thousands_is_read(half, peak, between, tmp_path):
    end = '"' * ('"' in between)
    rows = [end + between.join(row) + end for row in [(peak, half), ("7", peak)]]
    (path := tmp_path / "psf.txt").write_text("\n".join(rows), encoding="utf-8")
    assert imaging.read_psf(path).tolist() == [[1234567.5, 0.5], [7, 1234567.5]]


def test_a_comma_between_cells_is_not_taken_for_thousands(tmp_path):
    (path := tmp_path / "psf.csv").write_text("1,234.5\n2,345.5\n")
    assert imaging.read_psf(path).tolist() == [[1, 234.5], [2, 345.5]]
