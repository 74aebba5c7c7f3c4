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
    "bumpy": (bumpy, bumpy),
    "uncorrected": (bumpy, uncorrected),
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


def fixed(kind, **settings):
    return functools.partial(kind, **settings)


EXACT = {
    "MALA": (lmc.MALA, 0.6, "f"),
    "preconditioned MALA": (fixed(lmc.MALA, preconditioner=M), 0.6, "f"),
    "HMC": (fixed(lmc.HMC, steps=3, preconditioner=M, jitter=0.3), 1.1, "f"),
    "MYMALA": (fixed(lmc.MYMALA, prox=G, smoothing=1.0), 0.4, "f + g"),
    "ProxMALA": (fixed(lmc.ProxMALA, prox=Wedge()), 0.6, "g"),
}
DUAL = {"data_prox": prox.ElasticNet(0, 0.5), "prox": prox.L1(0.8), "operator": linops.Gradient(1)}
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
    "SKROCK": (fixed(lmc.SKROCK, stages=3), 1.5, "f"),
    "SGLD": (fixed(lmc.SGLD, num_data=1), 0.2, "f"),
    "PSGLD": (fixed(lmc.PSGLD, num_data=1, alpha=0.999, eps=1.0), 0.25, "f"),
    "SGHMC": (fixed(lmc.SGHMC, num_data=1, momentum=0.5), 0.25, "f"),
    "SPGLD": (fixed(lmc.SPGLD, num_data=1, prox=G), 0.25, "f + g"),
    "SSGLD": (fixed(lmc.SSGLD, num_data=1, prox=G), 0.15, "f + g"),
}


@pytest.mark.parametrize("name", EXACT)
def test_metropolis_samplers_are_exact_at_a_large_step(name, device):
    build, lr, target = EXACT[name]
    found = draws(build, lr, target, device, 100)
    assert 0.2 < (found.diff(dim=1) != 0).float().mean() < 0.85
    law(target).assert_matches(found)


@pytest.mark.parametrize("name", BIASED)
def test_bias_shrinks_with_the_step(name, device):
    """At an eighth of the step, at most a third of the bias is left."""
    build, lr, target = BIASED[name]
    coarse, standard = law(target).errors(draws(build, lr, target, device, 60))
    assert (coarse.abs() > 6 * standard).any()
    assert coarse.abs().max() < 0.25
    fine = draws(build, lr / 8, target, device, 240, CHAINS // 2)
    law(target).assert_matches(fine, bias=float(coarse.abs().max()) / 3)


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


@pytest.mark.parametrize("kind", [lmc.SPGLD, lmc.SSGLD])
def test_minibatch_lasso_matches_quadrature(kind, device):
    def potential(z):
        return (z / 10 @ FEATURES.double().T - TARGETS).square().sum(1) / 2 + z.abs().sum(1)

    found = minibatch_draws(kind, 0.008, device, prox=prox.L1(10 / 200))
    Quadrature(potential).assert_matches(10 * found, bias=0.02)
