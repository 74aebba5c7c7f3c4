"""`sample_network`, and what is done with its samples."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torchlmc as lmc
from tests.accelerator import accelerator
from tests.helpers import rms
from torchlmc.inference.networks import NetworkRun, most_draws

X = torch.cat((torch.linspace(-2, -0.8, 20), torch.linspace(0.8, 2, 20)))[:, None]
Y = (2 * X).sin() + 0.2 * torch.randn(40, 1, generator=torch.Generator().manual_seed(0))


def loss(outputs, targets):
    return ((outputs - targets) / 0.2).square().mean() / 2


def test_a_loss_that_pairs_all_outputs_with_all_targets_is_refused():
    with pytest.raises(ValueError, match=r"every target.*\(40,\).*\(40, 1\)"):
        sampled(small(), y=Y[:, 0])
    lmc.sample_network(small(), lambda out, y: loss(out[:, 0], y), X, Y[:, 0], steps=100, chains=2)


def small(*middle):
    return nn.Sequential(nn.Linear(1, 6), *middle, nn.Tanh(), nn.Linear(6, 1))


def sampled(model, x=X, y=Y, **options):
    return lmc.sample_network(
        model, loss, x, y, **{"steps": 100, "chains": 2, "progress": False} | options
    )


def test_a_linear_model_has_its_closed_form(device):
    x = torch.randn(60, 12) + 0.5
    y = x @ torch.randn(12, 1) + 0.2 * torch.randn(60, 1)
    covariance = (x.T @ x / 0.04 + torch.eye(12)).inverse()
    nets = sampled(nn.Linear(12, 1, bias=False).to(device), x, y, steps=2500, chains=8)
    mean, std = (part.cpu()[:, 0] for part in nets.predict(torch.eye(12, device=device)))
    assert rms((mean - covariance @ x.T @ y[:, 0] / 0.04) / covariance.diag().sqrt()) < 0.25
    assert rms(std / covariance.diag().sqrt() - 1) < 0.25


@pytest.mark.slow
def test_the_intervals_in_a_gap_are_those_of_infer():
    gap = torch.linspace(-0.6, 0.6, 5)[:, None]

    def outputs(w, x):
        return (x * w[..., None, :6] + w[..., None, 6:12]).tanh() @ w[..., 12:18, None] + w[
            ..., None, 18:
        ]

    def potential(w):
        return ((outputs(w, X) - Y) / 0.2).square().sum((-2, -1)) / 2 + w.square().sum(-1) / 2

    run = lmc.infer(
        potential, {"w": torch.zeros(19)}, batched=True, compile=False, ess=100, progress=False
    )
    exact = outputs(run["w"].draws.flatten(0, 1), gap).quantile(torch.tensor([0.05, 0.95]), 0)
    found = sampled(small(), steps=6000, chains=8).predict(gap)
    ends = torch.stack([found.quantile(0.05), found.quantile(0.95)])
    assert ((ends - exact).abs() < 0.2 * exact.diff(dim=0)).all()


def test_the_model_is_left_alone_and_frozen_weights_stay():
    model = small(nn.Dropout(0.5))
    model[0].bias.requires_grad_(False)
    before, nets = copy.deepcopy(model.state_dict()), sampled(model)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert model.training
    assert all(torch.equal(one["0.bias"], before["0.bias"]) for one in nets.samples)
    torch.testing.assert_close(nets.outputs(X).mean(0), nets.predict(X).mean)


def test_a_recurrent_layer_and_data_in_chunks(monkeypatch):
    class Recurrent(nn.GRU):
        def forward(self, x):
            return super().forward(x[None])[0][0, :, :1]

    assert sampled(Recurrent(1, 2)).predict(X).std.min() > 0
    whole = sampled(model := small()).samples[0]
    monkeypatch.setattr("torchlmc.inference.networks._ensemble._MOST_ACTIVATIONS", 500)
    torch.testing.assert_close(sampled(model).samples[0], whole, atol=0.02, rtol=0)


@pytest.mark.parametrize("stop", [30, 70, 700])
def test_a_checkpoint_gives_the_unbroken_run(stop, tmp_path, monkeypatch):
    def interrupted(run, advance=NetworkRun.advance):
        if run.step == stop:
            raise KeyboardInterrupt
        advance(run)

    monkeypatch.setattr("torchlmc.inference.Checkpoint.is_due", lambda _: True)
    monkeypatch.setattr("torchlmc.inference._network._FEWEST_STEPS", 10)
    options = {"steps": 800, "checkpoint": tmp_path / "run.pt"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(NetworkRun, "advance", interrupted)
        sampled(small(), **options)
    torch.testing.assert_close(
        sampled(small(), **options).samples, sampled(small(), steps=800).samples, atol=0, rtol=0
    )


def test_it_runs_on_a_gpu(monkeypatch):
    monkeypatch.setenv("TORCHLMC_KERNELS", "0")
    with accelerator():
        assert sampled(small().to("cuda")).predict(X.to("cuda")).mean.is_cuda


def test_a_prior_that_does_not_suit_is_named():
    with pytest.warns(lmc.ConvergenceWarning, match="did not beat"):
        sampled(small(), prior=1e-3, steps=1000)


@pytest.mark.parametrize(
    ("model", "y", "words"),
    [(small(nn.BatchNorm1d(6)), Y, "1 is a BatchNorm1d"), (small(), Y[1:], "one in each row")],
)
def test_bad_input_is_named(model, y, words):
    with pytest.raises(ValueError, match=words):
        sampled(model, y=y)


def test_a_predictions_quantiles_follow_the_importance_weights():
    collector = lmc.WeightCollector(net := nn.Linear(1, 1, bias=False))
    for weight in torch.linspace(0, 1, 201)[1:]:
        net.weight.data.fill_(weight)
        collector.step(weight.log())  # so that the law is Beta(2, 1)
    prediction = collector.predict(torch.ones(1))
    assert float(prediction.quantile(0.25)) == pytest.approx(0.5, abs=0.01)
    assert pickle.loads(pickle.dumps(prediction)) == prediction


@pytest.mark.parametrize("other", [nn.SiLU(), nn.Hardtanh(0, 1)], ids=["silu", "clipped"])
def test_another_networks_checkpoint_is_refused(other, tmp_path):
    def run(activation):
        net = nn.Sequential(nn.Linear(1, 16), activation, nn.Linear(16, 2))
        data = nn.CrossEntropyLoss(), X / 1e4, (X[:, 0] > 0).long()
        options = {"chains": 2, "steps": 100, "checkpoint": tmp_path / "run.pt", "progress": False}
        return lmc.sample_network(net, *data, **options)

    first = run(nn.ReLU())
    torch.testing.assert_close(run(nn.ReLU()).samples, first.samples, atol=0, rtol=0)
    with pytest.raises(lmc.CheckpointError, match=r"different (network|settings)"):
        run(other)


@pytest.mark.parametrize(("width", "chains"), [(1, 10**8), (3000, 8)])
def test_draws_that_would_not_fit_are_refused_before_the_first_step(width, chains, monkeypatch):
    monkeypatch.setattr("torchlmc._memory.available", lambda _: 2e7 if width > 1 else 1e12)
    monkeypatch.setattr(NetworkRun, "__init__", None)
    net = nn.Sequential(nn.Linear(1, width), nn.Linear(width, 1))
    with pytest.raises(MemoryError, match=f"{chains:,} chains.*fewer chains"):
        lmc.sample_network(net, loss, X, Y, chains=chains)


@pytest.mark.parametrize("steps", [100, 310])
def test_the_draws_are_held_once_and_are_as_many_as_were_foreseen(steps):
    samples = lmc.sample_network(
        nn.Linear(1, 1), loss, X, Y, chains=2, steps=steps, progress=False
    ).samples
    assert most_draws(steps) / 2 < len(samples) / 2 <= most_draws(steps)
    storages = {
        s["weight"].untyped_storage().data_ptr(): s["weight"].untyped_storage() for s in samples
    }
    assert sum(storage.nbytes() for storage in storages.values()) == len(samples) * 2 * 4
