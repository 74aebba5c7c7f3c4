"""Tiles and frames in which nothing was observed claim nothing, and leave the rest alone."""

import numpy as np
import pytest
import torch

from tests.imaging.scenes import PHOTO, PSF, noisy, restore
from torchlmc import imaging, linops

NOISE = imaging.Gaussian(1.0)
WIDE = noisy(np.tile(PHOTO, (1, 3))).astype("f4")
SMALL_MEMORY = 0.0015  # gigabytes, for several tiles


def test_an_empty_tile_has_no_error_bars_and_leaves_other_regions_theirs():
    y, labels = np.where(np.arange(192) < 110, WIDE, np.nan), np.zeros(WIDE.shape, int)
    labels[:48, :48] = 1 + np.arange(48)[:, None] // 12 * 4 + np.arange(48) // 12
    labels[10:20, 170:180] = 17
    options = {"regions": labels, "noise": NOISE, "draws": 300}
    whole, tiled = (restore(y.astype("f4"), PSF, memory=m, **options) for m in (1, SMALL_MEMORY))
    ratios = (tiled.regions["std"] / whole.regions["std"])[:16]
    assert float(ratios.log().abs().max()) < 0.5
    assert all(tiled.regions[key][16].isnan() for key in ("flux", "std", "lower", "upper"))
    for side, std in tiled.block_std.items():
        assert torch.equal(std.isnan(), tiled.std[::side, ::side].isnan())
        assert std[:, -1].isnan().all()


def test_a_frame_that_was_not_observed_is_nan_and_a_constant_one_is_itself():
    frames = np.stack([noisy(PHOTO), np.full(PHOTO.shape, np.nan), np.full(PHOTO.shape, 7)])
    post = restore(frames, PSF, axes="TYX", regions=np.eye(64), draws=4)
    assert all(array[1].isnan().all() for array in (post.mean, post.std, post.observation))
    np.testing.assert_array_equal(post.regions["flux"][1:], [np.nan, 7 * 64])
    np.testing.assert_array_equal(post.regions["std"][1:], [np.nan, 0])


def test_labels_beyond_the_digits_of_a_float_stay_apart():
    ids, labels = [2**60 + 1, 2**60 + 2], np.zeros(PHOTO.shape, "u8")
    labels[4:9, 4:9], labels[20:26, 20:26] = ids
    table = restore(noisy(PHOTO), PSF, regions=labels, draws=2).regions
    assert (table["label"].tolist(), table["pixels"].tolist()) == (ids, [25, 36])
    for bad in (labels * 8, labels + 0.5 * (labels == 0)):
        with pytest.raises(ValueError, match="labels are whole numbers"):
            restore(noisy(PHOTO), PSF, regions=bad)


@pytest.mark.parametrize("dtype", ["f4", "u1"])
def test_noise_that_no_patch_shows_is_asked_for(dtype, random):
    y = noisy(PHOTO, 3.0).astype(dtype)
    for image, psf in (
        (y[:1], [[1.0, 2, 1]]),
        (np.ma.array(y, mask=random.random(y.shape) < 0.8), PSF),
    ):
        with pytest.raises(ValueError, match="--sigma"):
            restore(image, psf)


def test_a_blur_operator_is_tiled_and_searched_as_its_kernel_is():
    y = WIDE.copy()
    y[20, 30] = 3000
    options = {"memory": SMALL_MEMORY, "draws": 4, "prepare_psf": False}
    operator, kernel = (restore(y, psf, **options) for psf in (linops.Blur(PSF, "valid"), PSF))
    assert operator.settings["tiles"] > 1
    assert operator.mask.nonzero().tolist() == [[20, 30]]
    torch.testing.assert_close(operator.mean, kernel.mean, atol=0.01, rtol=0)


def test_memory_that_falls_short_is_named(monkeypatch):
    post = restore(WIDE, linops.Identity(), noise=NOISE, memory=SMALL_MEMORY, draws=2)
    assert any("cannot be tiled" in note for note in post.notes)
    monkeypatch.setattr("torchlmc._memory.available", lambda device: 2e7)
    with pytest.raises(MemoryError, match="--memory"):
        restore(np.tile(WIDE, (8, 3)), PSF, noise=NOISE)
