import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from torchlmc import linops, prox

SHAPE = (2, 5, 6)
BLUR = linops.Blur(torch.tensor([[0.1, 0.5, 0.2], [0.0, 0.3, -0.1]], dtype=torch.float64))
DATA = torch.linspace(-1, 2, 30, dtype=torch.float64).view(5, 6)
PROXES = {
    "l1": prox.L1(0.6),
    "l1 with a centre": prox.L1(DATA.abs(), center=DATA),
    "elastic net": prox.ElasticNet(0.4, 1.5),
    "l21": prox.L21(0.8),
    "l21 on rows": prox.L21(0.8, dim=-1),
    "nuclear": prox.Nuclear(1.2),
    "box": prox.Box(-0.2, 0.9),
    "non-negative": prox.NonNegative(),
    "ball": prox.Ball(2.0),
    "simplex": prox.Simplex(2.0),
    "tv": prox.TV(0.3, tolerance=1e-6),
    "anisotropic tv": prox.TV(0.3, tolerance=1e-6, isotropic=False),
    "tv of signals": prox.TV(0.3, tolerance=1e-6, dims=1),
    "data": prox.GaussianData(DATA, 0.7),
    "blurred data": prox.GaussianData(DATA, 0.3, BLUR),
}
every_prox = pytest.mark.parametrize("g", PROXES.values(), ids=PROXES)


def points(*batch, device="cpu"):
    return torch.randn(*batch, *SHAPE, dtype=torch.float64, device=device)


@every_prox
def test_prox_meets_its_optimality_condition(g, device):
    """(x - p) / step is a subgradient at p: the plane through p lies below g, near and far."""
    x, step = points(device=device), 0.7
    p = g(x, step)
    assert g.value(p).isfinite()
    for scale in (1e-3, 0.1, 3):
        others = g(x + scale * points(8, device=device), step)
        others = torch.cat((others, p + scale * points(100, device=device), p.lerp(x, scale)[None]))
        plane = g.value(p) + ((x - p) / step * (others - p)).flatten(1).sum(1)
        assert (g.value(others, batch_dims=1) >= plane - 1e-6).all()


@every_prox
def test_a_batch_equals_a_loop(g, device):
    x, steps = points(3, device=device), [0.2, 0.7, 1.5]
    torch.testing.assert_close(g(x, 0.7), torch.stack([g(row, 0.7) for row in x]))
    looped = torch.stack(list(map(g, x, steps)))
    torch.testing.assert_close(g(x, x.new_tensor(steps).view(3, 1, 1, 1)), looped)
    torch.testing.assert_close(g.value(looped, 1), torch.stack(list(map(g.value, looped))))


@every_prox
def test_conjugate_obeys_moreaus_identity(g):
    x = points()
    torch.testing.assert_close(g(x, 0.7) + 0.7 * g.conjugate(x / 0.7, 1 / 0.7), x)


@every_prox
def test_the_envelopes_gradient_matches_finite_differences(g):
    x, direction, envelope = points().requires_grad_(), points(), prox.MoreauEnvelope(g, 0.5)
    (gradient,) = torch.autograd.grad(envelope(x), x)
    difference = (envelope(x + 1e-4 * direction) - envelope(x - 1e-4 * direction)) / 2e-4
    torch.testing.assert_close((gradient * direction).sum(), difference, atol=1e-3, rtol=1e-3)


@given(st.sampled_from(list(PROXES)), st.floats(0.01, 5), st.integers(0, 1000))
def test_every_prox_is_firmly_nonexpansive(name, step, seed):
    torch.manual_seed(seed)
    x, y = points(2)
    moved = PROXES[name](x, step) - PROXES[name](y, step)
    assert moved.square().sum() <= (moved * (x - y)).sum() + 1e-4


def test_values_on_a_small_example():
    x = torch.tensor([[0.0, 3.0], [4.0, 3.0]])
    assert prox.TV(2.0).value(x) == 2 * (5 + 1)
    assert prox.TV(2.0, isotropic=False).value(x) == 2 * (7 + 1)
    assert prox.L1(2.0, center=1.0).value(x, batch_dims=1).tolist() == [6, 10]
    assert prox.ElasticNet(1.0, 2.0).value(x) == 10 + 34
    assert prox.L21(1.0, dim=-1).value(x) == 8
    assert prox.Box(0, 3).value(x, batch_dims=1).tolist() == [0, torch.inf]
    assert prox.GaussianData(x - 1, 0.5).value(x) == 8


def test_tv_of_a_signal_equals_a_general_solver(device):
    x, differences = np.random.default_rng(0).normal(size=30), np.diff(np.eye(30), axis=0)
    dual = optimize.lsq_linear(differences.T, x, (-0.6, 0.6), "bvls").x
    found = prox.TV(0.3, tolerance=1e-6, dims=1)(torch.tensor(x, device=device), 2.0)
    np.testing.assert_allclose(found.cpu(), x - differences.T @ dual, atol=1e-5)


def test_data_prox_solves_its_linear_system(device):
    x, matrix = points()[0], BLUR(torch.eye(30, dtype=torch.float64).view(30, 5, 6)).flatten(1).T
    c = 0.9 / 0.3**2
    system = torch.eye(30) + c * matrix.T @ matrix, x.flatten() + c * matrix.T @ DATA.flatten()
    found = PROXES["blurred data"](x.to(device), 0.9)
    torch.testing.assert_close(found.cpu().flatten(), torch.linalg.solve(*system))


def test_tv_has_no_memory_but_takes_a_warm_start(device):
    x, tv = points(device=device), prox.TV(0.5, iterations=5)
    exact, (cold, dual) = prox.TV(0.5, tolerance=1e-6)(x, 1.0), tv.solve(x, 1.0)
    assert (tv.solve(x, 1.0, dual)[0] - exact).norm() < 0.7 * (cold - exact).norm()
    assert torch.equal(tv(x, 1.0), cold)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: prox.L1(-1), "weight must be finite and zero or positive, not -1"),
        (lambda: prox.L1()(torch.ones(2), -0.5), "step"),
        (lambda: prox.TV(1, 5, tolerance=0.1), "not both"),
        (lambda: prox.TV(1)(torch.ones(5), 1.0), "dims=1"),
        (lambda: prox.Box(1, 0), "lower must not exceed upper"),
        (lambda: prox.GaussianData(torch.ones(2), 0), "sigma"),
        (lambda: prox.Box(0, 1).subgradient(torch.ones(2)), "SPGLD"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()
