import math
import signal

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchlmc as lmc
from tests.helpers import Quadrature, skewed

pytestmark = pytest.mark.filterwarnings("error::torchlmc.ConvergenceWarning")


def smc(*arguments, **options):
    return lmc.smc(*arguments, progress=False, **options)


def standard(x):
    return x.square().sum(1) / 2


def assert_evidence(run, exact):
    assert abs(run.log_evidence - exact) < 4.5 * run.log_evidence_error < 0.5


def on_two_modes(narrow, particles, kind=lmc.MALA):
    """The run, the exact log evidence, and the exact weight of the narrow mode."""
    means = torch.stack((torch.full((10,), -4.0), torch.arange(10.0) - 2))
    widths, weights, eye = torch.tensor([narrow, 1.0]), torch.tensor([0.7, 0.3]), torch.eye(10)
    target = lmc.targets.GaussianMixture(means, widths[:, None, None] ** 2 * eye, weights).float()
    x = (5 * torch.randn(particles, 10)).requires_grad_()
    run = smc(kind([x], 1.0), target, lambda x: standard(x / 5))
    laws = MultivariateNormal(0 * means, (25 + widths**2)[:, None, None] * eye)
    logs = weights.log() + laws.log_prob(means)
    return run, float(logs.logsumexp(0)), float(logs.softmax(0)[0])


@pytest.mark.parametrize("narrow", [0.8, 0.5])
def test_distant_unequal_modes_get_their_weights_and_the_evidence(narrow):
    run, log_evidence, weight = on_two_modes(narrow, 4000)
    assert_evidence(run, log_evidence)
    assert run.log_evidence_error < 0.05
    error = math.sqrt(weight * (1 - weight) / 4000)
    assert (run[0].draws.sum(2) < -8).float().mean() == pytest.approx(weight, abs=4.5 * error)
    assert f"log evidence {run.log_evidence:.3f}" in run.summary()
    assert "nan" not in run.summary()


def test_a_conjugate_regression_has_its_evidence_and_posterior(device):
    features = torch.randn(30, 3) * torch.tensor([1, 30, 0.1]) + 1
    y = features @ torch.randn(3) + torch.randn(30)
    w, data = (
        torch.randn(1000, 3, device=device, requires_grad=True),
        (features.to(device), y.to(device)),
    )

    def likelihood(w):
        return standard(data[1] - w @ data[0].T) + 15 * math.log(2 * math.pi)

    run, features = smc(lmc.MALA([w], 1e-4), likelihood, standard), features.double()
    marginal = MultivariateNormal(0 * y.double(), features @ features.T + torch.eye(30))
    assert_evidence(run, float(marginal.log_prob(y.double())))
    covariance = (features.T @ features + torch.eye(3)).inverse()
    errors = run[w].mean.cpu() - covariance @ features.T @ y.double()
    assert (errors.abs() < 4.5 * (covariance.diag() / 1000).sqrt()).all()


def sharp(x):
    return 6 * skewed(x - 1)


@pytest.mark.parametrize(
    ("kind", "settings", "prior"),
    [
        (lmc.HMC, {"steps": 3}, standard),
        (lmc.NUTS, {"max_depth": 3}, standard),
        (lmc.MMALA, {}, standard),
        (lmc.PCNL, {"covariance": [1.0, 1.0]}, None),
        (lmc.PCNL, {"covariance": [1.0, 1.0]}, standard),
        (lmc.MYMALA, {"prox": lmc.prox.ElasticNet(0, 1), "smoothing": 0.1}, None),
    ],
)
def test_any_metropolis_sampler_serves_even_from_a_start_that_is_not_the_prior(
    kind, settings, prior
):
    x = torch.rand(600, 2).requires_grad_()
    run, exact = (
        smc(kind([x], 0.1, **settings), sharp, prior),
        Quadrature(lambda x: sharp(x) + standard(x)),
    )
    assert_evidence(run, math.log(exact.mass / (2 * math.pi)))
    exact.assert_matches(run[x].draws)


@pytest.mark.parametrize(
    ("kind", "settings"), [(lmc.MMALA, {}), (lmc.PCNL, {"covariance": [1e3] * 2})]
)
def test_a_uniform_prior_keeps_its_walls(kind, settings):
    def box(x):
        return torch.zeros(len(x)).where(((x > 0) & (x < 3)).all(1), math.inf)

    x = (3 * torch.rand(400, 2)).requires_grad_()
    assert_evidence(
        smc(kind([x], 0.1, **settings), skewed, box), math.log(Quadrature(skewed, 0, 3).mass / 9)
    )
    assert x.min() > 0


def test_binary_particles_have_the_evidence_by_enumeration():
    def likelihood(x):
        return (x @ torch.arange(8.0).sin() - 2).square() * 2

    x, states = torch.randint(2, (1000, 8)).float(), torch.cartesian_prod(*[torch.arange(2.0)] * 8)
    run = smc(lmc.DMALA([x.requires_grad_()], 0.2), likelihood, None)
    assert_evidence(run, float((-likelihood(states)).exp().mean().log()))


def test_data_that_are_impossible_for_most_particles():
    x = torch.randn(2000, 1, requires_grad=True)
    run = smc(lmc.MALA([x], 0.1), lambda x: (0 * x[:, 0]).where(x[:, 0] > 2, math.inf), standard)
    assert abs(run.log_evidence - math.log(0.02275)) < 4.5 * run.log_evidence_error < 1
    assert x.min() > 2


def test_a_collapse_is_named_where_no_jumps_can_mend_it():
    class Confined(lmc.MALA):
        has_density = False

    with pytest.warns(lmc.ConvergenceWarning, match="collapsed.*more particles"):
        on_two_modes(0.5, 2000, Confined)


def two_skewed_modes(x):
    return -torch.logaddexp(-skewed(8 * (x - 2)) + 3, -skewed(2 * (x + 2)))


def test_jumps_keep_the_law_of_skewed_modes_under_a_prox(device):
    x = torch.randn(3000, 2, device=device, requires_grad=True)
    sampler = lmc.MYMALA([x], 0.1, prox=lmc.prox.ElasticNet(0, 0.1), smoothing=0.01)
    run = smc(sampler, two_skewed_modes, None)
    exact = Quadrature(lambda x: two_skewed_modes(x) + 0.1 * standard(x))
    assert "Jumps" in run.notes[-1]
    assert_evidence(run, math.log(exact.mass * 0.1 / (2 * math.pi)))
    exact.assert_matches(run[x].draws.cpu())


def test_jumps_that_do_not_settle_say_how_far_a_weight_moved(monkeypatch):
    monkeypatch.setattr("torchlmc.inference.sequential._jumps._ROUNDS", (2,))
    with pytest.warns(lmc.ConvergenceWarning, match="weight is off by 0.[1-9]"):
        on_two_modes(0.4, 4000)


@pytest.mark.parametrize(
    ("build", "likelihood", "prior", "message"),
    [
        (lambda x: lmc.ULA(x, 0.1), sharp, standard, "Metropolis sampler"),
        (lambda x: lmc.MALA(x, 0.1, temperature=2), sharp, standard, "temperature must be 1"),
        (lambda x: lmc.MALA(x, 0.1), lambda x: sharp(x).sum(), standard, "likelihood gives 1"),
        (lambda x: lmc.MALA(x, 0.1), lambda x: x[:, 0].log(), standard, "NaN"),
        (lambda x: lmc.PCNL(x, 0.1, covariance=[1.0, 1.1]), sharp, standard, "prior=None"),
    ],
)
def test_a_bad_call_is_named(build, likelihood, prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smc(build([torch.randn(100, 2, requires_grad=True)]), likelihood, prior)


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path):
    start, calls = torch.randn(200, 2), []

    def interrupted(x):
        calls.append(None)
        if len(calls) == 20:
            signal.raise_signal(signal.SIGINT)
        return sharp(x)

    def run(likelihood, path):
        sampler = lmc.MALA([start.clone().requires_grad_()], 0.1, seed=0)
        return smc(sampler, likelihood, standard, checkpoint=path)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(interrupted, tmp_path / "run.pt")
    finally:
        signal.signal(signal.SIGINT, previous)
    resumed, unbroken = run(sharp, tmp_path / "run.pt"), run(sharp, None)
    assert torch.equal(resumed[0].draws, unbroken[0].draws)
    assert resumed.log_evidence == unbroken.log_evidence
