"""A quick form of the potential that goes wrong is caught while the run goes."""

import contextlib

import pytest
import torch

import torchlmc as lmc
from tests.helpers import sample
from torchlmc.inference.compiling.fusing import _rules
from torchlmc.inference.compiling.fusing._numbers import where
from torchlmc.inference.models import Density, _gradient
from torchlmc.inference.models._agreement import disagreement

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MEAN, STD = float(torch.tensor(400.0).digamma()), float(torch.tensor(400.0).polygamma(1).sqrt())
EXP = _rules.ARITHMETIC["exp"]
# The chains start within 2 of 0, and the mass lies at 5.99 +- 0.05.
WRONG_RULES = {
    "steeper": lambda x: where(x > 4, EXP(x) * 1.5, EXP(x)),
    "in one tail": lambda x: where(x > MEAN + 1.5 * STD, EXP(x) - 1, EXP(x)),
    "a wall": lambda x: where(x > MEAN + STD, float("inf"), EXP(x)),
}


def log_gamma(x):
    return (x.exp() - 400 * x).sum()


def infer(potential=log_gamma, **options):
    options = {"ess": 600, "compile": True, "progress": False} | options
    return lmc.infer(potential, {"x": torch.zeros(2).double()}, **options)


def assert_right(run):
    assert ((run["x"].mean - MEAN).abs() < 4 * run["x"].mcse).all()
    assert ((run["x"].std / STD - 1).abs() < 4 / (2 * run["x"].ess_tail).sqrt()).all()


@pytest.mark.parametrize("fault", WRONG_RULES)
def test_a_rule_that_errs_only_away_from_the_start_is_caught(fault, monkeypatch):
    monkeypatch.setitem(_rules.ARITHMETIC, "exp", WRONG_RULES[fault])
    with pytest.warns(UserWarning, match="compiled potential stopped agreeing.*dropped"):
        run = infer()
    assert (run.path, run.warnings) == ("eager", [])
    assert "stopped agreeing" in run.summary()
    assert_right(run)


def test_without_the_audit_that_rule_gives_another_posterior(monkeypatch):
    monkeypatch.setitem(_rules.ARITHMETIC, "exp", WRONG_RULES["steeper"])
    monkeypatch.setattr(_gradient.Gradient, "_audit", lambda *_: None)
    assert (infer()["x"].mean < MEAN - 5 * STD).all()


def test_a_run_that_spends_its_budget_is_audited_too(monkeypatch):
    monkeypatch.setitem(_rules.ARITHMETIC, "exp", WRONG_RULES["steeper"])
    with pytest.warns(UserWarning, match="stopped agreeing"), pytest.warns(lmc.ConvergenceWarning):
        assert infer(max_gradients=200).path == "eager"


def test_a_checkpoint_drops_the_doubtful_draws_and_stays_eager(tmp_path, monkeypatch):
    monkeypatch.setitem(_rules.ARITHMETIC, "exp", WRONG_RULES["steeper"])
    monkeypatch.setattr(lmc.inference.Checkpoint, "is_due", lambda _: True)
    with pytest.warns(UserWarning, match="stopped agreeing"):
        first = infer(checkpoint=tmp_path / "run.pt")
    again = infer(checkpoint=tmp_path / "run.pt")
    assert (again.path, again.notes[-1]) == ("eager", first.notes[-1])
    assert torch.equal(again["x"].draws, first["x"].draws)
    assert_right(again)


def test_one_wrong_chain_is_enough_and_rounding_is_not():
    data = 1000 + torch.randn(5000)  # In float32, these terms cancel to a few digits.
    density = Density(lambda x: (x * x - 2 * x * data + data * data).sum(), {"x": 0.0}, None, False)
    x = 1000 + 0.01 * torch.randn(64, 1).double()
    rounded_otherwise = density(x * (1 + 1e-7))
    assert (rounded_otherwise[0] - density(x)[0]).abs().max() > 1
    assert not disagreement(density, x, rounded_otherwise, density)

    density, x = (
        Density(log_gamma, {"x": torch.zeros(2)}, None, False),
        MEAN + 0.05 * torch.randn(64, 2),
    )
    value, grad = density(x)
    last = torch.arange(64) == 63
    assert "U is" in disagreement(density, x, (value + 0.1 * last, grad), density)
    assert "U is nan" in disagreement(
        density, x, (value.masked_fill(last, torch.nan), grad), density
    )
    assert "gradient" in disagreement(density, x, (value, grad * (1 + last[:, None])), density)


def looped(x):
    return log_gamma(x) if x[0] < 100 else 2 * log_gamma(x)


@pytest.mark.parametrize(
    ("potential", "compile", "path", "reason"),
    [
        (log_gamma, True, "compiled", "was compiled"),
        (log_gamma, None, "replayed", "would not pay"),
        (log_gamma, False, "eager", "compile=False"),
        (looped, None, "looped", "torch.vmap said"),
    ],
)
def test_a_run_says_which_path_it_took_and_why(potential, compile, path, reason):
    run = infer(potential, compile=compile, ess=20)
    assert run.path == path
    assert any(reason in note for note in run.notes)


READERS = {
    "tolist": lambda x: x.detach().tolist(),
    "numpy": lambda x: (x.data * 1).numpy(),
    "tensor": lambda x: torch.tensor(list(x.detach())),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("door", ["infer", "sample"])
def test_a_branch_on_values_read_outside_torch_is_not_frozen(door, reader):
    def potential(x):
        with contextlib.suppress(RuntimeError):
            values = READERS[reader](x)
        return torch.tensor([9.0 if value > 6 else 1.0 for value in values]) * (x - 12) ** 2 / 2

    def run():
        if door == "infer":
            return lmc.infer(
                potential, {"x": 0.0}, batched=True, compile=True, ess=400, progress=False
            )
        sampler = lmc.ULA([torch.zeros(64, requires_grad=True)], 0.02, seed=0)
        return sample(sampler, potential, 300, warmup=100, compile=True)

    with pytest.warns(UserWarning, match="runs eagerly, because .*(outside torch|tensor's values)"):
        found = run()
    assert found.path == "eager"
    assert "ran eagerly, because" in found.summary()
    assert float(found["x"].std) == pytest.approx(1 / 3, rel=0.15)


def test_data_may_be_read_outside_torch_and_a_test_may_come_out_false():
    shapes = torch.tensor([400.0, 400.0])

    def potential(x):
        if (x > 1e3).any():
            raise ValueError("x is out of range")
        return (x.exp() - shapes.numpy()[0].item() * x).sum(1)

    run = infer(potential, batched=True)
    assert run.path == "compiled"
    assert_right(run)
