"""Stored objects and interrupted runs, each made by the code of its format's commit."""

import json
import pickle
import shutil
from unittest import mock

import numpy as np
import pytest
import torch

import torchlmc as lmc
from tests import released, released_models
from tests.helpers import FIXTURES, rms, sample, skewed
from tests.samplers import zoo
from torchlmc import imaging
from torchlmc.imaging.model import Observation
from torchlmc.imaging.model.noise import Clipping

FIRST, SECOND = FIXTURES / "2f49aec", FIXTURES / "second-formats"
MODELS = FIXTURES / "8dbd92a-models"
SMALL = released.counts(16, 20)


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


# The notes of a release that have been reworded since, each with its present text.
REWORDED = {
    "1 pixels are sharper than the PSF allows, as hot or dead pixels and cosmic rays are, and were "
    "masked: (20, 12).": "Pixels that are sharper than the PSF allows, like hot or dead pixels and "
    "cosmic rays, were masked, 1 in all: (20, 12).",
    "It has a few bright sources, so the scene was kept above 164.86, just under the sky, and the "
    "growth of the noise was measured on the brightest.": "The image has a few bright sources, so "
    "the scene was kept above 164.86, just under the sky level. The growth of the noise with "
    "brightness was measured on the brightest sources.",
}


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release, runs in released.RUNS.items() for name in runs],
)
def test_a_run_of_a_release_ends_as_it_would_have(release, name, tmp_path, monkeypatch):
    stored, (work, steps) = FIXTURES / release / name, released.RUNS[release][name]
    (shutil.copytree if stored.is_dir() else shutil.copy)(stored, tmp_path / name)
    load, resumed = lmc.inference.Driver.load_state_dict, []

    def spy(driver, state):
        load(driver, state)
        resumed.append(driver.done)

    monkeypatch.setattr(lmc.inference.Driver, "load_state_dict", spy)
    found, expected = work(tmp_path / name), torch.load(stored.with_name("expected.pt"))[name]
    if steps is None:
        assert torch.equal(found["mean"], expected["mean"])
    else:
        assert min(resumed) > 0
    # Rounding sets chains apart in the end, so they may agree only as two runs do.
    assert rms((found["mean"] - expected["mean"]) / expected["std"]) < 0.25
    assert (found["std"] / expected["std"]).median() == pytest.approx(1, abs=0.1)
    if "notes" in expected:
        assert found["notes"] == [REWORDED.get(note, note) for note in expected["notes"]]
        assert found["sigma"] == pytest.approx(expected["sigma"], rel=1e-3)


@pytest.mark.parametrize("release", released.RUNS)
def test_every_name_argument_and_flag_of_a_release_is_there(release):
    now = released.surface()
    for name, arguments in json.loads((FIXTURES / release / "surface.json").read_text()).items():
        if name.endswith((".likelihood", ".suited_to", ".coordinates")):
            # A signature shows one name for each place. The next test calls them by both.
            arguments = [argument.replace("seen ", "observation ") for argument in arguments]
        if name.endswith(".infer") and release == "365f7f7":  # it now chooses, unless it is told
            arguments[arguments.index("compile KEYWORD_ONLY False")] = "compile KEYWORD_ONLY None"
        if name.endswith(".restore"):  # it may now be left out
            arguments[1] = arguments[1].removesuffix("None") + "None"
        assert [argument for argument in now[name] if argument in arguments] == arguments, name
        positional = [argument for argument in arguments if "POSITIONAL" in argument]
        assert now[name][: len(positional)] == positional, name


@pytest.mark.parametrize("keyword", ["seen", "observation"])
@pytest.mark.parametrize(
    "noise", [released.Cauchy(2.0), imaging.Gaussian(2.0), imaging.Camera(2, 0, 1)], ids=repr
)
def test_the_observation_is_taken_under_both_its_keywords(noise, keyword):
    given = {keyword: Observation(torch.tensor(SMALL), lmc.linops.Blur(torch.ones(1, 1)))}
    likelihood = noise.likelihood(**given, clipping=Clipping())
    assert likelihood.sigma == noise.likelihood(*given.values(), Clipping()).sigma
    for prior in imaging.Prior(), imaging.LearnedPrior.load():
        assert type(prior.suited_to(**given, likelihood=likelihood)) is type(prior)
        found = prior.coordinates(**given, likelihood=likelihood)
        assert type(found) is type(likelihood.coordinates())


def test_renamed_members_answer_to_their_first_names():
    noises = imaging.Noise(), imaging.Gaussian(), imaging.Gaussian(2), imaging.Camera(None)
    assert [noise.is_open for noise in noises] == [False, True, False, True]
    assert imaging.Gaussian().fitted(mock.Mock(constant=lambda: 9.0)).sigma == 3
    plain, learned = imaging.Prior(), imaging.LearnedPrior.load()
    plain.width = 2
    assert (plain.describe(), plain.for_tuning(), plain.split(1.0)) == ("width=2", plain, None)
    assert [plain.is_fused(2), learned.is_fused(dims=2), learned.is_fused(3)] == [0, 1, 0]
    assert [plain.is_fused, learned.is_fused] == [False, True]


def test_a_noise_that_overrides_the_first_names_is_fitted():
    class Measured(released.Cauchy):
        is_open = property(lambda self: self.scale is None)

        def fitted(self, patches):
            return Measured(7.0)

    class Doubled(imaging.Gaussian):
        @property
        def is_open(self):
            return super().is_open or self.sigma > 100

        def fitted(self, patches):
            return Doubled(2 * super().fitted(patches).sigma)

    assert Measured(None).has_unknown_parameters
    assert [Doubled(s).has_unknown_parameters for s in (None, 3, 200)] == [True, False, True]
    for noise, expected in (Measured(None), "Measured(scale=7)"), (Doubled(3), "Doubled(sigma=6)"):
        post = imaging.restore(SMALL, "none", noise=noise, draws=2, progress=False)
        assert post.settings["noise"] == expected


def test_a_prior_that_overrides_the_first_names_is_heeded(tmp_path):
    class Quadratic(imaging.Prior):
        def energy(self, x):
            used.add(type(self))
            return x.diff().square()

    class Own(Quadratic):
        def is_fused(self, dims):
            return super().is_fused(dims)

        def for_tuning(self):
            return Quadratic()

        def describe(self):
            return version

    used, version, options = set(), "first", {"draws": 2, "checkpoint": tmp_path, "progress": False}
    assert not Own().is_fused
    assert not Own().is_fused(2)
    imaging.restore(SMALL, "none", prior=Own(), **options)
    assert used == {Own, Quadratic}
    version = "second"
    with pytest.raises(lmc.CheckpointError, match="description"):
        imaging.restore(SMALL, "none", prior=Own(), **options)


@pytest.mark.parametrize("release", released.RUNS)
def test_the_results_of_a_release_keep_their_verdicts(release):
    pickled = pickle.loads((FIXTURES / release / "objects.pickle").read_bytes())
    for name, checks in json.loads((FIXTURES / release / "verdicts.json").read_text()).items():
        saved = imaging.Posterior.load(FIXTURES / release / f"{name}.npz")
        for post in (saved, pickled["posts"][name]):
            assert [list(check) for check in post.checks] == checks
    assert pickled["checks"] == pickled["posts"]["wide"].checks


@pytest.mark.parametrize("release", released.RUNS)
def test_the_pickles_of_a_release_work(release):
    found = pickle.loads((FIXTURES / release / "objects.pickle").read_bytes())
    assert found["names"].items() <= dict(released.public_values()).items()
    assert "x[1]" in str(found["run"].summary())
    assert found["map"].image.shape == (16, 20)
    for term, expected in found.get("toolkit", ()):
        torch.testing.assert_close(term(torch.arange(6.0).view(2, 3), 0.7), expected)
    stack, options = found["image"], {"draws": 4, "progress": False}
    for noise, twin in zip(
        found["noises"], (imaging.Camera(2, 100, 1.5, 4095), imaging.Gaussian(3)), strict=True
    ):
        assert repr(noise) == repr(twin)
    old, new = (
        imaging.restore(stack, "gaussian:1,1,1", noise=noise, prior=prior, **options).mean
        for noise, prior in (
            (found["noises"][1], found["prior"]),
            (twin, imaging.LearnedPrior.load()),
        )
    )
    assert torch.equal(old, new)


@pytest.mark.parametrize(
    ("model", "name", "mean"),
    [(released_models.sparse_model, "rate", 3.25), (released_models.transformed_model, "level", 2)],
)
def test_a_pyro_models_checkpoint_continues(model, name, mean, tmp_path, monkeypatch):
    pytest.importorskip("pyro")
    path, loaded = shutil.copy(MODELS / model.__name__, tmp_path), []
    load = lmc.inference.Driver.load_state_dict
    monkeypatch.setattr(
        lmc.inference.Driver, "load_state_dict", lambda *a: loaded.append(a[1]["done"]) or load(*a)
    )
    run = released_models.inferred(model, path)
    assert loaded[0] > 20
    assert abs(run[name].mean - mean) < 4 * run[name].mcse


def test_a_networks_checkpoint_continues(tmp_path):
    saved = torch.load(path := shutil.copy(MODELS / "network", tmp_path))["state"]["draws"]
    samples = released_models.network(path).samples
    assert len(samples) > 2 * len(saved) > 0
    assert torch.equal(samples[0]["weight"][0], saved[0][0, :1])
