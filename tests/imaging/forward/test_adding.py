"""A kind of forward model is one file. `restore` tiles it and checks it with no more said."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from tests.helpers import rms
from tests.imaging.scenes import PHOTO, restore
from torchlmc import imaging, linops
from torchlmc.imaging.forward import Forward


@dataclass(frozen=True, eq=False)
class Vignetting(Forward):
    """Each pixel has a gain of its own."""

    gain: torch.Tensor

    def on(self, window):
        return linops.Mask(self.gain[window])

    def halo(self):
        return (0, 0)


TRUTH = np.tile(PHOTO, (1, 3))
GAIN = torch.linspace(0.5, 1, 192).expand(64, 192)
Y = np.random.default_rng(0).normal(TRUTH * GAIN.numpy(), 6).astype("f4")


@pytest.mark.parametrize("prior", ["learned", "tv"])
def test_it_is_tiled_and_trusted(prior):
    options = {"noise": imaging.Gaussian(6.0), "prior": prior, "memory": 0.0015}
    post = restore(Y, Vignetting(GAIN), **options)
    assert post.settings["tiles"] > 2
    assert rms(post.mean.numpy() - TRUTH) < 0.85 * rms(Y / GAIN.numpy() - TRUTH)
    assert [check.check for check in post.checks] == ["mixing", "residual", "noise model"]
    assert post.trusted, post.verdict


def test_a_wrong_noise_fails_its_checks():
    post = restore(Y, Vignetting(GAIN), noise=imaging.Gaussian(25.0), draws=100)
    assert "noise level is wrong" in post.verdict
