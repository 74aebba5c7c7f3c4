"""Proxes and operators read their tensors at each call, and pass gradients to them."""

import pytest
import torch

import torchlmc as lmc
from tests.helpers import sample
from torchlmc import linops, prox

X = torch.arange(32.0, dtype=torch.float64).square().sin().view(4, 8)
MATRIX = torch.arange(160.0, dtype=torch.float64).cos().view(5, 32)
ANGLES = torch.tensor([0.3, 1.1, 2.0], dtype=torch.float64)
OPERATORS = {
    "blur": (linops.Blur, X[:2, :3]),
    "mask": (linops.Mask, X.cos()),
    "dense": (lambda m: linops.Matrix(m, (4, 8)), MATRIX),
    "factor": (lambda c: c * linops.Gradient(), torch.tensor(0.7).double()),
    "coils": (lambda maps: linops.Fourier(None, maps), torch.polar(X.abs(), X)[None]),
    "angles": (lambda angles: linops.Radon(angles, (4, 8)), ANGLES),
    "axis": (lambda axis: linops.Radon(ANGLES, (4, 8), axis=axis), torch.tensor(0.23).double()),
    "closure": (lambda gain: linops.Function(lambda x: gain * x, (4, 8)), X.cos()),
}
PROXES = {
    "l1": prox.L1,
    "centre": lambda center: prox.L1(0.3, center),
    "ridge": lambda ridge: prox.ElasticNet(0.1, ridge),
    "l21": lambda weight: prox.L21(weight, -1),
    "nuclear": prox.Nuclear,
    "tv": lambda weight: prox.TV(weight, 200),
    "mcp": lambda weight: prox.MCP(weight, 2.0),
    "scad": prox.SCAD,
    "composed": lambda weight: prox.Composed(prox.L1(weight), linops.Wavelet("haar", 1)),
    "sum": lambda weight: prox.Sum(prox.L1(weight), prox.ElasticNet(0.0), iterations=30),
    "box": lambda upper: prox.Box(-1.0, upper),
    "ball": prox.Ball,
    "sigma": lambda sigma: prox.GaussianData(X.cos(), sigma, linops.Blur(X[:2, :3])),
    "kernel": lambda gain: prox.GaussianData(X.cos(), 0.5, gain * linops.Blur(X[:2, :3])),
    "background": lambda background: prox.PoissonData(X.abs().round(), background),
}
HOLDERS = pytest.mark.parametrize("held", [torch.nn.Parameter, lambda t: t.requires_grad_()])


@HOLDERS
@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_follows_its_tensor(name, held, device):
    build, value = OPERATORS[name]
    tensor, x = held(value.to(device, copy=True)), X.to(device)
    operator = build(tensor).to(device)
    with torch.no_grad():
        operator.T(operator(x))
        tensor.mul_(1.3)
        fresh = build(1.3 * value.to(device))
        torch.testing.assert_close(operator.T(operator(x)), fresh.T(fresh(x)))
    assert torch.autograd.gradcheck(lambda _: operator.T(operator(x)), tensor, fast_mode=True)


@HOLDERS
@pytest.mark.parametrize("name", PROXES)
def test_a_prox_follows_its_tensor(name, held, device):
    tensor, x = held(torch.tensor(0.11, dtype=torch.float64, device=device)), X.to(device)
    g, fresh = PROXES[name](tensor).to(device), PROXES[name](0.33)
    with torch.no_grad():
        g(x, 0.7)
        tensor.fill_(0.33)
        torch.testing.assert_close(g(x, 0.7), fresh(x, 0.7))
        torch.testing.assert_close(g.value(x), fresh.value(x))
        above, below = (PROXES[name](0.33 + side * 1e-5).envelope(x, 0.7) for side in (1, -1))
    (slope,) = torch.autograd.grad(g.envelope(x, 0.7), tensor)
    torch.testing.assert_close(slope, (above - below) / 2e-5, atol=1e-3, rtol=1e-3)


def test_a_followed_tensor_survives_a_change_of_precision_and_a_plain_one_is_copied():
    weight, plain = torch.tensor(1.0, requires_grad=True), torch.tensor(1.0)
    priors = prox.L1(weight).double(), prox.L1(plain)
    with torch.no_grad():
        for tensor in (weight, plain):
            tensor.fill_(5.0)
    assert [prior.value(torch.ones(3)).item() for prior in priors] == [15, 3]


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_a_matrix_and_its_data_term_follow_a_loaded_state(layout):
    operator, other = (linops.Matrix(layout(gain * torch.eye(2).double()), (2,)) for gain in (1, 5))
    term = prox.GaussianData(torch.ones(2), 1.0, operator)
    term(torch.zeros(2), 1.0)
    operator.load_state_dict(other.state_dict())
    torch.testing.assert_close(
        term(torch.zeros(2), 1.0), torch.full([2], 5 / 26), atol=1e-4, rtol=0
    )


def test_a_sparse_matrix_gets_its_gradient():
    matrix = MATRIX.relu().to_sparse().requires_grad_()
    linops.Matrix(matrix, (4, 8))(X).sum().backward()
    torch.testing.assert_close(matrix.grad.to_dense(), (MATRIX > 0) * X.flatten())


def test_a_data_term_follows_a_function_that_has_changed():
    settings = {"gain": 1.0}
    operator = linops.Function(lambda x: settings["gain"] * x, (2,))
    term = prox.GaussianData(torch.ones(2), 1.0, operator)
    term(torch.zeros(2), 1.0)
    settings["gain"] = 5.0
    torch.testing.assert_close(
        term(torch.zeros(2), 1.0), torch.full([2], 5 / 26), atol=1e-4, rtol=0
    )


def test_ulpda_keeps_to_its_bound_when_its_operator_grows():
    """At temperature 0 it finds the minimiser of |x - y|^2 / 2 + |gain (x1 - x0)| / 10."""
    gain, x = torch.tensor(1.0, requires_grad=True), torch.zeros(2, requires_grad=True)
    terms = {"data_prox": prox.GaussianData(torch.tensor([0.0, 1.0])), "prox": prox.L1(0.1)}
    sampler = lmc.ULPDA([x], 0.5, temperature=0.0, operator=gain * linops.Gradient(1), **terms)
    gain.detach().fill_(20.0)
    for _ in range(100):
        sampler.step()
    torch.testing.assert_close(x.detach(), torch.tensor([0.5, 0.5]))


@pytest.mark.parametrize(
    ("kind", "settings", "bias"),
    [
        (lmc.MYMALA, {"lr": 0.1, "smoothing": 0.1}, 0.0),
        (lmc.MYULA, {"lr": 0.01, "smoothing": 0.02}, 0.03),
        (lmc.SKROCK, {"lr": 0.02, "smoothing": 0.02, "stages": 2}, 0.03),
    ],
)
def test_a_weight_that_is_sampled_keeps_its_law(kind, settings, bias):
    """With no data, the weight of a Laplace prior on three values is still Gamma(12, 4)."""
    weight = torch.distributions.Gamma(12.0, 4.0).sample((2000, 1)).requires_grad_()
    x = torch.distributions.Laplace(torch.zeros(3), 1 / weight.detach()).sample().requires_grad_()
    sampler = kind([{"params": [x], "prox": prox.L1(weight)}, {"params": [weight]}], **settings)
    run = sample(sampler, lambda x, w: (4 * w - (11 + 3) * w.log())[:, 0], 100, warmup=100)
    assert abs(run[weight].mean.item() - 3) < 4 * run[weight].mcse.item() + bias


def test_what_cannot_follow_is_named():
    x, bound = torch.zeros(2, requires_grad=True), torch.ones(2, requires_grad=True)
    with pytest.warns(UserWarning, match="computed from a parameter"):
        lmc.MYULA([x], 0.1, prox=prox.L1(bound.exp()), smoothing=0.1)
    groups = [{"params": [x], "prox": prox.Box(-1.0, bound)}, {"params": [bound]}]
    sampler = lmc.MYULA(groups, 0.1, smoothing=0.1)
    with pytest.raises(ValueError, match="use MYMALA"):
        sampler.step(lambda: x + bound)
    with pytest.raises(ValueError, match="drop replicas"):
        sample(sampler, lambda x, bound: x + bound, 10, replicas=2)


def test_a_synthesis_model_on_an_adjoint_feels_its_data():
    basis, c = linops.Function(lambda x: x.flip(-1), (4,)), torch.zeros(64, 4, requires_grad=True)
    data = torch.arange(4.0)
    run = sample(
        lmc.MALA([c], 0.5), lambda c: (basis.T(c) - data).square().sum(1) / 2, 60, warmup=20
    )
    assert ((run[c].mean - data.flip(0)).abs() < 4.5 * run[c].mcse).all()
