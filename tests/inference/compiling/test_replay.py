"""`infer` records and compiles unasked, and that never changes an answer."""

import pytest
import torch
from torch.distributions import Gamma, MultivariateNormal, constraints

import torchlmc as lmc
from scripts import models, regressions
from tests.helpers import Quadrature, skewed
from torchlmc.inference.compiling import Recording, _cost, _inductor, fusing
from torchlmc.inference.models import Density, Gradient

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def in_place(x, scale):
    y = x.clone()
    first = y.square().sum()
    y = y.clone()
    y[0] *= scale
    total = torch.zeros(2)
    before = total + 1  # the same call as below, but on other values
    total += 2
    return first + (y * before * (total + 1)).square().sum() - Gamma(2.0, 1.0).log_prob(scale)


def with_algebra(x, scale):
    law = MultivariateNormal(torch.ones(2), scale * torch.eye(2) + 0.3)
    return (x @ torch.ones(2, 2) @ x).tanh() + x.max() + x.sort()[0][0] - law.log_prob(x) + scale


def densities():
    start, limits = {"x": torch.zeros(2), "scale": 1.0}, {"scale": constraints.positive}
    yield from (Density(f, start, limits, False) for f in (in_place, with_algebra))
    yield Density(*regressions.poisson().keywords().values(), False)
    for name in ("gaussian_process", "garch", "hidden_markov"):
        yield Density(*models.HARD[name]()[:3], False)


def test_a_replay_gives_the_potentials_own_bits_elsewhere():
    for density in densities():
        here, *others = density.space.start + 0.2 * torch.randn(3, 5, len(density.space.start))
        replayed = Recording(density.uncounted, here, density.potential).replayed()
        expected, density._call = [density(x) for x in others], None  # it is not called again
        for x, own in zip(others, expected, strict=True):
            assert all(map(torch.equal, replayed(x), own))


def test_work_on_the_data_alone_is_done_once():
    def cost(prepare):
        density = Density(lambda x: (x - prepare(data)).square().sum(), {"x": 0.0}, None, False)
        return Recording(density.uncounted, torch.ones(3, 1).double(), None).cost

    data = torch.rand(9)
    assert cost(lambda y: y.lgamma().cumsum(0).exp()) == cost(lambda y: y)


def infer(potential, **options):
    return lmc.infer(potential, {"x": torch.zeros(2)}, ess=300, progress=False, **options)


def test_a_branch_taken_outside_torch_is_not_frozen():
    def potential(x):
        is_far = torch.tensor((x.detach()[:, 0].abs().numpy() > 6).tolist())
        return (x / 3).square().sum(1) / 2 + torch.where(is_far, torch.inf, 0.0)

    assert infer(potential, batched=True)["x"].draws[..., 0].abs().max() <= 6


@pytest.mark.parametrize("fault", ["error", "wrong program"])
def test_a_failure_to_compile_is_passed_over_in_silence(fault, monkeypatch):
    built = []

    def build(_trace):
        built.append(fault)
        if fault == "error":
            raise RuntimeError("this processor is unknown")
        return lambda x: (x.sum(1), x, True)

    monkeypatch.setattr(_cost, "_TO_START", -1e3)
    monkeypatch.setattr(fusing, "Program", build)
    run = infer(skewed)
    assert len(built) == 1
    assert "compiled" not in run.summary()
    assert torch.equal(run["x"].draws, infer(skewed, compile=False)["x"].draws)
    Quadrature(skewed).assert_matches(run["x"].draws)


def test_compiling_needs_no_compiler(monkeypatch, capfd):
    monkeypatch.setenv("CXX", "no-such-compiler")
    run = infer(skewed, compile=True)
    assert "was compiled" in run.summary()
    assert capfd.readouterr() == ("", "")
    Quadrature(skewed).assert_matches(run["x"].draws)


@pytest.mark.parametrize(
    ("model", "is_due"), [(regressions.poisson, False), (regressions.hierarchy, True)]
)
def test_only_a_large_model_pays_for_compiling_in_a_short_run(model, is_due):
    density = Density(*model().keywords().values(), False)
    gradient, x = Gradient(density, None), density.space.start.repeat(8, 1)
    gradient.prepare(x)
    gradient.expect(500, x)
    assert gradient.path == ("compiled" if is_due else "replayed")


def test_the_gradient_of_an_index_is_rewritten_to_the_same_sums():
    x, index, values = torch.rand(3, 4, 2), torch.tensor([0, -1, 3, 0, 1]), torch.rand(3, 5, 1)
    expected = torch.ops.aten.index_put(x, [None, index], values, True)
    torch.testing.assert_close(_inductor._index_put(x, [None, index], values, True), expected)


def test_a_large_hierarchy_is_compiled_unasked_and_has_the_exact_law():
    group, y = torch.arange(5000) % 400, 1 + torch.randn(5000)

    def potential(effects):  # gamma rates, with exponential observations
        return (
            -Gamma(2.0, 1.0).log_prob(effects).sum()
            + (effects[group] * y.square() - effects[group].log()).sum()
        )

    limits = {"effects": constraints.positive}
    run = lmc.infer(potential, {"effects": torch.ones(400)}, constraints=limits, progress=False)
    assert "was compiled" in run.summary()
    exact = Gamma(2 + group.bincount(), 1 + group.bincount(y.square()))
    assert ((run["effects"].mean - exact.mean) / run["effects"].mcse).abs().max() < 4.5
    assert (run["effects"].std / exact.stddev - 1).abs().max() < 0.12
