"""Stacks, and images that are cut into tiles."""

import re

import numpy as np
import pytest
import torch
from scipy import signal

from scripts import phantoms
from tests.helpers import assert_covers, rms
from tests.imaging.scenes import restore
from torchlmc import imaging
from torchlmc.imaging.forward import FourierBlur
from torchlmc.imaging.model.priors import StructureTensorPrior


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "form", "ratio"),
    [(phantoms.tubes, "soft", 0.9), (phantoms.lines, "sharp|crisp", 0.6)],
)
def test_the_data_choose_a_prior_that_beats_richardson_lucy(scene, form, ratio):
    random, psf = np.random.default_rng(1), phantoms.cone(9, 13)
    truth = scene((16, 32, 32), random)
    image = phantoms.counts(phantoms.blurred(truth, psf), random)
    post = restore(image, psf, noise=imaging.Camera(), psf_error=0)
    best = phantoms.richardson_lucy_at_best(image, psf, truth, 300)
    assert post.trusted, post.verdict
    assert re.search(f"Trial runs chose .* ({form}) detail", " ".join(post.notes))
    assert rms(post.mean.numpy() - truth) < ratio * rms(best - truth)
    inside = phantoms.inside(post, truth)[truth > truth.max() / 10]
    if scene is phantoms.tubes:
        assert_covers(inside, known=(0.9, 0.97))
    else:  # The manual warns that the intervals are too narrow on what is thinner than the PSF.
        assert inside.mean() > 0.45


@pytest.mark.parametrize("shape", [(2, 5, 7, 9), (1, 3, 90, 150), (1, 1, 1, 2)])
def test_the_structure_tensors_gradient_is_that_of_its_energy(shape, device):
    prior, x = StructureTensorPrior(), 3 * torch.randn(shape, device=device).cumsum(-1)
    expected = imaging.Prior.add_gradient(prior, torch.ones_like(x).double(), x.double(), 0.7)
    torch.testing.assert_close(prior.add_gradient(torch.ones_like(x), x, 0.7), expected.float())


def test_the_structure_tensor_is_inverted_beside_an_edge_of_any_contrast(device):
    z, y, x = torch.meshgrid(*[torch.arange(9.0, device=device)] * 3, indexing="ij")
    scene, prior = (
        1e4 * (z + 2 * y + 3 * x > 20)[None] + torch.randn(9, 9, 9).to(z),
        StructureTensorPrior(),
    )
    expected = imaging.Prior.add_gradient(prior, 0 * scene.double(), scene.double(), 1.0)
    assert rms(prior.add_gradient(0 * scene, scene, 1.0) - expected) < 0.01 * rms(expected)


@pytest.mark.parametrize(
    ("sides", "frame", "margins"),
    [
        ((5, 4, 7), (6, 9, 8), ((2, 2), (1, 2), (3, 3))),
        ((14, 21, 20), (3, 9, 30), ((2, 2), (3, 1), (4, 4))),
    ],
)
def test_the_blur_of_a_stack_is_scipys_and_has_its_adjoint(sides, frame, margins, device):
    blur = FourierBlur(kernel := torch.rand(sides).double(), frame, margins, "valid")
    x = torch.randn(2, *(n + sum(m) for n, m in zip(frame, margins, strict=True))).double()
    dark = [((k - 1) // 2 - a, k // 2 - b) for k, (a, b) in zip(sides, margins, strict=True)]
    expected = np.stack([signal.fftconvolve(np.pad(one, dark), kernel, "valid") for one in x])
    x, y = x.to(device), torch.randn(expected.shape).to(x).to(device)
    np.testing.assert_allclose(blur(x).cpu(), expected, atol=1e-10)
    torch.testing.assert_close((blur.adjoint(y) * x).sum(), (blur(x) * y).sum())


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["learned", "tv", "points"])
@pytest.mark.parametrize("noise", [imaging.Camera(), imaging.Gaussian(6.0)], ids=repr)
def test_every_prior_and_noise_sharpens_a_stack_of_long_voxels(prior, noise, device):
    random, psf = np.random.default_rng(0), phantoms.bell(1.0, 1.0, 1.0)
    make = phantoms.stars if prior == "points" else phantoms.discs
    truth = make((12, 14, 14), random, *((20.0, 12, 1e4) if prior == "points" else (300, 20, 12)))[
        0
    ]
    light = phantoms.blurred(truth, psf)
    y = random.poisson(light) if isinstance(noise, imaging.Camera) else random.normal(light, 6)
    image = imaging.Image(torch.tensor(y, device=device), "ZYX", {"Z": 0.2, "Y": 0.1, "X": 0.1})
    post = restore(image, psf, noise=noise, prior=prior, draws=100)
    assert rms(post.mean.cpu().numpy() - truth) < 0.8 * rms(y - truth)


def test_each_channel_has_its_psf_whatever_the_order_of_the_axes():
    stack = np.random.default_rng(0).poisson(50, (2, 6, 16, 20))
    psfs, options = ["gaussian:0.7,1,1", "gaussian:1,1.5,1.5"], {"draws": 4, "prior": "learned"}
    first = restore(imaging.Image(stack, "CZYX"), psfs, **options)
    second = restore(imaging.Image(stack.transpose(1, 2, 3, 0), "ZYXC"), psfs, **options)
    assert torch.equal(first.mean, second.mean.permute(3, 0, 1, 2))
    same = restore(imaging.Image(stack, "CZYX"), psfs[0], **options)
    assert [torch.equal(a, b) for a, b in zip(first.mean, same.mean, strict=True)] == [True, False]


@pytest.mark.slow
def test_tiles_agree_with_the_whole_image_at_the_seams_too():
    random, psf = np.random.default_rng(0), phantoms.bell(1.2, 1.2)
    truth = phantoms.photograph("coins")[100:196, 100:196]
    y = random.normal(phantoms.blurred(truth, psf), 2).astype("f4")
    labels = np.zeros(y.shape, int)
    labels[8:88, 20:80], labels[44:52, 2:10] = 1, 2
    whole, again, tiled = (
        restore(y, psf, regions=labels, draws=2000, **options)
        for options in ({}, {"seed": 1}, {"seed": 2, "memory": 16e-4})
    )
    assert tiled.settings["tiles"] == 4
    seams = torch.zeros(y.shape, dtype=torch.bool)
    seams[46:50] = seams[:, 46:50] = True
    for name in ("mean", "std"):
        chance, found = (
            (getattr(p, name) - getattr(whole, name)) / whole.std for p in (again, tiled)
        )
        assert rms(found) < 1.1 * rms(chance)
        assert rms(found[seams]) < 1.2 * rms(chance[seams])
    assert ((tiled.regions["flux"] - whole.regions["flux"]).abs() < whole.regions["std"] / 2).all()
    assert (tiled.regions["std"] / whole.regions["std"] - 1.2).abs().max() < 0.35  # never narrower
