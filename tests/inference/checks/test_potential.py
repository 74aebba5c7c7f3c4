"""Slips in a potential are refused soon and by name, and what only looks like one is sampled."""

import math
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributions import Beta, Dirichlet, Gamma, Normal, Poisson, Uniform, constraints

import torchlmc as lmc
from tests.helpers import sample
from torchlmc.inference.models import Holes, Space

DATA = torch.linspace(0, 3, 20) ** 2


def infer(potential, init, **settings):
    return lmc.infer(potential, init, **{"ess": 400, "progress": False} | settings)


def misfit(a, b):
    return (DATA - a.sum() - b * DATA.sqrt()).square().sum()


@pytest.mark.parametrize(
    ("likelihood", "words"),
    [
        (lambda a, b: misfit(a, b.detach()), "gradient in b gives"),
        (lambda a, b: misfit(torch.tensor(a.tolist()), b), "gradient in a gives"),
        (lambda a, b: misfit(torch.stack((a[0], a[1].detach())), b), "gradient in a gives"),
        (lambda a, b: misfit(a + 0.1 * torch.randn(2), b), "is random"),
        (lambda a, b: misfit(a, torch.where(b > 5, (b - 5).sqrt(), b)), "in b is NaN"),
        (lambda a, b: -misfit(a, b), "minus sign"),
    ],
)
def test_a_slip_is_named_in_a_few_dozen_calls(likelihood, words):
    calls = []

    def potential(a, b):
        calls.append(1)
        return likelihood(a, b) + a.square().sum() + b**2

    with pytest.raises(ValueError, match=words):
        infer(potential, {"a": torch.zeros(2), "b": 0.0})
    assert len(calls) < 48


@pytest.mark.parametrize("size", [6, 500])
def test_one_entry_that_leaves_autograd_in_one_of_two_terms_is_named(size):
    y = torch.linspace(-2, 2, size)

    def potential(x):
        cut = torch.cat((x[:, :4], torch.from_numpy(x[:, 4:5].detach().numpy()), x[:, 5:]), 1)
        return (x.square() + (cut - y).square()).sum(1) / 2

    with pytest.raises(ValueError, match=r"gradient in x(\[4\])? gives"):
        infer(potential, {"x": torch.zeros(size)}, batched=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_cut_term_is_named_though_it_is_flat_where_some_chains_are(seed):
    def potential(x):
        cut = torch.from_numpy((x[:, 3].detach().numpy() - 2) ** 2)
        return ((x - 1).square().sum(1) + (0.3, 1.0)[seed % 2] * cut) / 2

    with pytest.raises(ValueError, match=r"gradient in x\[3\] gives"):
        infer(potential, {"x": torch.zeros(50)}, batched=True, ess=50, seed=seed // 2)


@pytest.mark.parametrize(
    ("law", "start"),
    [(Beta(8.0, 14.0), 0.5), (Gamma(5.0, 2.0), 1.0), (Dirichlet(torch.tensor([4.0, 5, 9])), None)],
    ids=["interval", "positive", "simplex"],
)
def test_a_missing_minus_on_a_bounded_parameter_is_refused(law, start):
    init, limits = {"x": start or law.mean}, {"x": law.support}
    with pytest.raises(ValueError, match="minus sign"):
        infer(lambda x: law.log_prob(x), init, constraints=limits)


def test_a_missing_minus_that_leaves_a_proper_law_is_suspected():
    limits = {"x": constraints.unit_interval}
    run = infer(lambda x: Normal(0.4, 0.05).log_prob(x), {"x": 0.5}, constraints=limits)
    assert "minus sign" in " ".join(run.warnings)


@pytest.mark.parametrize("law", [Beta(0.3, 0.4), Beta(200.0, 1.0), Gamma(0.2, 1.0)], ids=repr)
def test_mass_at_a_bound_is_no_slip(law):
    start = {"x": torch.tensor(0.5).double()}
    run = infer(lambda x: -law.log_prob(x), start, constraints={"x": law.support})
    assert "minus sign" not in " ".join(run.warnings)
    assert abs(run["x"].mean - law.mean) < 4 * run["x"].mcse


def test_an_entry_that_no_bound_holds_may_lie_far_out():
    limit = constraints.cat([constraints.real, constraints.positive], lengths=[1, 1])
    centre = torch.tensor([300.0, 5.0])
    run = infer(
        lambda x: (x - centre).square().sum(), {"x": torch.ones(2)}, constraints={"x": limit}
    )
    assert ((run["x"].mean - centre).abs() < 4 * run["x"].mcse).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_rounding_of_a_parameter_is_no_slip(seed):
    y = 3e5 + torch.randn(10, generator=torch.Generator().manual_seed(seed))

    def potential(mean, scale):
        return (mean / 3e6).square() + scale - Normal(mean, scale).log_prob(y).sum()

    run = infer(potential, {"mean": 0.0, "scale": 1.0}, constraints={"scale": constraints.positive})
    assert abs(run["mean"].mean - y.double().mean()) < 4 * run["mean"].mcse


def test_a_nan_gradient_away_from_the_start_is_named():
    def potential(x):
        return (x - 3).square() / 2 + torch.where(x < 4, (4 - x).sqrt(), 0.0)

    with pytest.raises(ValueError, match="gradient in x is NaN"):
        infer(potential, {"x": 0.0})


def test_a_live_module_is_refused_and_a_fixed_one_is_not():
    net, fixed, x = nn.Linear(2, 1), nn.Linear(2, 2), torch.randn(20, 2)

    def potential(call, **weights):
        return call(weights).square().sum() + sum(w.square().sum() for w in weights.values())

    weights = dict(net.named_parameters())
    with pytest.raises(ValueError, match="Linear with the module's own 'weight'"):
        infer(partial(potential, lambda _: net(x)), weights)
    rightly = partial(potential, lambda own: torch.func.functional_call(net, own, fixed(x)))
    assert not infer(rightly, weights).warnings


@pytest.mark.parametrize(
    ("potential", "mean"),
    [
        (lambda x: torch.maximum(x, -2 * x), 0.5),
        (lambda x: (x - 2).relu() + (-1 - x).relu(), 0.5),
        (lambda x: 10 * (1 + (x - 300) ** 2).log(), 300.0),
        (lambda x: x**2 / 2 + (x > 0) * math.log(3), -((2 * math.pi) ** -0.5)),
    ],
    ids=["kink", "flat", "concave", "step"],
)
def test_a_kink_a_plateau_a_long_fall_or_a_step_is_no_slip(potential, mean):
    x = infer(potential, {"x": 0.0})["x"]
    assert abs(x.mean - mean) < 4 * x.mcse


def test_large_terms_that_cancel_are_given_float64():
    counts = 2e6 + 100 * DATA.round()
    run = infer(lambda x: -Poisson(x.exp()).log_prob(counts).sum(), {"x": 12.0})
    total = counts.double().sum()
    assert abs(run["x"].mean - (total / 20).log()) < 4 * run["x"].mcse
    assert float(run["x"].std * total.sqrt()) == pytest.approx(1, abs=0.15)


def test_an_empty_parameter_has_empty_draws():
    init = {"none": torch.zeros(0), "x": 1.0}
    run = infer(lambda none, x: x - 2 * x.log(), init, constraints={"x": constraints.positive})
    assert run["none"].draws.shape == (*run["x"].draws.shape, 0)
    assert abs(run["x"].mean - 3) < 4 * run["x"].mcse
    assert not run.warnings
    assert "none" not in run.summary()


def test_a_checkpoint_of_data_that_look_alike_from_the_start_is_refused(tmp_path):
    def fit(level):
        return infer(lambda x: (DATA + level - x).square().sum(), {"x": 0.0}, checkpoint=path)

    path = tmp_path / "run.pt"
    assert torch.equal(fit(50_000)["x"].draws, fit(50_000)["x"].draws)
    with pytest.raises(lmc.CheckpointError, match="different data"):
        fit(50_001)


def test_names_in_another_order_are_warned_of():
    params = {name: torch.zeros(4, requires_grad=True) for name in "ba"}
    with pytest.warns(UserWarning, match="by position"):
        sample(lmc.MALA(params.items(), 0.1), lambda a, b: a**2 + (b - 1) ** 2, 5)


def test_smc_says_why_a_validating_prior_is_slow():
    def prior(x):
        return -Uniform(0.0, 1.0, validate_args=True).log_prob(x).sum(1)

    x = torch.rand(400, 2).requires_grad_()
    with pytest.raises(UserWarning, match="validate_args"), warnings.catch_warnings(action="error"):
        lmc.smc(lmc.MALA([x], 0.1), lambda x: x.sum(1), prior, progress=False)


def test_a_chain_in_a_spike_ends_the_run_with_a_warning():
    def potential(x):
        return -torch.logaddexp(*(Normal(0.0, s).log_prob(x).sum() for s in (0.003, 2.0)))

    assert "spike" in " ".join(infer(potential, {"x": torch.zeros(6).double()}).warnings)


@pytest.mark.slow
def test_a_mode_that_is_wide_along_no_axis_is_kept_and_warned_of():
    def potential(side, x):
        sums, gaps = x[:55] + x[55:], x[:55] - x[55:]
        wide, narrow = (
            Normal(centre, 0.02).log_prob(side) + Normal(0.0, width).log_prob(gaps).sum()
            for centre, width in ((-1.0, 20.0), (1.0, 1.0))
        )
        return sums.square().sum() / 2 - torch.logaddexp(wide, narrow)

    run = infer(potential, {"side": torch.zeros(()).double(), "x": torch.zeros(110).double()})
    assert (run["side"].draws < 0).any()
    assert "different modes" in " ".join(run.warnings)


def gamma(x):
    return (x.exp() - 4 * x).sum(1)


@pytest.mark.parametrize(("size", "budget", "words"), [(2, 600, "before it"), (90, 100, "warm-up")])
def test_a_budget_is_kept_and_the_draws_come_back(size, budget, words):
    gradients = []

    def potential(x):
        if x.requires_grad:
            x.register_hook(lambda _: gradients.append(1))
        return gamma(x)

    run = infer(potential, {"x": torch.zeros(size)}, batched=True, ess=10**6, max_gradients=budget)
    assert 0.9 * budget < len(gradients) <= budget
    assert "max_gradients" in run.warnings[0]
    assert words in run.warnings[0]
    if words != "warm-up":
        assert ((run["x"].mean - torch.tensor(4.0).digamma()).abs() < 4 * run["x"].mcse).all()


def test_ctrl_c_returns_the_draws_but_not_those_of_the_warm_up():
    def interrupted(at):
        calls = []

        def potential(x):
            calls.append(1)
            if len(calls) == at:
                raise KeyboardInterrupt
            return gamma(x)

        return infer(potential, {"x": torch.zeros(1)}, batched=True, ess=10**6)

    with pytest.raises(KeyboardInterrupt):
        interrupted(20)
    run = interrupted(450)
    assert "interrupted" in run.warnings[0]
    assert abs(run["x"].mean - torch.tensor(4.0).digamma()) < 4 * run["x"].mcse


def cut(a, b):
    return (a - 1).square() + (b.detach() - 1).square() + b.square()


def noisy(a, b):
    return (a - torch.randn(len(a))).square() + b.square()


def chains(kind, **settings):
    params = {name: torch.randn(32, requires_grad=True) for name in "ab"}
    return kind(params.items(), 0.05, seed=0, **settings)


@pytest.mark.filterwarnings("ignore::torchlmc.ConvergenceWarning")
@pytest.mark.parametrize(
    ("kind", "potential", "words"),
    [
        (lmc.ULA, cut, "gradient in b gives"),
        (lmc.MALA, noisy, "is random"),
        (lmc.MALA, lambda a, b: -a.square() - b.square(), "minus sign"),
    ],
)
def test_sample_warns_of_a_slip_before_it_runs_and_in_its_verdict(kind, potential, words):
    with pytest.warns(UserWarning, match=words) as caught:
        run = sample(chains(kind), potential, 5)
    assert str(caught[0].message) == run.warnings[0]


def test_smc_warns_of_a_slip():
    with pytest.warns(UserWarning, match="gradient in b gives"):
        run = lmc.smc(chains(lmc.MALA), cut, lambda a, b: (a * a + b * b) / 2, progress=False)
    assert "gradient in b" in run.warnings[0]


def test_a_stochastic_gradient_and_a_concave_part_in_a_box_are_no_slips():
    boxed = chains(lmc.MYULA, prox=lmc.prox.Box(-1.0, 1.0), smoothing=0.1)
    for sampler, potential in ((chains(lmc.ULA), noisy), (boxed, lambda a, b: -a * a - b * b)):
        assert not any(
            "potential" in w or "sign" in w for w in sample(sampler, potential, 5).warnings
        )


def test_a_gradient_that_overflows_both_ways_is_no_hole():
    holes = Holes(Space({"x": torch.zeros(2)}, None))
    values, grad = torch.zeros(8), torch.tensor([torch.inf, -torch.inf]).expand(8, 2)
    holes.begin_path(values)
    holes.see(torch.zeros(8, 2), values, grad)
    holes.end_path()
    holes.begin_path(values)
    holes.see(torch.zeros(8, 2), values, grad * torch.tensor([1.0, 0.0]))
    with pytest.raises(ValueError, match="gradient in x is NaN"):
        holes.end_path()
