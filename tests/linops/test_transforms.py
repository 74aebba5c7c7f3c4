"""Wavelets, Fourier and Radon, against peers and closed forms."""

import numpy as np
import pytest
import torch
from skimage import data, transform

from torchlmc import linops


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", *(f"db{n}" for n in range(2, 9))])
def test_wavelet_has_the_coefficients_of_pywavelets(name, device):
    pywt = pytest.importorskip("pywt")
    for shape, levels in [((32, 48), 3), ((8, 4), 2), ((16,), 2), ((8, 4, 16), 2)]:
        x = torch.randn(2, *shape, dtype=torch.complex128)
        wavelet = linops.Wavelet(name, levels, len(shape))
        bands = pywt.wavedecn(x[1].numpy(), name, "periodization", levels)
        found = wavelet(x.to(device))
        np.testing.assert_allclose(found[1].cpu(), pywt.coeffs_to_array(bands)[0], atol=1e-10)
        torch.testing.assert_close(wavelet.T(found).cpu(), x)


def test_fourier_is_numpys_transform_of_each_coil_with_zeros_off_the_mask(device):
    x, coils = (torch.randn(n, 6, 5, dtype=torch.complex128) for n in (2, 3))
    rows = torch.tensor([1, 0, 0, 1, 1, 0]).bool()[:, None]
    expected = np.fft.fft2((x[:, None] * coils).numpy(), norm="ortho") * rows.numpy()
    np.testing.assert_allclose(
        linops.Fourier(rows, coils)(x.to(device)).cpu(), expected, atol=1e-12
    )


def test_radon_gives_the_exact_chords_of_discs(device):
    """The scene is not square, the axis is off the middle, and the views go all round."""
    discs, angles, axis = [(-6, 11, 9, 1.0), (8, -14, 6, 2.0)], np.linspace(-1, 5.5, 23), 2.6
    down, right = (np.indices((400, 560)) + 0.5) / 8 - np.array([25, 35])[:, None, None]
    scene = sum(mu * (np.hypot(down - y, right - x) < r) for y, x, r, mu in discs)
    scene = torch.tensor(scene.reshape(50, 8, 70, 8).mean((1, 3)), device=device)
    places = (np.arange(64) - 31.5 - axis)[:, None] + (np.arange(8) - 3.5) / 8
    cos, sin = (f(angles)[:, None, None] for f in (np.cos, np.sin))
    chords = sum(
        2 * mu * np.sqrt((r**2 - (places - x * cos - y * sin) ** 2).clip(0))
        for y, x, r, mu in discs
    ).mean(-1)
    found = linops.Radon(angles, (50, 70), axis=axis, bins=64)(scene).cpu().numpy()
    assert np.linalg.norm(found - chords) < 0.02 * np.linalg.norm(chords)


def test_radon_agrees_with_scikit_image():
    scene, degrees = transform.resize(data.shepp_logan_phantom(), (65, 65)), np.arange(0, 180, 7.0)
    expected = transform.radon(scene, degrees).T
    found = linops.Radon(-np.deg2rad(degrees), scene.shape)(torch.tensor(scene)).numpy()
    assert np.linalg.norm(found - expected) < 0.015 * np.linalg.norm(expected)


def test_radon_takes_many_views_in_parts(monkeypatch):
    monkeypatch.setenv("TORCHLMC_KERNELS", "0")
    scanner, x = linops.Radon(torch.arange(7.0) / 2, (5, 6)), torch.randn(2, 5, 6)
    whole = scanner.T(scanner(x))
    monkeypatch.setattr("torchlmc.linops._radon._MOST_SAMPLES", 200)
    torch.testing.assert_close(scanner.T(scanner(x)), whole)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: linops.Wavelet("sym4", 2), "name must be one of"),
        (lambda: linops.Wavelet("db2", 3)(torch.ones(20, 16)), "multiples of 8"),
        (lambda: linops.Radon(torch.arange(0, 180, 3), (8, 8)), "degrees"),
        (lambda: linops.Radon([0, 1, 2], (8, 8)).adjoint(torch.ones(8, 3)), r"\(view, bin\)"),
        (lambda: linops.Fourier(torch.ones(4, 1))(torch.ones(6, 6)), "mask has the shape"),
        (lambda: linops.Fourier(None, torch.ones(2, 4, 4))(torch.ones(6, 6)), "coils"),
        (lambda: linops.AsComplex()(torch.ones(2, 3)), "last axis of 2"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()
