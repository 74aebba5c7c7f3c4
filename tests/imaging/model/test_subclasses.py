"""A subclass's own formula is the one that is sampled, whatever shortcuts its parent has."""

import numpy as np
import pytest
import torch

from tests.helpers import rms
from tests.imaging.scenes import PHOTO, PSF, noisy, restore
from torchlmc import imaging, linops
from torchlmc.imaging.forward import Convolution

Y = noisy(PHOTO[:32, :32], 2.0)


@pytest.mark.parametrize(
    ("parent", "size"), [(imaging.Gaussian, 2.0), (imaging.Gaussian, None), (imaging.Camera, 0.03)]
)
def test_a_noise_has_its_own_energy(parent, size):
    class ReadsLow(parent):
        def energy(self, observed, expected):
            return super().energy(observed + 30, expected)

    post = restore(Y, PSF, noise=ReadsLow(size), draws=50)
    assert float(post.mean.mean()) == pytest.approx(Y.mean() + 30, abs=1)


def test_a_noise_has_its_own_variance():
    class Wider(imaging.Gaussian):
        def variance(self, expected):
            return 4 * self.sigma**2

    assert Wider(3.0).spread(torch.zeros(1)) == 6


@pytest.mark.parametrize("axes", ["YX", "ZYX"])
def test_a_learned_prior_has_its_own_energy(axes):
    class Pinned(imaging.LearnedPrior):
        def energy(self, x):
            return super().energy(x) + 100 * x.square()

    y, psf = (Y, PSF) if axes == "YX" else (Y.reshape(4, 16, 16), "gaussian:1,1,1")
    post = restore(y, psf, noise=imaging.Gaussian(2.0), prior=Pinned.load(), axes=axes, draws=20)
    assert post.mean.std() < 0.5 * y.std()


class Dimmed(linops.Blur):
    def forward(self, x):
        return super().forward(x) / 2

    def adjoint(self, y):
        return super().adjoint(y) / 2


def test_a_blur_has_its_own_forward():
    post = restore(Y, Dimmed(PSF, "reflect"), noise=imaging.Gaussian(2.0), draws=50)
    np.testing.assert_allclose(post.mean.mean(), 2 * Y.mean(), rtol=0.01)


@pytest.mark.parametrize(
    "halved", [lambda k: linops.Blur(k / 2, "valid"), lambda k: Dimmed(k, "valid")]
)
def test_a_convolution_has_its_own_operator(halved):
    class Own(Convolution):
        def __init__(self):
            super().__init__(torch.as_tensor(PSF).double())

        def on(self, window):
            return halved(self.kernel)

    post = restore(Y, Own(), noise=imaging.Gaussian(2.0), draws=100)
    assert rms(post.mean.numpy() / 2 - PHOTO[:32, :32]) < rms(Y - PHOTO[:32, :32])
    with pytest.raises(ValueError, match="operator of its own"):
        restore([imaging.Measurement(Y, Own())], draws=2)
