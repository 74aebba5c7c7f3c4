"""`empirical_bayes`, against marginal likelihoods in closed form."""

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

import torchlmc as lmc
from torchlmc import linops, prox

pytestmark = pytest.mark.filterwarnings("error::torchlmc.ConvergenceWarning")


def fit(*arguments, **options):
    return lmc.empirical_bayes(*arguments, progress=False, **options)


def number(value, device="cpu"):
    return torch.tensor(float(value), device=device, requires_grad=True)


def gaussian_fit(y, start, build, chains=1):
    """x has the precision theta, and y = x + noise, so y has the variance 1 + 1 / theta."""
    theta = number(start, y.device)
    x = torch.zeros(chains, len(y), device=y.device, requires_grad=True)
    found = fit(
        build([x]),
        lambda x: ((x - y) ** 2 + theta * x**2 - theta.log()).sum(1) / 2,
        [theta],
    )
    assert theta == found.values[0]
    assert found.history[0][0] == pytest.approx(start)
    return found


def kinetic(params):
    return lmc.KLMC(params, 0.6, friction=1.0)  # It is exact on a Gaussian.


@pytest.mark.parametrize("factor", [0.01, 100])
def test_the_maximum_of_a_closed_form_is_found_from_afar(factor, device):
    y = 5**0.5 * torch.randn(500, device=device)
    variance = y.square().mean().item()
    exact = 1 / (variance - 1)
    found, error = (
        gaussian_fit(y, factor * exact, kinetic, 4),
        variance * (2 / 500) ** 0.5 * exact**2,
    )
    assert abs(found.values[0].item() - exact) < 0.5 * error
    assert found.errors[0].item() == pytest.approx(error, rel=0.15)


def laplace_data():
    """With the weight of the largest marginal likelihood."""
    y = torch.distributions.Laplace(0.0, 2.0).sample([1000]) + torch.randn(1000)

    def energy(w):
        tails = (w * side + special.log_ndtr(-side - w) for side in np.outer((1, -1), y.numpy()))
        return -(np.log(w) + w * w / 2 + np.logaddexp(*tails)).sum()

    return y, optimize.minimize_scalar(energy, bounds=(0.01, 10)).x


SAMPLERS = {
    "SKROCK": lambda x, g: lmc.SKROCK([x], 0.4, stages=3, prox=g, smoothing=0.05),
    "MYULA": lambda x, g: lmc.MYULA([x], 0.1, prox=g, smoothing=0.2),
    "PGLD": lambda x, g: lmc.PGLD([x], 0.1, prox=g),
    "MYMALA": lambda x, g: lmc.MYMALA([x], 0.15, prox=g, smoothing=0.15),
}


@pytest.mark.parametrize(("factor", "start"), [(0.01, 0), (100, 0), (100, 1)])
@pytest.mark.parametrize(
    "name", ["SKROCK", *(pytest.param(n, marks=pytest.mark.slow) for n in list(SAMPLERS)[1:])]
)
def test_a_laplace_priors_weight_is_found_within_five_percent(name, factor, start):
    y, exact = laplace_data()
    weight, x = number(factor * exact), (start * y).requires_grad_()
    sampler = SAMPLERS[name](x, prox.L1(weight))
    lr = sampler.param_groups[0]["lr"]
    fit(sampler, lambda x: (x - y).square().sum() / 2, [weight])
    assert weight.item() == pytest.approx(exact, rel=0.05)
    assert sampler.param_groups[0]["lr"] == lr


def test_a_mean_of_either_sign_and_a_spread_are_found_together():
    y, unknowns = 3 + 2 * torch.randn(400), torch.tensor([-300.0, 170.0], requires_grad=True)

    def potential(x):
        mean, spread = unknowns
        return ((x - y) ** 2 / 2 + ((x - mean) / spread) ** 2 / 2 + spread.log()).sum(1)

    found = fit(kinetic([y.repeat(4, 1).requires_grad_()]), potential, unknowns)
    spread = (y.var(correction=0) - 1).sqrt()
    errors = torch.stack((y.std() / 20, y.var() / spread / 800**0.5))
    assert ((unknowns - torch.stack((y.mean(), spread))).abs() < 0.5 * errors).all()
    torch.testing.assert_close(found.errors[0], errors, rtol=0.15, atol=0)


@pytest.mark.slow
def test_the_standard_errors_match_the_scatter_over_repeated_data():
    """Half of the information is missing, so errors that ignored that would be half as large."""
    fits = [gaussian_fit(2**0.5 * torch.randn(2000), 1.0, kinetic) for _ in range(20)]
    scores = [((found.values[0] - 1) / found.errors[0]).item() for found in fits]
    assert 0.001 < stats.chi2(20).cdf(np.square(scores).sum()) < 0.999


@pytest.mark.parametrize(
    ("build", "shape", "directions"),
    [
        (prox.L1, (3, 4), 12),
        (lambda w: prox.L21(w, -1), (3, 4), 12),
        (prox.TV, (2, 3, 4), 22),
        (prox.TGV, (3, 4), 9),
        (lambda w: prox.ElasticNet(0.0, w), (3, 4), 6),
        (lambda w: prox.Composed(prox.L21(w), linops.Gradient()), (3, 4), 11),
        (lambda w: prox.Composed(prox.L1(w), linops.AsComplex()), (3, 2), 6),
        (lambda w: prox.Composed(prox.L1(w), torch.eye(4)[0] * linops.Identity()), (3, 4), 3),
        (lambda w: prox.Composed(prox.L1(w), linops.Stack(linops.Mask(torch.eye(4)).T)), (4, 4), 4),
        (lambda w: prox.Sum(prox.GaussianData(torch.ones(4)), prox.L1(w)), (3, 4), 12),
        (lambda w: prox.Sum(prox.NonNegative(), prox.L1(w)), (3, 4), 12),
    ],
)
def test_a_homogeneous_term_has_a_power_of_its_weight_for_a_normaliser(build, shape, directions):
    normaliser = build(number(3)).log_normaliser(torch.ones(shape))
    assert normaliser.item() == pytest.approx(-directions * np.log(3))


def test_the_normaliser_of_an_elastic_net_is_its_integral():
    grid = torch.linspace(-20, 20, 400_001).double()
    terms = [prox.ElasticNet(number(w), number(r)) for w, r in ((0.5, 2.0), (3.0, 0.4))]
    gaps = [(-g.value(grid, 1)).logsumexp(0) - g.log_normaliser(grid[:1]) for g in terms]
    assert gaps[0].item() == pytest.approx(gaps[1].item(), abs=1e-6)


def test_a_fit_that_cannot_be_trusted_says_why():
    y, _ = laplace_data()
    weight = number(1)
    slow = lmc.MYULA([y.clone().requires_grad_()], 1e-4, prox=prox.L1(weight), smoothing=0.1)
    with pytest.warns(lmc.ConvergenceWarning, match="have not settled"):
        fit(slow, lambda x: (x - y).square().sum() / 2, [weight], steps=200)
    noise = 0.8 * torch.randn(1000)  # There is nothing to find, and the weight rises without end.
    coarse = SAMPLERS["MYULA"](noise.clone().requires_grad_(), prox.L1(weight))
    with pytest.warns(lmc.ConvergenceWarning, match="lower smoothing"):
        fit(coarse, lambda x: (x - noise).square().sum() / 2, [weight], steps=400)


def test_bad_input_is_named_and_a_divergence_puts_the_parameters_back():
    x, weight, each = (
        torch.ones(2, 3, requires_grad=True),
        number(1),
        torch.ones(2, 1).requires_grad_(),
    )

    def myula(g, **settings):
        return lmc.MYULA([x], 0.1, prox=g, smoothing=0.1, **settings)

    for sampler, parameters, message in [
        (myula(prox.L1(1.0)), [weight], "nothing depends on parameters"),
        (myula(prox.L1(weight)), [torch.tensor(1.0)], "requires_grad=True"),
        (myula(prox.L1(weight)), [x], "is sampled"),
        (myula(prox.L1(weight), temperature=2.0), [weight], "temperature 1"),
        (myula(prox.MCP(weight, 2.0)), [weight], "normaliser of this MCP"),
        (myula(prox.L1(each)), [each], "copies of one problem"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            fit(sampler, lambda x: x.square().sum(1), parameters)
    boxed = myula(prox.Sum(prox.L1(weight), prox.Box(-9.0, 9.0)))
    with pytest.raises(ValueError, match="normaliser of this Sum"):  # A prior on it is none.
        fit(boxed, lambda x: x.square().sum(1) + weight - weight.log(), [weight])
    noisy = lmc.IMLA([x], 0.1, prox=prox.GaussianData(torch.ones(3), weight))
    with pytest.raises(ValueError, match="shows 2 chains"):
        fit(noisy, lambda x: 3 * weight.log(), [weight])
    with pytest.raises(lmc.DivergenceError, match="Lower lr"):
        fit(myula(prox.L1(weight)), lambda x: 1e6 * x.square().sum(1), [weight])
    assert weight == 1
