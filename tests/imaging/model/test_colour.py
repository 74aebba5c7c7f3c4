"""A photograph's three colours under one prior."""

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import torchlmc as lmc
from scripts import phantoms
from scripts.studies import colour
from tests import released
from tests.helpers import rms
from tests.imaging.scenes import psnr, restore
from torchlmc import imaging
from torchlmc.imaging.estimation import DefaultPrior
from torchlmc.imaging.planning import _colours

SCENE = colour.photograph("motorcycle", 64)


def blurred(scene, *widths):
    kernels = [phantoms.bell(width, width) for width in widths]
    return np.dstack([phantoms.blurred(scene[..., c], kernel) for c, kernel in enumerate(kernels)])


def test_together_is_the_default_for_a_photograph_and_beats_apart(random):
    y = random.normal(SCENE, 15)
    together, apart = restore(y, "none"), restore(y, "none", channels="apart")
    assert [post.settings.get("channels", "apart") for post in (together, apart)] == [
        "together",
        "apart",
    ]
    assert psnr(together.mean, SCENE) > psnr(apart.mean, SCENE) + 1.5
    assert 0.85 < phantoms.inside(together, SCENE).mean() < 0.98
    assert together.trusted, together.verdict


def test_the_chain_has_the_law_of_an_exact_sampler(random, monkeypatch):
    """The colours have unlike noises, so that a wrong unit or a transposed palette would show."""
    axes = np.linalg.qr([[1, 1, 1], [0.8, 0, -2], [0.6, -1, 1]])[0]
    palette = imaging.estimation.Palette(axes.tolist(), [0.7, 1.5, 3.0], 1.5)
    monkeypatch.setattr(_colours, "palette", lambda *_: palette)
    y, sigmas = torch.tensor(SCENE[20:30, 20:30]).movedim(2, 0), torch.tensor([6.0, 9, 12]).double()
    y = y / 9 * sigmas.view(3, 1, 1) + sigmas.view(3, 1, 1) * torch.randn_like(y)
    noise = imaging.Gaussian(sigmas.view(3, 1, 1).expand_as(y).numpy())
    post = restore(y, "none", noise=noise, channels="together", draws=1000, chains=8)
    experts, data = DefaultPrior.load().colour.to(y), y / sigmas.view(3, 1, 1)
    mixing = (torch.tensor(axes) * torch.tensor(palette.scales)).T

    def potential(x):
        prior = experts.energy(torch.einsum("dc,ncyx->ndyx", mixing, x)).sum((1, 2))
        return prior + (x - data).square().sum((1, 2, 3)) / 2 / palette.redundancy

    x = data.repeat(16, 1, 1, 1).requires_grad_()
    exact = lmc.sample(
        lmc.HMC([x], 0.1, steps=15, seed=0), potential, 100, warmup=20, progress=False
    )[x]
    mean, std = (part * sigmas.view(3, 1, 1) for part in (exact.mean, exact.std))
    assert rms((post.mean - mean) / std) < 0.12
    assert (post.std / std).mean((1, 2)).tolist() == pytest.approx([1, 1, 1], abs=0.05)


def test_noise_that_the_colours_share_counts_once(random):
    y = SCENE + random.normal(0, 10, (64, 64, 1))
    assert restore(y, "none", draws=2).settings.get("channels", "apart") == "apart"
    assert phantoms.inside(restore(y, "none", channels="together", draws=100), SCENE).mean() > 0.87


def test_a_jpeg_gains_from_together_too(random, tmp_path):
    y = random.normal(SCENE, 10).round().clip(0, 255).astype("u1")
    Image.fromarray(y).save(path := tmp_path / "y.jpg", quality=90)
    together, apart = (restore(path, "none", channels=way) for way in (None, "apart"))
    assert psnr(together.mean, SCENE) > psnr(apart.mean, SCENE)


def test_stains_stay_apart_even_in_the_colours_of_a_file(random):
    stains = np.dstack([phantoms.tubes((48, 48), random, 200, 20) for _ in range(3)])
    y = random.normal(blurred(stains, 1, 1, 1), 3)
    for image, asked in (y, None), (imaging.Image(SCENE, "YXC"), None), (y, "together"):
        post = restore(image, "gaussian:1", channels=asked, draws=2)
        assert post.settings.get("channels", "apart") == (asked or "apart")


@pytest.mark.parametrize("blue", [1.2, 2.6])
def test_the_colours_share_one_psf_unless_one_contradicts_it(blue, random):
    post = restore(random.normal(blurred(SCENE, 1.2, 1.2, blue), 1), "gaussian", draws=2)
    red, green, own = (psf["fwhm"] for psf in post.psfs)
    assert red == pytest.approx(green)
    for words in "PSF was found", "restored together":
        assert sum(words in note for note in post.notes) == 3
    assert own / green == pytest.approx(blue / 1.2, rel=0.25 if blue > 2 else 1e-6)
    assert post.settings.get("channels", "apart") == "together"


def test_tiles_regions_and_a_checkpoint_work_with_a_psf_for_each_colour(random, tmp_path):
    scene = colour.photograph("motorcycle", 96)[30:62]
    y, labels = random.normal(blurred(scene, 0.8, 1, 1.3), 3), np.zeros((32, 96), int)
    labels[10:20, 40:56] = 1
    psfs, options = ["gaussian:0.8", "gaussian:1", "gaussian:1.3"], {"memory": 3e-3, "draws": 40}
    options |= {"regions": labels, "keep": 2}
    with released.interrupted_after(200):
        restore(y, psfs, checkpoint=tmp_path, **options)
    post = restore(y, psfs, checkpoint=tmp_path, **options)
    assert post.settings["tiles"] > 1
    assert torch.equal(post.draws, restore(y, psfs, **options).draws)
    assert torch.equal(post.mean, restore(y, psfs, checkpoint=tmp_path, **options).mean)
    assert psnr(post.mean, scene) > psnr(y, scene) + 2
    assert post.regions["flux"].tolist() == pytest.approx(scene[labels > 0].sum(0), rel=0.02)


def test_a_blank_colour_leaves_the_others_apart(random):
    y = random.normal(SCENE, 5) * [1, 1, 0]
    post = restore(y, "none", channels="together", draws=2)
    assert post.settings.get("channels", "apart") == "apart"
    assert any("restored apart" in note for note in post.notes)


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [(SCENE[..., 0], {}, "three channels"), (SCENE, {"prior": "tv"}, "the default prior")],
)
def test_together_is_refused_where_it_cannot_be(image, options, words):
    with pytest.raises(ValueError, match=f"needs {words}"):
        restore(image, "none", channels="together", **options)


def test_fit_prior_learns_colour_from_colour_and_saves_it(tmp_path, random):
    picture = data.astronaut()[:132, 100:232]
    assert imaging.fit_prior(picture[..., 0], updates=1, progress=False).colour is None
    (prior := imaging.fit_prior(picture, updates=2, progress=False)).save(
        path := tmp_path / "p.npz"
    )
    torch.testing.assert_close(imaging.LearnedPrior.load(path).colour, prior.colour)
    assert not torch.equal(prior.colour.filters, DefaultPrior.load().colour.filters)
    post = restore(random.normal(SCENE, 15), "none", prior=path, draws=2)
    assert post.settings.get("channels", "apart") == "together"
