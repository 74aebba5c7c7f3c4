"""What users stored with commit 2f49aec, which also made these fixtures."""

import pickle
import shutil

import numpy as np
import pytest
import torch

from tests.helpers import FIXTURES
from tests.imaging.scenes import deconvolve
from torchlmc import imaging

STORED = FIXTURES / "2f49aec"
RUNS = {
    "tuning": {},
    "sampling": {"chains": 2},
    "ulpda": {"sampler": "ulpda", "prior": "me-tv"},
    "poisson": {"noise": "poisson"},
}


@pytest.fixture
def inputs():
    with np.load(STORED / "inputs.npz") as file:
        return file["y"], file["psf"]


@pytest.fixture
def objects():
    return pickle.loads((STORED / "objects.pickle").read_bytes())


@pytest.mark.parametrize("resumed", [True, False])
@pytest.mark.parametrize("name", RUNS)
def test_a_run_ends_where_the_release_ended_it(name, resumed, inputs, tmp_path):
    path, steps = shutil.copy(STORED / f"{name}.pt", tmp_path) if resumed else None, []
    options = {"draws": 60, "warmup": 60, "callback": lambda step, _: steps.append(step)}
    found = deconvolve(*inputs, checkpoint=path, **options, **RUNS[name])
    saved = imaging.Posterior.load(STORED / f"{name}.npz")
    assert (steps[0] > 1) == resumed
    # Rounding, which differs between machines, may flip a streamed quantile at a pixel or two.
    # Other noise would give at least three times this bound, and mostly thirty.
    for field in ("mean", "std", "lower", "upper", "residual", "traces"):
        assert (getattr(found, field) - getattr(saved, field)).abs().mean() < 0.04
    torch.testing.assert_close(found.block_std, saved.block_std, atol=0.3, rtol=0)
    assert found.sigma == pytest.approx(saved.sigma, rel=1e-3)
    assert found.tau == pytest.approx(saved.tau, rel=1e-3)
    assert found.settings == saved.settings


def test_pickled_results_open_and_are_written_again(objects, inputs, tmp_path):
    for name, file in (("posterior", "mean.tif"), ("map", "map.tif")):
        imaging.write_results(objects[name], tmp_path)
        assert torch.equal(imaging.read_image(tmp_path / file), imaging.read_image(STORED / file))
    assert objects["posterior"].verdict == objects["verdict"]
    again = imaging.map_estimate(*inputs, sigma=5.0, tau=0.1, iterations=40, progress=False)
    torch.testing.assert_close(again.image, objects["map"].image, atol=1e-2, rtol=0)
    assert all(found is getattr(imaging, found.__name__) for found in objects["functions"])
    assert torch.equal(objects["run"][0].mean, objects["run_mean"])


def test_pickled_samplers_and_operators_go_on(objects, inputs):
    expected, y = torch.load(STORED / "expected.pt"), torch.tensor(inputs[0])
    (x,) = objects["sampler"].param_groups[0]["params"]
    objects["sampler"].step(lambda: x.square().sum())
    torch.testing.assert_close(x.detach(), expected["sampler"])
    *operators, data = objects["operators"]
    found = [operator(y) for operator in operators] + [data(y, 1.0)]
    torch.testing.assert_close(found, expected["operators"], atol=1e-3, rtol=1e-4)
