"""Stored objects and interrupted runs, each made by the code of its format's commit."""

import pickle
import shutil

import numpy as np
import pytest
import torch

import torchlmc as lmc
from tests.helpers import FIXTURES, sample, skewed
from tests.samplers import zoo
from torchlmc import imaging

FIRST, SECOND = FIXTURES / "2f49aec", FIXTURES / "second-formats"


def test_a_pickled_training_loop_of_the_first_release_goes_on():
    loop, expected = pickle.loads((FIRST / "training.pickle").read_bytes())
    for name, (net, sampler, scheduler, collector) in loop.items():
        for _ in range(3):
            zoo.advance(sampler, net, 1)
            scheduler.step()
            collector.step()
        torch.testing.assert_close(collector.predict(torch.eye(3)).std, expected[name])
    assert expected["functions"] == [lmc.inference.rhat, lmc.inference.wasserstein2]


@pytest.mark.parametrize(
    ("kind", "options"), [(lmc.HMC, {"steps": 3}), (lmc.SGLD, {"num_data": 1})]
)
def test_a_checkpoint_of_the_first_release_continues(kind, options, tmp_path):
    path, steps = shutil.copy(FIRST / f"{kind.__name__}.pt", tmp_path), []
    sampler = kind([torch.zeros(3, 2).double().requires_grad_()], 0.2, seed=1, **options)
    run = sample(sampler, skewed, 20, warmup=5, checkpoint=path, callback=steps.append)
    assert steps[0] > 10
    expected = torch.load(FIRST / "draws.pt")[kind.__name__]
    torch.testing.assert_close(run[0].draws, expected, atol=1e-4, rtol=0)


def inferred(path):
    run = lmc.infer(skewed, {"x": torch.zeros(2).double()}, ess=50, chains=4, checkpoint=path)
    return run["x"].draws


def tempered(path):
    x = torch.linspace(-2, 2, 64).double().view(32, 2).requires_grad_()
    return lmc.smc(
        lmc.MALA([x], 0.1, seed=0), skewed, lambda x: x.square().sum(1), checkpoint=path
    )[x].draws


def restored(path):
    with np.load(FIRST / "inputs.npz") as file:
        labels = file["y"] > np.median(file["y"])
        return imaging.restore(file["y"], file["psf"], regions=labels, draws=20, checkpoint=path)


@pytest.mark.parametrize("work", [inferred, tempered])
def test_a_finished_run_is_read_from_its_checkpoint(work, tmp_path, monkeypatch):
    monkeypatch.setattr(lmc.MALA, "take_step", None)
    monkeypatch.setattr(lmc.HMC, "take_step", None)
    found = work(shutil.copy(SECOND / f"{work.__name__}.pt", tmp_path))
    torch.testing.assert_close(found, torch.load(SECOND / "draws.pt")[work.__name__])


def test_the_checkpoint_and_the_result_of_restore_open_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(lmc.inference.Driver, "run", None)
    found = restored(shutil.copytree(SECOND / "restore", tmp_path / "restore"))
    saved = imaging.Posterior.load(SECOND / "posterior.npz")
    for name in ("mean", "std", "lower", "upper", "traces", "regions", "block_std"):
        torch.testing.assert_close(getattr(saved, name), getattr(found, name))
    assert (saved.verdict, saved.notes, saved.settings) == (
        found.verdict,
        found.notes,
        found.settings,
    )
    torch.testing.assert_close(saved.psfs[0]["after"], found.psfs[0]["after"])


def test_a_saved_prior_and_a_weighted_collector_open():
    expected, x = torch.load(SECOND / "draws.pt"), torch.arange(64.0).sin().view(1, 8, 8)
    torch.testing.assert_close(
        imaging.LearnedPrior.load(SECOND / "prior.npz").energy(x), expected["energy"]
    )
    collector = lmc.WeightCollector(torch.nn.Linear(1, 1, bias=False))
    collector.load_state_dict(torch.load(SECOND / "collector.pt", weights_only=True))
    assert collector.predict(torch.ones(1)).mean.item() == pytest.approx((1 + 4 + 9) / 6)
