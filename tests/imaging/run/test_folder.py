"""The checkpoint folder of `restore`."""

import math
import signal

import numpy as np
import pytest
import torch

from tests import released
from tests.imaging.scenes import PHOTO, PSF, deconvolve, noisy, restore
from torchlmc import CheckpointError, imaging, linops

Y = noisy(PHOTO[:24, :24], 2.0)


@pytest.mark.parametrize(
    "name", ["plane", "stack", "blemished", "star", "own-noise", "tiles", "srgb", "operator"]
)
def test_a_run_continues_with_no_estimator(name, tmp_path, monkeypatch):
    work, _ = released.RUNS["4fde1c4"][name]
    with released.interrupted_after(math.inf) as taken:
        expected = work(None)
    with released.interrupted_after(sum(taken) - 20):
        work(tmp_path)
    for estimator in (
        "_preparation._preparation.plan_with_psfs",
        "calibration._prior.choose_prior",
    ):
        monkeypatch.setattr(f"torchlmc.imaging.{estimator}", None)
    found = work(tmp_path)
    assert torch.equal(found["mean"], expected["mean"])
    assert found["notes"] == expected["notes"]


def flat_field(gain):
    class FlatField(linops.LinearOperator):
        def forward(self, x):
            return x * gain

        adjoint = forward

    return FlatField()


@pytest.mark.parametrize(
    ("door", "options"),
    [(restore, {"noise": imaging.Gaussian(2.0)}), (deconvolve, {"sigma": 2.0, "tau": 0.1})],
)
def test_an_operator_is_known_by_what_it_does(door, options, tmp_path):
    gain, options = torch.ones(24, 24), options | {"draws": 4, "checkpoint": tmp_path / "run"}
    first = door(Y, flat_field(gain), **options)
    assert torch.equal(door(Y, flat_field(gain.clone()), **options).mean, first.mean)
    gain[3, 5] = 0.5
    with pytest.raises(CheckpointError, match="different operator"):
        door(Y, flat_field(gain), **options)


def test_other_values_and_another_noise_are_refused(tmp_path):
    options = {"image": Y, "psf": PSF, "noise": released.Cauchy(2.0), "draws": 4}
    restore(checkpoint=tmp_path, **options)
    for change in ({"image": Y + np.eye(24)}, {"noise": released.Cauchy(2.1)}, {"psf": "box:3"}):
        with pytest.raises(CheckpointError, match="different settings"):
            restore(checkpoint=tmp_path, **options | change)


def test_a_run_that_is_interrupted_in_its_retry_continues(tmp_path):
    calls = {}

    class Unlucky(imaging.Gaussian):
        def slope(self, observed, expected):
            calls["count"] += 1
            if calls["count"] == calls["interrupt"]:
                signal.raise_signal(signal.SIGINT)
            kick = 1e9 if calls["count"] == calls["unstable"] else 1
            return kick * super().slope(observed, expected)

    def run(unstable=None, interrupt=None, **options):
        calls.update(count=0, unstable=unstable, interrupt=interrupt)
        return restore(Y, PSF, noise=Unlucky(2.0), prior="tv", draws=100, **options)

    unbroken = run(430)
    assert any("unstable" in note for note in unbroken.notes)
    with pytest.raises(KeyboardInterrupt):
        run(430, calls["count"] - 50, checkpoint=tmp_path)
    assert torch.equal(run(checkpoint=tmp_path).mean, unbroken.mean)
