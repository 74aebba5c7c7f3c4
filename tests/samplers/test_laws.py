"""Long-run means and covariances against quadrature and closed forms."""

import functools
import math

import pytest
import torch

import torchlmc as lmc
from tests.helpers import Quadrature, assert_standard_normal, sample, skewed
from torchlmc import geometry, linops, prox

CHAINS = 4096
M, Q = [[1, 0.3], [0.3, 0.7]], [[1, -0.2], [-0.2, 1.3]]
G, MIRROR = prox.L1(0.8, [0.4, -1.0]), geometry.HyperbolicEntropy([0.9, 1.3])

DATA = prox.GaussianData([1.0, -0.5], 0.9, linops.Matrix(torch.tensor(Q), (2,)))
WALLS = prox.Box([0.0, -1.4], [1.4, math.inf])  # They lie on the edges of the quadrature's cells.


class Wedge(prox.Prox):
    """A skewed, correlated g: an uneven kink and a ridge along each of two rotated axes."""

    def turned(self, x):
        return x @ x.new_tensor([[0.6, 0.8], [0.8, -0.6]])  # its own inverse

    def forward(self, x, step):
        z = self.turned(x)
        return self.turned(
            (z - z.clamp(-0.2 * step, 1.5 * step)) / (1 + step * x.new_tensor([1, 3]))
        )

    def value(self, x, batch_dims=0):
        z = self.turned(x)
        terms = (torch.maximum(1.5 * z, -0.2 * z) + x.new_tensor([1, 3]) * z * z / 2).sum(-1)
        return terms if batch_dims else terms.sum()


def flat(x):
    return 0 * x.sum(1)


def bumpy(x):
    """Its Hessian is diagonal in rotated axes, and its inverse is simple."""
    z = Wedge().turned(x)
    return z[:, 0] ** 2 / 4 + z[:, 1] ** 2 / 2 + torch.nn.functional.softplus(2 * z[:, 1] + 1)


def uncorrected(x):
    """Plain IHPULA on `bumpy`: along the stiff axis it samples exp(-U) / M."""
    s = (2 * Wedge().turned(x)[:, 1] + 1).sigmoid()
    return bumpy(x) - (1 + 4 * s * (1 - s) + 0.5 + 0.05).log()


POTENTIALS = {
    "f": (skewed, skewed),
    "f + g": (skewed, lambda x: skewed(x) + G.value(x, 1)),
    "g": (flat, lambda x: Wedge().value(x, 1)),
    "f + g D": (skewed, lambda x: skewed(x) + x.square().sum(1) / 4 + 0.8 * x.diff().abs()[:, 0]),
    "data + g": (flat, lambda x: DATA.value(x, 1) + G.value(x, 1)),
    "f inside": (skewed, lambda x: skewed(x) + G.value(x, 1) + WALLS.value(x, 1)),
    "bumpy": (bumpy, bumpy),
    "uncorrected": (bumpy, uncorrected),
    "f + prior": (
        skewed,
        lambda x: skewed(x) + (x @ torch.tensor(M).to(x).inverse() * x).sum(1) / 2,
    ),
}


@functools.cache
def law(name):
    return Quadrature(POTENTIALS[name][1])


def draws(build, lr, target, device, steps, chains=CHAINS):
    x = law(target).draw(chains).to(device, torch.float32).requires_grad_()
    return sample(build([x], lr), POTENTIALS[target][0], steps, warmup=steps // 2)[x].draws


def tied(kind, **settings):
    """The smoothing shrinks with the step, so that the limit is the true target."""
    return lambda x, lr: kind(x, lr, prox=G, smoothing=lr, **settings)


def split(x, lr):
    return lmc.SplitGibbs(x, lr, data_prox=DATA, prox=G, coupling=(3 * lr) ** 0.5, smoothing=2 * lr)


def fixed(kind, **settings):
    return functools.partial(kind, **settings)


EXACT = {
    "MALA": (lmc.MALA, 0.6, "f"),
    "preconditioned MALA": (fixed(lmc.MALA, preconditioner=M), 0.6, "f"),
    "HMC": (fixed(lmc.HMC, steps=3, preconditioner=M, jitter=0.3), 1.1, "f"),
    "MYMALA": (fixed(lmc.MYMALA, prox=G, smoothing=1.0), 0.4, "f + g"),
    "NUTS": (fixed(lmc.NUTS, preconditioner=M), 1.15, "f"),
    "PCNL": (fixed(lmc.PCNL, covariance=M), 0.6, "f + prior"),
    "MMALA": (lmc.MMALA, 1.0, "bumpy"),
    "MMALA, own metric": (fixed(lmc.MMALA, metric=lambda x: 1 + (x - 1).square()), 1.0, "f"),
    "ProxMALA": (fixed(lmc.ProxMALA, prox=Wedge()), 0.6, "g"),
}
DUAL = {"data_prox": prox.ElasticNet(0, 0.5), "prox": prox.L1(0.8), "operator": linops.Gradient(1)}
FROZEN_ADAM = {
    "num_data": 1,
    "temperature": 1.0,
    "betas": (0.5, 0.9),
    "eps": 1.0,
    "weight_decay": 0,
}
FROZEN_ADAM |= {"prior": None, "adapt_steps": 1}
BIASED = {
    "ULA": (lmc.ULA, 0.2, "f"),
    "PULA": (fixed(lmc.PULA, preconditioner=M), 0.2, "f"),
    "IHPULA": (lmc.IHPULA, 0.5, "uncorrected"),
    "corrected IHPULA": (fixed(lmc.IHPULA, correction=True), 0.5, "bumpy"),
    "MLA": (fixed(lmc.MLA, mirror=MIRROR), 0.08, "f"),
    "Ahn-Chewi": (fixed(lmc.MLA, mirror=MIRROR, inner_steps=3), 0.08, "f"),
    "MYULA": (tied(lmc.MYULA), 0.15, "f + g"),
    "ProxULA": (fixed(lmc.ProxULA, prox=Wedge()), 0.08, "g"),
    "PGLD": (fixed(lmc.PGLD, prox=G), 0.25, "f + g"),
    "PPULA": (tied(lmc.PPULA, preconditioner=M, metric=Q), 0.15, "f + g"),
    "FBULA": (tied(lmc.FBULA), 0.08, "f + g"),
    "left BMUMLA": (tied(lmc.BMUMLA, mirror=MIRROR, envelope_mirror=MIRROR), 0.08, "f + g"),
    "right BMUMLA": (
        tied(lmc.BMUMLA, mirror=MIRROR, envelope_mirror=MIRROR, side="right"),
        0.08,
        "f + g",
    ),
    "ULPDA": (fixed(lmc.ULPDA, **DUAL), 0.1, "f + g D"),
    "KLMC": (fixed(lmc.KLMC, friction=1.0), 1.4, "f"),
    "MCLMC": (fixed(lmc.MCLMC, length=2.0), 1.2, "f"),
    "SKROCK": (fixed(lmc.SKROCK, stages=3), 1.5, "f"),
    "ZigZag": (lmc.ZigZag, 0.6, "f"),
    "BouncyParticle": (lmc.BouncyParticle, 0.5, "f"),
    "IMLA": (fixed(lmc.IMLA, prox=Wedge()), 0.6, "g"),
    "SplitGibbs": (split, 0.15, "data + g"),
    "reflected MYULA": (tied(lmc.MYULA, reflect=WALLS), 0.2, "f inside"),
    "reflected SKROCK": (tied(lmc.SKROCK, stages=3, reflect=WALLS), 0.4, "f inside"),
    "SGLD": (fixed(lmc.SGLD, num_data=1), 0.2, "f"),
    "PSGLD": (fixed(lmc.PSGLD, num_data=1, alpha=0.999, eps=1.0), 0.25, "f"),
    "SGHMC": (fixed(lmc.SGHMC, num_data=1, momentum=0.5), 0.25, "f"),
    "AdamSGHMC": (fixed(lmc.AdamSGHMC, **FROZEN_ADAM), 2.8, "f"),
    "SPGLD": (fixed(lmc.SPGLD, num_data=1, prox=G), 0.25, "f + g"),
    "SSGLD": (fixed(lmc.SSGLD, num_data=1, prox=G), 0.15, "f + g"),
}


@pytest.mark.parametrize("name", EXACT)
def test_metropolis_samplers_are_exact_at_a_large_step(name, device):
    build, lr, target = EXACT[name]
    found = draws(build, lr, target, device, 100)
    assert 0.2 < (found.diff(dim=1) != 0).float().mean() < 0.85
    for estimate in (torch.mean, torch.std):
        exact = law(target).draw(10**6)
        errors = estimate(found.cpu(), (0, 1)) - estimate(exact, 0)
        assert (errors.abs() < 0.025 * exact.std(0)).all()
    law(target).assert_matches(found)


def test_nuts_is_exact_with_deep_trees_and_records_them():
    scales, x = torch.tensor([1.0, 6.0]), law("f").draw(2048).float()
    x = (x * scales).requires_grad_()
    run = sample(lmc.NUTS([x], 0.4), lambda x: skewed(x / scales), 40)
    law("f").assert_matches(run[x].draws / scales)
    depths, steps = run.stats["tree_depth"], run.stats["n_steps"]
    assert ((2 ** (depths - 1) <= steps) & (steps < 2**depths)).all()
    assert depths.unique().tolist()[:5] == [1, 2, 3, 4, 5]
    assert not run.divergences.any()


@pytest.mark.parametrize("values", [2, 3])
def test_dmala_matches_enumeration(values, device):
    states = torch.cartesian_prod(*[torch.arange(values)] * 4)
    states = states.float() if values == 2 else torch.eye(3)[states]
    size = states[0].numel()
    couplings, field = 0.6 * torch.arange(size**2).sin().view(size, size), torch.arange(size).cos()

    def potential(x):
        x = x.flatten(1)
        return ((x @ couplings.to(x) + field.to(x)) * x).sum(1) + 2 * x[:, :3].prod(1)

    x = states[:1].repeat_interleave(CHAINS, 0).to(device).requires_grad_()
    sampler = lmc.DMALA([x], 0.4, categorical=values > 2)
    means = sample(sampler, potential, 100, warmup=50)[x].draws.mean(1).cpu()
    exact = torch.tensordot((-potential(states)).softmax(0), states, 1)
    errors = (means.mean(0) - exact).abs()
    assert (errors < 4.5 * means.std(0) / CHAINS**0.5).all()
    assert (errors < 0.025 * (exact * (1 - exact)).sqrt()).all()


@pytest.mark.slow
def test_sgnht_holds_its_temperature_under_noise_that_heats_sghmc(device):
    def noisy(kind):
        x = law("f").draw(1024).to(device, torch.float32).requires_grad_()
        sampler = kind([x], 0.01, num_data=1)
        return sample(
            sampler,
            lambda x: skewed(x) + (5 * torch.randn_like(x) * x).sum(1),
            150,
            warmup=1500,
            thin=4,
        )[x].draws

    law("f").assert_matches(noisy(lmc.SGNHT), bias=0.02)
    assert law("f").errors(noisy(lmc.SGHMC))[0].max() > 0.5


@pytest.mark.slow
def test_contour_sgld_weighs_two_modes_of_which_sgld_sees_one():
    target = lmc.targets.GaussianMixture([[-5.0], [4.0]], [[[1.0]], [[0.64]]], [0.3, 0.7]).float()

    def run(kind):
        x = torch.full((256, 1), -5.0, requires_grad=True)
        return sample(kind([x], 0.1, num_data=1), target, 600, warmup=3000, thin=5)[x]

    found = run(lmc.ContourSGLD)
    assert (found.mean - 1.3).abs() < 4.5 * found.mcse + 0.1
    assert found.mcse < 0.2
    assert float(found.std) == pytest.approx((0.3 + 0.448 + 0.21 * 81) ** 0.5, rel=0.04)
    assert float(found.quantile(0.65)) == pytest.approx(4, abs=0.15)
    assert run(lmc.SGLD).mean < -4.5


@pytest.mark.slow
@pytest.mark.parametrize("name", BIASED)
def test_bias_shrinks_with_the_step(name, device):
    """At an eighth of the step, at most a third of the bias is left."""
    build, lr, target = BIASED[name]
    coarse, standard = law(target).errors(draws(build, lr, target, device, 60))
    assert (coarse.abs() > 6 * standard).any()
    assert coarse.abs().max() < 0.25
    fine = draws(build, lr / 8, target, device, 240, CHAINS // 2)
    law(target).assert_matches(fine, bias=float(coarse.abs().max()) / 3)


@pytest.mark.slow
def test_plain_ihpula_misses_the_target_however_small_the_step():
    errors, standard = law("bumpy").errors(draws(lmc.IHPULA, 0.05, "bumpy", "cpu", 700))
    assert (errors.abs() > 8 * standard).any()


@pytest.mark.parametrize("temperature", [1.0, 2.5])
def test_ulas_variance_is_that_of_its_discretisation(temperature, device):
    x, lr, precision = torch.zeros(100_000, device=device, requires_grad=True), 0.3, 4.0
    sampler = lmc.ULA([x], lr, temperature=temperature)
    for _ in range(10):
        sampler.step(lambda: (precision * (x - 1).square() / 2).sum())
    assert_standard_normal(
        (x - 1) / math.sqrt(temperature / (precision * (1 - lr * precision / 2)))
    )


@pytest.mark.parametrize("lr", [0.1, 30.0])
def test_imla_is_exact_on_a_gaussian_at_any_step(lr, device):
    x = torch.ones(50_000, device=device, requires_grad=True)
    sampler = lmc.IMLA([x], lr, prox=prox.GaussianData(1.0, 0.5), temperature=2.0)
    for _ in range(120):
        sampler.step()
    assert_standard_normal((x - 1) / 0.5**0.5)


def test_split_gibbs_draws_exactly_under_complex_data(device):
    """With z held at 0, each frequency of a real scene has a known variance and mean."""
    mask, y = torch.tensor([[1.0, 1, 0, 0]]), torch.tensor([[2, 1 + 3j, 0, 0]])
    term, like = prox.GaussianData(y, 0.5, linops.Fourier(mask)), torch.zeros(20_000, 1, 4)
    found = term.draw(like.to(device), 2.0, 1.0, torch.randn_like).cpu()[:, 0]
    rows = torch.fft.fft(torch.eye(4), norm="ortho")[:2]
    precision = 4 * (rows.mH @ rows).real + torch.eye(4) / 2
    mean = torch.linalg.solve(precision, 4 * (rows.mH @ y[0, :2]).real)
    assert_standard_normal((found - mean) @ torch.linalg.cholesky(precision))


def test_split_gibbs_draws_exactly_under_very_precise_data():
    keep = torch.arange(20_000) % 2
    term = prox.GaussianData(0 * keep, 1 / 300, linops.Mask(keep))
    found = term.draw(torch.zeros(20_000), 1.0, 1.0, torch.randn_like)
    assert_standard_normal(found * (1 + 300**2 * keep).sqrt())


@pytest.mark.parametrize("kind", [lmc.MYULA, fixed(lmc.SKROCK, stages=4)])
def test_reflection_keeps_a_flat_law_flat_and_never_calls_the_closure_outside(kind, device):
    walls, seen = prox.Box(1.0, 2.0), []
    x = torch.full((20_000,), 1.1, device=device, requires_grad=True)
    sampler = kind([x], 3.0, reflect=walls, smoothing=None if kind is not lmc.MYULA else 1.0)
    for _ in range(3):  # Each step crosses the box several times.
        sampler.step(lambda: seen.append(walls.value(x)) or 0 * x)
    assert not any(seen)
    assert_standard_normal(torch.special.ndtri((x.double() - 1).clamp(1e-7, 1 - 1e-7)))


def test_each_chain_can_have_its_own_step_and_temperature(device):
    hot = torch.arange(2 * CHAINS, device=device) % 2 == 1
    x = law("f").draw(2 * CHAINS).to(device).requires_grad_()
    sampler = lmc.MALA([x], torch.where(hot, 0.5, 0.2), temperature=torch.where(hot, 2.0, 1.0))
    found = sample(sampler, skewed, 100, warmup=50)[x].draws
    law("f").assert_matches(found[~hot])
    Quadrature(lambda x: skewed(x) / 2).assert_matches(found[hot])


@pytest.mark.parametrize(
    ("mirror", "high"), [(geometry.NegativeEntropy(), 9.0), (geometry.BoxEntropy(0.0, 2.0), 2.0)]
)
def test_mirror_maps_keep_a_chain_in_their_domain(mirror, high):
    def potential(x):
        barrier = -4 * (x.log() + (high - x).log()).sum(1)
        return barrier + 3 * x[:, 0] + (x[:, 0] - x[:, 1]).square()

    exact = Quadrature(potential, 0, high)
    x = exact.draw(CHAINS).requires_grad_()
    exact.assert_matches(sample(lmc.MLA([x], 0.002, mirror=mirror), potential, 300)[x].draws, 0.003)


FEATURES = torch.stack((torch.arange(200.0).sin(), torch.arange(200.0).add(1).sin() + 0.3), 1)
TARGETS = FEATURES @ torch.tensor([0.15, -0.1]) + torch.arange(200.0).mul(2.7).sin()


def minibatch_loss(w):
    rows = torch.randint(200, (len(w), 20), device=w.device)
    predictions = (FEATURES.to(w)[rows] * w[:, None]).sum(2)
    return (predictions - TARGETS.to(w)[rows]).square().mean(1) / 2


def minibatch_draws(kind, lr, device, **settings):
    w = torch.zeros(512, 2, device=device, requires_grad=True)
    sampler = kind([w], lr, num_data=200, **settings)
    return sample(sampler, minibatch_loss, 100, warmup=2000, thin=10)[w].draws.cpu()


@pytest.mark.parametrize(("kind", "lr"), [(lmc.SGLD, 0.008), (lmc.SGHMC, 0.0008)])
def test_minibatch_regression_has_the_closed_form_posterior(kind, lr, device):
    precision = FEATURES.T @ FEATURES + 30 * torch.eye(2)
    mean = torch.linalg.solve(precision, FEATURES.T @ TARGETS)
    found = minibatch_draws(kind, lr, device, weight_decay=30 / 200)
    whitened = (found - mean) @ torch.linalg.cholesky(precision)
    # The minibatches' own noise adds about 1% to the variance at this step.
    Quadrature(lambda z: z.square().sum(1) / 2).assert_matches(whitened, bias=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [lmc.SPGLD, lmc.SSGLD])
def test_minibatch_lasso_matches_quadrature(kind, device):
    def potential(z):
        return (z / 10 @ FEATURES.double().T - TARGETS).square().sum(1) / 2 + z.abs().sum(1)

    found = minibatch_draws(kind, 0.008, device, prox=prox.L1(10 / 200))
    Quadrature(potential).assert_matches(10 * found, bias=0.02)
