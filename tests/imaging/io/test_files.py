import gzip
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from torchlmc.imaging import read_image, read_psf

ADAM7 = [
    (0, 0, 8, 8),
    (0, 4, 8, 8),
    (4, 0, 8, 4),
    (0, 2, 4, 4),
    (2, 0, 4, 2),
    (0, 1, 2, 2),
    (1, 0, 2, 1),
]


def pixels(shape, top=256, dtype=np.uint8):
    return np.random.default_rng(0).integers(0, top, shape).astype(dtype)


def png(values, bits, colour_type, interlaced=False, palette=None, size=None):
    """A PNG file of (H, W, samples), written from the specification."""

    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    passes = [values[y::dy, x::dx] for y, x, dy, dx in ADAM7] if interlaced else [values]
    shifts = np.arange(bits - 1, -1, -1)
    rows = [np.packbits(row.reshape(-1, 1) >> shifts & 1).tobytes() for p in passes for row in p]
    height, width = size or values.shape[:2]
    header = struct.pack(">IIBBBBB", width, height, bits, colour_type, 0, 0, interlaced)
    colours = b"" if palette is None else chunk(b"PLTE", palette.tobytes())
    content = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + colours + content + chunk(b"IEND", b"")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "misleading.gif"


@pytest.mark.filterwarnings("ignore:the image's transparency")
@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize(
    ("colour_type", "bits"),
    [
        (0, 1),
        (0, 2),
        (0, 4),
        (3, 1),
        (3, 4),
        (3, 8),
        *((c, b) for c in (0, 2, 4, 6) for b in (8, 16)),
    ],
)
def test_every_kind_of_png_keeps_its_values(colour_type, bits, interlaced, path):
    values = pixels((9, 11, {2: 3, 4: 2, 6: 4}.get(colour_type, 1)), 2**bits, int)
    palette = pixels((2**bits, 3)) if colour_type == 3 else None
    path.write_bytes(png(values, bits, colour_type, interlaced, palette))
    values = palette[values[..., 0]] if colour_type == 3 else values
    expected = values[..., :-1] if colour_type in (4, 6) else values
    np.testing.assert_array_equal(read_image(path), expected.transpose(2, 0, 1))


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [
        {"byteorder": ">"},
        {"compression": "lzw"},
        {"compression": "deflate", "planarconfig": "separate"},
        {"bigtiff": True, "tile": (16, 16)},
    ],
    ids=str,
)
def test_every_kind_of_tiff_keeps_its_values(dtype, options, path):
    values = pixels((3, 9, 11), 2**30 if dtype in ("i4", "f8") else 2000, dtype)
    stored = values if "planarconfig" in options else values.transpose(1, 2, 0)
    tifffile.imwrite(path, stored, photometric="rgb", **options)
    np.testing.assert_array_equal(read_image(path).double(), values)


def test_tiffs_with_a_palette_white_zero_or_named_channels(path):
    Image.fromarray(pixels((9, 11, 3))).quantize(16).save(path, "tiff")
    with Image.open(path) as image:
        np.testing.assert_array_equal(read_image(path).permute(1, 2, 0), image.convert("RGB"))
    tifffile.imwrite(path, pixels((9, 11)), photometric="miniswhite")
    np.testing.assert_array_equal(read_image(path)[0], 255 - pixels((9, 11)))
    tifffile.imwrite(path, pixels((2, 9, 11)), imagej=True, metadata={"axes": "CYX"})
    np.testing.assert_array_equal(read_image(path), pixels((2, 9, 11)))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["jpeg", "png", "tiff"])
def test_a_picture_is_turned_upright(kind, orientation, path):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels((9, 12, 3))).save(path, kind, exif=exif)
    with Image.open(path) as image:
        upright = ImageOps.exif_transpose(image)
    np.testing.assert_array_equal(read_image(path).permute(1, 2, 0), upright)


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0)])
def test_npy_channels_may_be_first_or_last(axes, tmp_path):
    values = pixels((3, 9, 11), dtype=">f8") / 7
    np.save(tmp_path / "a.npy", values.transpose(axes))
    np.testing.assert_array_equal(read_image(tmp_path / "a.npy"), values)


def test_fits_is_scaled_and_may_be_packed(path):
    fits, values = pytest.importorskip("astropy.io.fits"), pixels((9, 11), 65000, np.uint16)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(values)]).writeto(path)
    np.testing.assert_array_equal(read_image(path)[0], values)
    path.write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(read_image(path)[0], values)


def test_a_stack_asks_for_a_choice(path):
    values = pixels((6, 9, 11))
    tifffile.imwrite(path, values)
    with pytest.raises(ValueError, match=r"stack of 6 planes.*--plane 0\.\.5"):
        read_image(path)
    np.testing.assert_array_equal(read_image(path, 4), values[4:5])
    np.testing.assert_array_equal(read_image(path, "channels"), values)
    with pytest.raises(ValueError, match="no plane 6"):
        read_image(path, 6)


def test_a_huge_image_is_refused_from_its_header(path):
    path.write_bytes(png(pixels((1, 1, 1), dtype=int), 8, 0, size=(20_000, 20_000)))
    with pytest.raises(ValueError, match="400,000,000 values, and the limit is 268,435,456"):
        read_image(path)


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"text",
        b"\xff\xd8\xff\0",
        b"II*\0\x08\0\0\0",
        b"\x93NUMPY",
        png(pixels((40, 40, 1)), 8, 0)[:300],
    ],
    ids=len,
)
def test_a_damaged_file_is_named(content, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"misleading\.gif"):
        read_image(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "text",
    [
        "1 2.5  3\n0 1e-1 4\n",
        "# a comment\n1,2.5,3\n\n0, 0.1, 4",
        "1;2,5;3;\n0;0,1;4;\n",
        "sep=;\n1;2.5;3\n0;0.1;4\n;;\n",
        "1\t2,5\t3\n0\t0,1\t4\n",
        "1,0 2,5 3,0\n0 1,0e-1 4\n",
        '1,"2,5",3\n"0","0,1","4"\n',
    ],
)
def test_a_psf_table_as_people_save_it(text, end, encoding, path):
    path.write_bytes(text.replace("\n", end).encode(encoding))
    assert read_psf(path).tolist() == [[1, 2.5, 3], [0, 0.1, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3", "line 2 .* has 1 numbers"),
        ("1,2\nx,y", "line 2 .* not a row"),
        ("#DIV/0!,1\n1,2", "line 1 .* not a row"),
        ("1;2\n#N/A;1", "line 2 .* not a row"),
        ("1,2\n####,1", "line 2 .* not a row"),
        ("", "no numbers"),
    ],
)
def test_a_bad_psf_table_names_its_line(text, message, path):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        read_psf(path)


def test_a_psf_image_may_be_grey_saved_as_colour(path):
    Image.fromarray(pixels((3, 5))).convert("RGB").save(path, "png")
    assert torch.equal(read_psf(path), torch.tensor(pixels((3, 5))).float())


RAMP = np.add.outer(np.arange(32), 4 * np.arange(32)).astype("u1")


def test_imagejs_inverting_table_leaves_the_measurements_as_they_are(path):
    as_imagej = {"description": "ImageJ=1.54f\n", "metadata": None}
    tifffile.imwrite(path, RAMP, photometric="miniswhite", **as_imagej)
    np.testing.assert_array_equal(read_image(path)[0], RAMP)


def test_a_tiff_in_another_colour_model_is_named(path):
    tifffile.imwrite(path, np.dstack([RAMP] * 3), photometric="icclab")
    with pytest.raises(ValueError, match=r"(?i)lab\b"):
        read_image(path)


def test_a_deep_jpeg_keeps_its_values(path):
    counts = RAMP.astype("u2") * 17
    path.write_bytes(imagecodecs.jpeg8_encode(counts, bitspersample=12, lossless=True))
    np.testing.assert_array_equal(read_image(path)[0], counts)


def test_one_plane_is_read_of_a_stack_that_is_too_large_to_read_whole(path):
    stack = tifffile.memmap(path, shape=(1100, 512, 512), dtype="u1")  # a sparse file
    stack[9] = 4
    stack.flush()
    assert (read_image(path, plane=9) == 4).all()
