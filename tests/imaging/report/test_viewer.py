"""The report in a real browser."""

import dataclasses
import re

import numpy as np
import pytest
import torch

from tests.imaging.report.looking import picture, read, sampled
from torchlmc import imaging
from torchlmc.imaging.report import _page

pytestmark = pytest.mark.slow
HOSTILE = "</script><script>document.title='ran'</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def post():
    """Three times and two channels, with a star that is a thousand times the sky."""
    random, scene = np.random.default_rng(0), np.full((3, 2, 32, 48), 50.0)
    for time, channel in np.ndindex(3, 2):
        scene[time, channel, 6:14, 6 + 8 * time : 14 + 8 * time + 9 * channel] += 400 * (1 + time)
    scene += 5e4 * np.exp(-((np.indices((32, 48)) - [[[24]], [[36]]]) ** 2).sum(0) / 8)
    labels = np.zeros((32, 48), int)
    labels[18:30, 30:42] = 2**40 + 1
    image = imaging.Image(random.poisson(scene), "TCYX", {"Y": 0.1, "X": 0.1}, "um")
    found = imaging.restore(image, "gaussian:1", regions=labels, draws=60, keep=6, progress=False)
    found.doubts[:], found.notes = False, [HOSTILE]
    found.doubts[1, 0, 20:28, 2:10] = True
    return found


def report(post):
    return _page.page(post, HOSTILE, {HOSTILE: HOSTILE})


def test_the_pointer_reads_the_arrays_in_the_frame_of_the_sliders(show, post):
    page = show(report(post))
    page.fill("#wipe", "0")
    for time, y, x in ((1, 24, 36), (0, 9, 9), (2, 9, 25), (2, 0, 47), (1, 22, 4)):
        page.fill("#slider-0", str(time))
        text, found = read(page, y, x)
        assert text.startswith(f"Posterior mean at row {y}, column {x}\n")
        mean, std = (array[time, :, y, x].numpy() for array in (post.mean, post.std))
        assert (np.abs(found[:, 0] - mean) < 0.07 * std).all()
        np.testing.assert_allclose(found[:, 1], std, rtol=0.06)
        assert (f"region {2**40 + 1}" in text) == (y == 24)
        assert text.count("doubted") == (y == 22)


def test_the_wipe_parts_the_observation_from_the_mean_under_either_stretch(show, post):
    page = show(report(post))
    for name in ("channel-1", "doubts", "regions", "marks"):
        page.uncheck(f"#{name}")
    low, high, peak = np.percentile(post.mean[:, 0], (0.1, 99.9, 99.99))
    knee = max(3 * (np.median(post.mean[:, 0]) - low), (high - low) / 300)
    stretches = {
        "linear": lambda v: (v - low) / (high - low),
        "asinh": lambda v: np.arcsinh((v - low) / knee) / np.arcsinh((peak - low) / knee),
    }
    for name, level in stretches.items():
        page.select_option("#stretch", name)
        for wipe, array in ((0, post.mean), (100, post.observation)):
            page.fill("#wipe", str(wipe))
            errors = sampled(page)[..., 0] - 255 * level(array[1, 0].numpy()).clip(0, 1)
            assert np.abs(errors[2:-3]).max() < 3
    before, box = sampled(page), page.locator("#picture").bounding_box()
    page.fill("#wipe", "0")
    after = sampled(page)
    page.mouse.move(box["x"] + 3, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 50)
    assert page.input_value("#wipe") == "25"
    assert (before != after).mean() > 0.5
    np.testing.assert_array_equal(sampled(page)[2:-3, 1:11], before[2:-3, 1:11])
    np.testing.assert_array_equal(sampled(page)[2:-3, 13:-1], after[2:-3, 13:-1])


def test_channels_have_colours_and_overlays_lie_on_their_pixels(show, post):
    page = show(report(post))
    page.uncheck("#marks")
    page.select_option("#stretch", "asinh")
    red, green, blue = sampled(page)[9, 27]  # where only the second channel is lit
    assert green > 3 * red == 3 * blue
    for name, (top, left, bottom, right) in {
        "doubts": (20, 2, 28, 10),
        "regions": (18, 30, 30, 42),
    }.items():
        shown = picture(page)
        page.uncheck(f"#{name}")
        places = np.argwhere((shown != picture(page)).any(2)) * 32 / len(shown)
        np.testing.assert_allclose(
            [*places.min(0), *places.max(0)], (top, left, bottom, right), atol=0.2
        )


def test_zooming_keeps_the_place_under_the_pointer(show, post):
    page = show(report(post))
    read(page, 24, 36)
    page.keyboard.down("Control")
    for _ in range(3):
        page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    page.wait_for_timeout(300)
    assert "row 24, column 36\n" in read(page, 24, 36)[0]
    assert int(re.search(r"column (\d+)", read(page, 24, 0)[0])[1]) > 10
    page.click("#fit")
    assert "row 24, column 0\n" in read(page, 24, 0)[0]


def test_the_film_shows_the_kept_draws(show, post):
    page = show(report(post))
    page.clock.install()
    page.clock.pause_at("2100-01-01")
    for name in ("channel-1", "doubts", "regions", "marks"):
        page.uncheck(f"#{name}")
    page.select_option("#stretch", "asinh")
    page.fill("#brightness", "90")
    page.click("#film")
    for draw in range(3):
        sky = sampled(page)[16:22, 2:22, 0].ravel()
        ties = [np.corrcoef(sky, own[1, 0, 16:22, 2:22].ravel())[0, 1] for own in post.draws]
        assert (np.argmax(ties), max(ties) > 0.95) == (draw, True)
        page.clock.run_for(200)


@pytest.mark.parametrize("width", [1280, 375])
def test_it_opens_on_the_picture_and_fits_the_screen(show, post, width):
    page = show(_page.page(post, "cells.tif", {}), viewport={"width": width, "height": 720})
    page.wait_for_selector("#picture")
    box = page.locator("#picture").bounding_box()
    assert box["y"] + box["height"] < 720
    assert not page.locator("details[open]").count()
    for fold in page.locator("summary").all():
        fold.click()
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_it_reads_without_scripts_and_text_stays_text(show, post):
    page = show(report(post), java_script_enabled=False)
    assert page.locator("#stills img:visible").count() == 2
    assert not page.is_visible("#viewer")
    page.click("text=What was chosen")
    assert page.title() == page.inner_text("h1") == page.inner_text("li") == HOSTILE


def test_a_notebook_shows_the_viewer(show, post):
    frame = show(post._repr_html_()).frame_locator("iframe")
    frame.locator("#wipe").fill("0")
    frame.locator("#picture").click()
    assert "Pinned" in frame.locator("#pinned").inner_text()
    frame.locator("text=What was chosen").click()
    assert frame.locator("li").inner_text() == HOSTILE
    assert "±" in frame.locator("#readout").inner_text()


def test_a_large_stack_shows_the_means_of_blocks_in_under_30_mb(show, post):
    """Noise, which no packing makes smaller."""
    mean, std = (
        torch.randn(64, 1024, 1024).mul_(10),
        torch.rand(1024, 1024).add_(1).expand(64, -1, -1),
    )
    arrays = dict.fromkeys(("mean", "lower", "upper", "observation", "residual"), mean)
    arrays |= {"std": std, "block_std": {4: torch.rand(64, 256, 256) + 0.2}}
    arrays |= dict.fromkeys(("doubts", "draws", "labels", "regions"))
    large = dataclasses.replace(
        post, **arrays, settings=post.settings | {"axes": "ZYX", "space_axes": 3}
    )
    text = report(large)
    assert len(text.encode()) < 30e6
    page = show(text)
    page.fill("#slider-0", "31")
    assert page.inner_text("#slider-0-value") == "62"
    place, ((value, error),) = read(page, 100, 200, (256, 256))
    assert "row 400\u2013403, column 800\u2013803" in place
    assert value == pytest.approx(float(mean[62, 400:404, 800:804].mean()), abs=0.051)
    assert error == pytest.approx(float(large.block_std[4][62, 100, 200]), rel=0.06)
    assert "the means of 4 \u00d7 4 pixels" in page.inner_text("body")
