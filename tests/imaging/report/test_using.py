"""What a new user tries with a report, in a real browser."""

import re

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from scripts import phantoms
from scripts.studies import colour
from tests.imaging.report.looking import picture, read, sampled
from tests.imaging.scenes import PHOTO, PSF, noisy, restore
from torchlmc import imaging
from torchlmc.imaging.report import page as report

pytestmark = pytest.mark.slow
PLANE, BALLS = (32, 48), {7: (2, 8, 10), 12: (6, 22, 36)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The results of a stack with two named stains, in which the third region is empty."""
    scene, labels = np.full((2, 9, *PLANE), 30.0), np.zeros((9, *PLANE), int)
    for label, place in (BALLS | {20: (4, 24, 8)}).items():
        distances = np.linalg.norm(np.indices(labels.shape).T - place, axis=-1).T
        labels[distances < 3] = label
        scene[:, distances < 1.8] += 3000 * (label in BALLS)
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, (0, 1, 1, 1)))
    path = (root := tmp_path_factory.mktemp("stack")) / "two stains.ome.tif"
    stated = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "<b>actin"]}}
    tifffile.imwrite(path, counts.astype("u2"), metadata=stated)
    options = {"noise": imaging.Camera(), "prior": "tv", "draws": 40, "keep": 4}
    imaging.write_results(restore(path, "gaussian:1,1,1", regions=labels, **options), root / "out")
    return root / "out"


@pytest.fixture
def page(show, folder):
    (opened := show((folder / "report.html").read_text("utf-8"))).wait_for_selector("#picture")
    return opened


def numbers(text):
    return [re.findall(r"-?\d[\d.]*", line.partition(": ")[2]) for line in text.splitlines()[1:]]


def to_the_digits(text, value):
    return abs(float(text) - value) <= 0.5000001 * 10.0 ** -len(text.partition(".")[2])


def test_the_title_and_the_channels_have_their_names(page):
    assert page.title() == page.inner_text("h1") == "two stains.ome.tif"
    assert re.search("DAPI: .*\n<b>actin: ", read(page, 3, 40)[0])


def test_the_picture_the_controls_and_the_read_out_agree_after_going_back(page, tmp_path):
    page.fill("#slider-0", "7")
    page.select_option("#stretch", "asinh")
    text, before = read(page, 22, 36)[0], sampled(page)
    (other := tmp_path / "other.html").write_text("elsewhere")
    page.goto(other.as_uri())
    page.go_back()
    page.wait_for_function("document.getElementById('slider-0-value').textContent == 7")
    assert (page.input_value("#slider-0"), page.input_value("#stretch")) == ("7", "asinh")
    assert read(page, 22, 36)[0] == text
    np.testing.assert_array_equal(sampled(page), before)


def test_the_read_out_names_what_is_shown_and_gives_its_value(page, folder):
    post = imaging.Posterior.load(folder / "posterior.npz")
    page.fill("#slider-0", "2")
    for name, array in ("Observation", post.observation), ("Error bars", post.std):
        page.select_option("#other", label=name)
        assert (text := read(page, 14, 10)[0]).startswith(f"{name} at row 14, column 10\n")
        assert to_the_digits(numbers(text)[1][0], float(array[1, 2, 14, 10]))
    page.clock.install()
    page.clock.pause_at("2100-01-01")
    page.click("#film")
    for draw in range(2):
        assert (text := read(page, 14, 10)[0]).startswith(f"Draw {draw + 1} of 4 at")
        assert to_the_digits(numbers(text)[0][0], float(post.draws[draw, 0, 2, 14, 10]))
        page.clock.run_for(200)


def test_the_read_out_has_the_digits_of_the_tiffs(page, folder, random):
    mean, std = (tifffile.imread(next(folder.glob(f"{name}*.tif"))) for name in ("mean", "std"))
    page.fill("#wipe", "0")
    page.fill("#slider-0", "4")
    for y, x in random.integers(0, PLANE, (60, 2)):
        for channel, (value, error, *_) in enumerate(numbers(read(page, y, x)[0])):
            assert to_the_digits(value, float(mean[channel, 4, y, x]))
            assert to_the_digits(error, float(std[channel, 4, y, x]))


def test_what_was_chosen_has_each_colours_psf_and_scale_under_one_name(show, random):
    scene, widths = colour.photograph("motorcycle", 64), (1.0, 1.6, 2.4)
    y = np.dstack([noisy(scene[..., c], 1 + c, phantoms.bell(w, w)) for c, w in enumerate(widths)])
    post = restore(y, "gaussian", channels="apart", draws=2)
    page = show(report(post, "", {"psf": ["gaussian", "box:3"]}))
    for fold in page.locator("summary").all():
        fold.click()
    rows = [row.split("\t") for row in page.inner_text(".chosen").splitlines()[1:]]
    assert [row[0] for row in rows] == ["red", "green", "blue"]
    for (name, psf, _, tau), found, part in zip(rows, post.psfs, post.parts, strict=True):
        assert (psf.split()[1], tau) == (f"{found['fwhm']:.2f}", f"{part['tau']:.4g}")
        assert f"In {name}: The PSF was found" in page.inner_text("body")
    assert not re.search(r"(colour|channel) \d|Likewise|\['|\u00b1 0\.00", page.inner_text("body"))


def test_a_local_fault_is_marked_with_its_true_size_and_advice(show):
    y = noisy(PHOTO, 2.0)
    y[44:47, 12:14] += 30 * np.array([[1, -1], [-1, 1], [1, -1]])
    post = restore(y, PSF, ignore="defects")
    page, (row, column) = show(report(post, "", {})), divmod(int(post.residual.abs().argmax()), 64)
    fault = page.locator(".fault", has_text="residual")
    size = f"at row {row}, column {column} it reaches {post.residual.abs().max():.1f} times"
    assert size in fault.inner_text()
    assert "cover it with --mask" in fault.inner_text()
    assert post.doubts[44:47, 12:14].all()
    assert post.doubts.float().mean() < 0.2
    assert restore(y, PSF, mask=post.doubts & (post.residual.abs() > 3)).trusted
    shown = picture(page)
    page.uncheck("#marks")
    ring = np.argwhere((shown != picture(page)).any(2)) * 64 / len(shown)
    assert np.abs(ring - (row, column)).max() < 9
    fault.get_by_role("button").click()
    assert f"at row {row}, column {column}\n" in page.inner_text("#pinned")
    assert "doubted" in page.inner_text("#pinned")


def test_a_regions_row_leads_to_its_numbered_object(page):
    page.evaluate("""() => {
        const pen = CanvasRenderingContext2D.prototype, write = pen.fillText;
        window.written = [];
        pen.fillText = function (text, ...place) {
            written.push(text); write.call(this, text, ...place);
        };
    }""")
    page.click("summary >> text=Regions")
    for label, (z, y, x) in BALLS.items():
        page.locator(f"tr[data-label='{label}']").last.click()
        assert page.input_value("#slider-0") == str(z)
        assert re.search(f"row {y}, column {x}\n.*region {label}", page.inner_text("#pinned"))
        assert str(label) in page.evaluate("written.splice(0)")
    table = page.inner_text(".numbers")
    assert ("nan" in table, "\u2013" in table, "DAPI" in table) == (False, True, True)


def test_tables_keep_their_words_and_numbers_whole_on_a_phone(show, folder):
    page = show((folder / "report.html").read_text("utf-8"), viewport={"width": 360, "height": 700})
    for fold in page.locator("summary").all():
        fold.click()
    broken = page.evaluate("""() => [...document.querySelectorAll("td, th")].flatMap((cell) => {
        const text = cell.firstChild?.firstChild ?? cell.firstChild, range = new Range();
        return [...(text?.data ?? "").matchAll(/[\\w.]+/g)].filter((word) => {
            range.setStart(text, word.index);
            range.setEnd(text, word.index + word[0].length);
            return range.getClientRects().length > 1;
        }).map((word) => word[0]);
    })""")
    assert page.locator("td").count() > 50
    assert broken == []
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_pinned_pixel_is_marked_and_the_orthogonal_views_follow_it(page):
    page.uncheck("#regions")
    for z, y, x in BALLS.values():
        plain = picture(page)
        read(page, y, x)
        page.mouse.down()
        page.mouse.up()
        read(page, 30, 2)
        assert f"row {y}, column {x}\n" in page.inner_text("#pinned")
        marked = np.argwhere((plain != picture(page)).any(2)) * PLANE[0] / len(plain)
        np.testing.assert_allclose(marked.mean(0), (y + 0.5, x + 0.5), atol=0.3)
        for name, along, length in ("#xz", x, PLANE[1]), ("#yz", y, PLANE[0]):
            view = picture(page, name)[..., 2]
            middle = np.median(np.argwhere(view[1:-1, 1:-1] > 200) / view.shape, 0) * (9, length)
            np.testing.assert_allclose(middle, (z + 0.5, along + 0.5), atol=1)
        page.click("#unpin")
        assert not page.is_visible("#pinned")


def test_the_error_bars_have_a_colour_scale_that_matches_them(page, folder):
    std = imaging.Posterior.load(folder / "posterior.npz").std[:, 4].amax(0).numpy()
    assert not page.is_visible("#scale")
    page.select_option("#other", "std")
    page.uncheck("#regions")
    for control, value in ("#wipe", "100"), ("#slider-0", "4"), ("#brightness", "62"):
        page.fill(control, value)
    ticks, key = (
        np.array(page.locator("#ticks span").all_inner_texts(), float),
        picture(page, "#key"),
    )
    on_key = np.interp(std, ticks, np.array([0, 0.5, 1]) * (key.shape[1] - 1)).round().astype(int)
    assert np.median(np.abs(sampled(page) - key[len(key) // 2, on_key]).sum(2)) < 15
    page.click("#reset")
    assert float(page.locator("#ticks span").last.inner_text()) == pytest.approx(
        2 * ticks[2], rel=0.06
    )


@pytest.mark.parametrize("zooms", [0, 1])
def test_the_wheel_scrolls_the_page_over_the_picture(page, zooms):
    for _ in range(zooms):
        page.click("#zoom-in")
    page.click("summary >> text=Checks")
    page.evaluate("scrollTo(0, 60)")
    for step, condition in (-30, "scrollY < 60"), (90, "scrollY > 60"):
        read(page, 20, 20)
        page.mouse.wheel(0, step)
        page.wait_for_function(condition, timeout=3000)
    assert page.evaluate("scrollY") > 60


def test_a_fits_image_has_row_0_at_the_bottom(show, tmp_path, random):
    scene = np.full(PLANE, 100.0)
    scene[:8, :12] = 900
    pytest.importorskip("astropy.io.fits").writeto(
        path := tmp_path / "sky.fits", random.normal(scene)
    )
    page = show(report(restore(path, "none", draws=4), "", {}))
    assert "row 1, column 3\n" in read(page, 30, 3)[0]
    assert sampled(page)[26, 8, 0] > 200 > 50 > sampled(page)[5, 8, 0]
