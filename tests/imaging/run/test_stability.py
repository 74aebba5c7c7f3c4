"""No valid image makes `restore` diverge, and a run stops where it says."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from skimage import data

from scripts import phantoms
from tests.helpers import rms
from tests.imaging.scenes import restore
from torchlmc import DivergenceError, imaging

PSF = phantoms.bell(1.2, 1.2)
PHOTO = phantoms.photograph("camera")[100:148, 200:248]
NOISY = np.random.default_rng(0).normal(phantoms.blurred(PHOTO, PSF), 2)
CODES = st.sampled_from([0, 1, 12, 128, 254, 255])
BOXES = st.tuples(*[st.integers(0, 23)] * 2, *[st.sampled_from([1, 2, 12])] * 2, CODES)


def assert_stable(post):
    assert all(array.isfinite().all() for array in (post.mean, post.std, post.lower, post.upper))
    assert not any("unstable" in note for note in post.notes)
    assert post.lower.min() > -1e-3


@settings(max_examples=12)
@given(CODES, st.lists(BOXES, min_size=1, max_size=5), st.sampled_from([1, 2.5]), st.booleans())
def test_hard_edges_clipped_whites_and_pure_black_restore(ground, boxes, width, is_noisy):
    codes = np.full((24, 24), float(ground))
    for top, left, height, length, code in [*boxes, (11, 11, 1, 1, 255 - ground)]:
        codes[top : top + height, left : left + length] = code
    codes += np.random.default_rng(0).normal(0, 2 * is_noisy, codes.shape)
    # Where half of all pixels are clipped no patch shows the noise, and `restore` asks for it.
    noise = imaging.Gaussian(2) if is_noisy and ground in (0, 1, 254, 255) else None
    options = {"transfer": "srgb", "draws": 80, "noise": noise}
    post = restore(codes.clip(0, 255).astype("u1"), f"gaussian:{width}", **options)
    assert all(array.isfinite().all() for array in (post.mean, post.std, post.lower, post.upper))


@pytest.mark.parametrize(("suffix", "width"), [("png", 1), ("png", 2.5), ("jpg", 1), ("jpg", 2.5)])
def test_a_photograph_with_highlights_needs_no_shorter_step(suffix, width, tmp_path):
    Image.fromarray(data.coffee()[240:288, 330:378]).save(path := tmp_path / f"coffee.{suffix}")
    assert_stable(restore(path, f"gaussian:{width}", draws=100))


def test_the_srgb_gradient_is_that_of_the_standards_curve(monkeypatch):
    chains = []
    monkeypatch.setattr(
        "torchlmc.inference.Driver.run", lambda driver: chains.append(driver.chain) or 1 / 0
    )
    y = (NOISY - 15).clip(1, 254)
    with pytest.raises(ZeroDivisionError):
        restore(
            y, PSF, transfer="srgb", noise=imaging.Gaussian(2.0), mask=y <= 1, prepare_psf=False
        )
    model, x = chains[0].model, chains[0].params[0].detach()
    slope = model.likelihood.gradient(model.coordinates.linear_intensity([x]), None)
    (found,) = model.coordinates.pull_back([x], slope, lambda out, _: out)
    x = x.double().requires_grad_()
    u = ((x * model.likelihood.unit + model.likelihood.offset) / 255 + 0.055) / 1.055
    light = torch.conv2d(
        (u.abs() ** 2.4).where(u < 1, 1 + 2.4 * (u - 1)), torch.tensor(PSF)[None, None]
    )
    code = 255 * (1.055 * light ** (1 / 2.4) - 0.055).where(light > 0.0031308, 12.92 * light)
    energy = ((code - torch.tensor(y)).square() / 8)[0, y > 1].sum()
    assert light.min() < 0.0031308
    torch.testing.assert_close(
        found.double(), torch.autograd.grad(energy, x)[0], atol=0.01, rtol=1e-3
    )


class Squares(imaging.Prior):
    """It claims a step so many times longer than is stable."""

    tunes_scale = False

    def __init__(self, boldness=1.0):
        self.boldness = boldness

    def energy(self, x):
        return 20 * ((x - x.roll(1, -1)).square() + (x - x.roll(1, -2)).square())

    def time_step(self, scale, dims):
        return self.boldness * super().time_step(scale, dims)


def test_a_chain_that_diverges_goes_on_with_a_shorter_step(tmp_path):
    careful, bold = (
        restore(NOISY, PSF, prior=Squares(b), draws=600, checkpoint=tmp_path / f"{b}")
        for b in (1, 50)
    )
    assert re.search(r"unstable, and was run again with 0\.\d+ times", " ".join(bold.notes))
    assert not any("unstable" in note for note in careful.notes)
    assert rms((bold.mean - careful.mean) / careful.std) < 0.25
    assert (bold.std / careful.std).mean() == pytest.approx(1, abs=0.05)


def test_a_prior_that_no_step_can_follow_is_still_an_error():
    class Broken(Squares):
        def add_gradient(self, out, x, scale):
            return super().add_gradient(out, x, scale) * (torch.nan if x.shape[-1] > 20 else 1)

    with pytest.raises(DivergenceError, match="prior of your own"):
        restore(NOISY, PSF, prior=Broken())


@pytest.mark.parametrize("precision", [0.15, 0.08])
def test_the_mean_has_the_monte_carlo_error_that_was_asked_for(precision):
    first, second = (restore(NOISY, PSF, precision=precision, seed=seed) for seed in (0, 1))
    error = rms(first.mean - second.mean) / 2**0.5 / rms(first.std)
    assert 0.55 * precision < error < 1.12 * precision
    assert first.parts[0]["error_of_mean"] == pytest.approx(error, rel=0.25)


def test_regions_have_good_error_bars_at_any_precision():
    labels = 1 + np.arange(48)[:, None] // 8 * 6 + np.arange(48) // 8
    coarse, fine = (restore(NOISY, PSF, regions=labels, precision=p).regions for p in (0.9, 0.05))
    assert rms(coarse["std"] / fine["std"] - 1) < 0.14
    assert rms((coarse["flux"] - fine["flux"]) / fine["std"]) < 0.15


def test_a_model_that_does_not_fit_is_not_sampled_at_length():
    post = restore(PHOTO, "gaussian:2.5", noise=imaging.Gaussian(0.5))
    assert not post.trusted
    assert post.settings["draws"] < 1000


def test_one_progress_bar_gives_the_time_left_of_all_channels(capsys, monkeypatch):
    from tqdm.auto import tqdm

    shares, update = [], tqdm.update

    def spy(bar, work=1):
        update(bar, work)
        if not bar.disable:
            shares.append((bar.n, bar.total))

    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(tqdm, "update", spy)
    imaging.restore(np.stack((NOISY, NOISY.T, NOISY[::-1])), PSF, axes="CYX")
    done, totals = np.transpose(shares)
    assert np.abs(done / totals - done / done[-1]).max() < 0.15
    assert re.search(r"done: 100%.*about 00:00 left", capsys.readouterr().err)
