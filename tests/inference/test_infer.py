import math
import signal

import pytest
import torch
from scipy import stats
from torch import distributions
from torch.distributions import constraints

import torchlmc as lmc
from scripts import models
from tests.helpers import Quadrature, skewed
from torchlmc.inference.models import _space

pytestmark = pytest.mark.filterwarnings("error::torchlmc.ConvergenceWarning")
POSITIVE = constraints.positive


def infer(potential, init, **options):
    return lmc.infer(potential, init, progress=False, **options)


def complaint(potential, init, **options):
    with pytest.warns(lmc.ConvergenceWarning) as caught:
        run = infer(potential, init, **options)
    assert str(caught[0].message) == " ".join(run.warnings)
    return " ".join(run.warnings)


@pytest.mark.parametrize(
    "name",
    [
        n if n in ("collinear", "far_start") else pytest.param(n, marks=pytest.mark.slow)
        for n in models.HARD
    ],
)
def test_a_hard_model_is_right_with_nothing_set(name):
    model = models.HARD[name]()
    run = infer(model.potential, model.init, constraints=model.constraints, ess=4000)
    assert models.worst_error(run, model.answer()) < 0.08
    assert min(min(run[n].ess.min(), run[n].ess_tail.min()) for n in run) > 3950


def branching(x):
    return skewed(x) if x[0] > 0 else skewed(x) + 0


@pytest.mark.parametrize(
    ("potential", "batched"), [(skewed, True), (skewed, False), (branching, False)]
)
def test_any_way_of_writing_the_potential_gives_the_law(potential, batched, device):
    run = infer(potential, {"x": torch.zeros(2, device=device)}, batched=batched, ess=500)
    exact = Quadrature(skewed)
    assert ((run["x"].mean.cpu() - exact.mean).abs() < 4.5 * run["x"].mcse.cpu()).all()
    assert run["x"].draws.dtype == torch.float32
    assert ("one chain at a time" in run.summary()) == (potential is branching)


SCALE = torch.tensor([[1.0, 0.6, 0], [0.6, 2, -0.3], [0, -0.3, 0.5]])
LAWS = {
    "positive": distributions.Gamma(2.0, 3.0),
    "interval": distributions.Beta(2.0, 5.0),
    "simplex": distributions.Dirichlet(torch.tensor([1.0, 2, 6])),
    "covariance": distributions.Wishart(torch.tensor(6.0), SCALE, validate_args=False),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_constraint_brings_its_jacobian(name):
    law, exact = LAWS[name], LAWS[name].sample((100_000,))
    run = infer(
        lambda x: -law.log_prob(x), {"x": exact[0]}, constraints={"x": law.support}, batched=True
    )
    assert ((run["x"].mean - exact.mean(0)).abs() <= 0.12 * exact.std(0) + 1e-6).all()
    assert ((run["x"].std - exact.std(0)).abs() <= 0.12 * exact.std(0) + 1e-6).all()


def test_correlations_have_the_spread_that_lkjs_law_gives_each():
    law, limits = distributions.LKJCholesky(3, 2.0), {"x": constraints.corr_cholesky}
    run = infer(lambda x: -law.log_prob(x), {"x": torch.eye(3)}, constraints=limits, batched=True)
    spreads = (run["x"].draws @ run["x"].draws.mT).std((0, 1))[[1, 2, 2], [0, 0, 1]]
    assert spreads.tolist() == pytest.approx([6**-0.5] * 3, rel=0.08)


def test_one_chain_a_joined_constraint_and_a_potential_that_differentiates():
    def potential(x):
        return torch.func.grad(lambda y: y**3 / 6)(x[1]) + x[0]

    limits = {"x": constraints.cat([POSITIVE, constraints.real], 0, [1, 1])}
    found = infer(potential, {"x": torch.ones(2)}, constraints=limits, chains=1, ess=100)["x"]
    assert ((found.mean - torch.tensor([1, 0])).abs() < 4.5 * found.mcse).all()


def test_many_values_with_a_few_long_directions_need_no_dense_metric():
    scales, ways = torch.logspace(-2, 2, 400), torch.linalg.qr(torch.randn(400, 3)).Q

    def potential(x):
        return ((x / scales).square().sum(-1) - 0.999 * ((x / scales) @ ways).square().sum(-1)) / 2

    run = infer(potential, {"x": torch.zeros(400)}, batched=True, ess=400)
    assert ((run["x"].draws / scales @ ways).std((0, 1)) / 1000**0.5 - 1).abs().max() < 0.15
    assert run.stats["n_steps"].float().mean() < 15


def modes(log_ratio, width):
    """The second mode has exp(log_ratio) times the mass of the first."""

    def potential(x):
        first, second = ((x - 1) / 0.1).square().sum(), ((x + 1.5) / width).square().sum()
        return -torch.logaddexp(-first / 2, log_ratio - second / 2 - len(x) * math.log(width / 0.1))

    return potential


def test_chains_in_a_negligible_mode_are_restarted_even_if_most_begin_there():
    run = infer(modes(-25.0, 0.2), {"x": torch.full((2,), -1.0)})
    assert run["x"].std.tolist() == pytest.approx([0.1, 0.1], rel=0.1)
    assert run["x"].mean.tolist() == pytest.approx([1, 1], abs=0.015)
    assert "stranded" in run.summary()


@pytest.mark.parametrize("width", [0.1, 0.25, pytest.param(0.04, marks=pytest.mark.slow)])
def test_a_mode_that_matters_is_kept_whatever_its_height(width):
    centre = (1 * width - 1.5 * 0.1) / (width + 0.1)
    assert "different modes" in (
        said := complaint(modes(0.0, width), {"x": torch.full((8,), centre)})
    )
    assert "smc" in said


@pytest.mark.slow
def test_the_neck_of_a_centred_hierarchy_is_named():
    y, errors = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12]), torch.full((8,), 12.0)
    model = models.hierarchy(y.double(), errors.double(), centred=True)
    said = complaint(model.potential, model.init, constraints=model.constraints, ess=400, chains=16)
    assert "diverged, mostly where tau is low" in said


def test_a_potential_too_large_for_float32_is_widened_or_named():
    assert infer(lambda x: skewed(x) + 4e7, {"x": torch.zeros(2)})["x"].draws.dtype == torch.float64
    assert "in float64" in complaint(
        lambda x: skewed(x.float()) + 1e7, {"x": torch.zeros(2)}, ess=50
    )


def test_an_improper_target_is_named():
    with pytest.raises((lmc.ConvergenceWarning, lmc.DivergenceError), match="finite integral"):
        infer(lambda x: torch.nn.functional.softplus(x), {"x": 0.0}, chains=8)


@pytest.mark.parametrize(
    ("potential", "init", "options", "message"),
    [
        (skewed, torch.zeros(2), {}, "init must be a dict"),
        (skewed, {"x": torch.tensor([0, math.nan])}, {}, "NaN"),
        (skewed, {"x": torch.zeros(2)}, {"constraints": {"y": POSITIVE}}, r"names \['y'\]"),
        (skewed, {"x": -torch.ones(2)}, {"constraints": {"x": POSITIVE}}, "does not meet"),
        (skewed, {"x": torch.ones(2)}, {"constraints": {"x": constraints.boolean}}, "DMALA"),
        (skewed, {"x": torch.eye(2)}, {"constraints": {"x": constraints.symmetric}}, "free entr"),
        (lambda x: x, {"x": torch.zeros(2)}, {}, "sum its terms"),
        (lambda x, y: skewed(x), {"x": torch.zeros(2), "y": 0.0}, {}, "no gradient in y"),
        (lambda x: skewed(x).mean(), {"x": torch.zeros(2)}, {"batched": True}, "for each chain"),
        (lambda x: skewed(x) + x.square().sum(), {"x": torch.ones(2)}, {"batched": True}, "alone"),
        (lambda x: skewed(x - x.mean()), {"x": torch.ones(2)}, {"batched": True}, "alone"),
        (lambda x: (x - 50).log().sum(), {"x": torch.zeros(2)}, {}, "not finite at init"),
    ],
)
def test_a_bad_model_is_named(potential, init, options, message):
    with pytest.raises((TypeError, ValueError, lmc.DivergenceError), match=message):
        infer(potential, init, **options)


@pytest.mark.parametrize("call", [30, 100, 170])
def test_an_interrupted_run_resumes_to_the_same_draws(call, tmp_path):
    calls, init, path = [], {"x": torch.zeros(2)}, tmp_path / "run.pt"

    def interrupted(x):
        calls.append(None)
        if len(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return skewed(x)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            infer(interrupted, init, checkpoint=path, ess=2000, chains=32)
    finally:
        signal.signal(signal.SIGINT, previous)
    unbroken = infer(skewed, init, ess=2000, chains=32)
    for _ in range(2):  # the second time it is finished
        resumed = infer(skewed, init, checkpoint=path, ess=2000, chains=32)
        assert torch.equal(resumed["x"].draws, unbroken["x"].draws)
        assert resumed.summary() == unbroken.summary()
    with pytest.raises(lmc.CheckpointError, match="different potential"):
        infer(lambda x: 2 * skewed(x), init, checkpoint=path, ess=2000, chains=32)


@pytest.mark.filterwarnings("ignore")
def test_arviz_gets_the_samplers_statistics_and_the_overview_shows_each_value():
    pytest.importorskip("arviz")
    run = infer(skewed, {"x": torch.zeros(2)}, ess=100)
    found = run.to_arviz().sample_stats
    torch.testing.assert_close(torch.tensor(found["lp"].values).float(), -skewed(run["x"].draws))
    assert found["diverging"].dtype == bool
    assert [ax.get_ylabel() for ax in lmc.plots.overview(run).axes[::2]] == ["x[0]", "x[1]"]


def calibration_p_value(batches):
    """Of the ranks of true values among the draws, for hierarchies simulated from their prior."""
    priors = {"tau": distributions.Gamma(4.0, 4.0), "share": distributions.Beta(2.0, 3.0)}
    limits, ranks = {name: prior.support for name, prior in priors.items()}, []
    for seed in range(batches):  # each run holds 20 independent data sets
        truth = {name: prior.sample((20,)) for name, prior in priors.items()}
        y = truth["tau"] * torch.randn(4, 20) + truth["share"] + torch.randn(4, 20)

        def potential(tau, share, z, y=y):
            own = priors["tau"].log_prob(tau) + priors["share"].log_prob(share)
            return (z.square() + (y - share - tau * z).square()).sum() / 2 - own.sum()

        init = {name: torch.full((20,), 0.5) for name in priors} | {"z": torch.zeros(4, 20)}
        run = infer(potential, init, constraints=limits, ess=100, chains=19, seed=seed)
        ranks.append(torch.stack([(run[n].draws[:, -1] < truth[n]).sum(0) for n in priors]))
    counts = [(row // 4).bincount(minlength=5) for row in torch.cat(ranks, 1)]
    return min(stats.chisquare(row).pvalue for row in counts)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlmc.ConvergenceWarning")
def test_simulation_based_calibration_passes_and_fails_without_the_jacobian(monkeypatch):
    assert calibration_p_value(15) > 0.005
    constrain = _space.Space.constrain
    monkeypatch.setattr(_space.Space, "constrain", lambda *x: (constrain(*x)[0], 0.0))
    assert calibration_p_value(15) < 1e-4
