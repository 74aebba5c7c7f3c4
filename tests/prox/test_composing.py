"""Composed, summed, non-convex and borrowed proxes, against brute force and PyProximal."""

import warnings

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchlmc as lmc
from tests.helpers import sample
from torchlmc import imaging, linops, prox

X = 2 * torch.arange(20.0, dtype=torch.float64).square().sin().view(4, 5)
COUNTS = torch.arange(20.0, dtype=torch.float64).remainder(4).view(4, 5)
ELEMENTWISE = {
    "mcp": prox.MCP(0.6, 2.5),
    "scad": prox.SCAD(0.4, 3.7),
    "poisson": prox.PoissonData(COUNTS, 0.3),
    "sum": prox.Sum(
        prox.Box(-0.5, 1.0), prox.L1(0.4, center=0.2), prox.ElasticNet(0.0), iterations=40
    ),
}


@pytest.mark.parametrize("step", [0.2, 1.5])
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_a_separable_prox_is_the_least_point_of_a_grid(name, step, device):
    g, grid = (
        ELEMENTWISE[name],
        torch.linspace(-3, 4, 7001).double().view(-1, 1, 1).expand(-1, 4, 5),
    )
    least = (g.value(grid, 3) + (grid - X).square() / (2 * step)).argmin(0, keepdim=True)
    found = g(X.to(device), step).cpu()
    torch.testing.assert_close(found, grid.gather(0, least)[0], atol=1.1e-3, rtol=0)


def test_the_penalties_have_their_textbook_values():
    x = torch.tensor([0.5, -2.0, 9.0])
    assert prox.MCP(1.0, 3.0).value(x, 1).tolist() == pytest.approx([0.5 - 1 / 24, 2 - 2 / 3, 1.5])
    assert prox.SCAD(1.0, 3.0).value(x, 1).tolist() == pytest.approx([0.5, 1.75, 2.0])
    expected = -stats.poisson.logpmf(COUNTS, X.abs() + 0.3)
    np.testing.assert_allclose(ELEMENTWISE["poisson"].value(X.abs(), 2), expected)


def test_a_blurs_rounding_is_no_negative_mean():
    point = torch.zeros(40, 40).index_put_((torch.tensor(20),) * 2, torch.tensor(1000.0))
    mean = linops.Blur(torch.rand(25, 25))(point)
    assert mean.min() < 0
    assert prox.PoissonData(mean.round().abs()).value(mean).isfinite()


def minimised(objective, *shapes):
    """By a general solver, with the kinks smoothed less and less."""
    sizes = [int(np.prod(shape)) for shape in shapes]

    def parts(flat):
        return [part.view(shape) for part, shape in zip(flat.split(sizes), shapes, strict=True)]

    def with_slope(flat, width):
        flat = torch.tensor(flat, requires_grad=True)
        value = objective(lambda squares: (squares + width**2).sqrt().sum(), *parts(flat))
        return value.item(), torch.autograd.grad(value, flat)[0].numpy()

    flat = np.zeros(sum(sizes))
    for width in (1e-1, 1e-2, 1e-3, 1e-4):
        found = optimize.minimize(with_slope, flat, (width,), "BFGS", True, tol=1e-7)
        flat = found.x
    return parts(torch.tensor(flat))[0], found.fun


def tgv_terms(norm, y, down, across):
    """Written on staggered grids of their own sizes, which are then padded to sum their squares."""

    def squares(*terms):
        return sum(
            torch.nn.functional.pad(t, (0, 5 - t.shape[1], 0, 4 - len(t))) ** 2 for t in terms
        )

    mixed = (down.diff(dim=1) + across.diff(dim=0)) / 2
    first = norm(squares(y.diff(dim=0) - down, y.diff(dim=1) - across))
    return first + 0.8 * norm(squares(down.diff(dim=0), across.diff(dim=1), mixed, mixed))


@pytest.fixture(scope="module")
def tgv_by_brute_force():
    fields = (3, 5), (4, 4)
    nearest = minimised(
        lambda norm, y, *v: 0.5 * tgv_terms(norm, y, *v) + (y - X).square().sum() / 1.4,
        X.shape,
        *fields,
    )
    return nearest[0], 0.5 * minimised(lambda norm, *v: tgv_terms(norm, X, *v), *fields)[1]


def test_tgv_agrees_with_a_general_solver(tgv_by_brute_force, device):
    g, (nearest, value) = prox.TGV(0.5, 0.8, iterations=1000), tgv_by_brute_force
    torch.testing.assert_close(g(X.to(device), 0.7).cpu(), nearest, atol=3e-3, rtol=0)
    assert g.value(X.to(device)).item() == pytest.approx(value, rel=1e-3)


def test_tgv_leaves_a_plane_alone_and_treats_chains_apart(device):
    plane = (torch.arange(4.0)[:, None] - 3 * torch.arange(5.0)).double()
    x = torch.stack((plane, X, 100 * X)).to(device)
    g, steps = prox.TGV(0.5, iterations=20), x.new_tensor([0.7, 0.2, 5.0])
    found = g(x, steps.view(3, 1, 1))
    torch.testing.assert_close(found[0], x[0])
    torch.testing.assert_close(found, torch.stack(list(map(g, x, steps.tolist()))))


@pytest.mark.parametrize(
    "operator",
    [linops.Gradient(), linops.Fourier(), linops.Stack(linops.Identity(), linops.Blur(X[:2, :2]))],
)
def test_a_composed_prox_agrees_with_a_general_solver(operator):
    def objective(norm, y):
        return 0.3 * norm((operator(y) * operator(y).conj()).real) + (y - X).square().sum() / 1.4

    found = prox.Composed(prox.L1(0.3), operator, iterations=500)(X, 0.7)
    torch.testing.assert_close(found, minimised(objective, X.shape)[0], atol=2e-3, rtol=0)


def test_the_closed_form_under_an_orthogonal_operator_is_what_iteration_finds(device):
    x, steps = torch.randn(3, 8, 4, 2, device=device), torch.tensor([0.1, 0.5, 2.0], device=device)
    operator, steps = linops.Wavelet("db2", 2) @ linops.AsComplex(), steps.view(3, 1, 1, 1)
    closed, iterated = (
        prox.Composed(prox.L1(0.6), operator),
        prox.Composed(prox.L1(0.3), 2 * operator),
    )
    torch.testing.assert_close(closed(x, steps), iterated(x, steps), atol=1e-4, rtol=0)


def test_a_sum_of_tv_and_positivity_agrees_with_a_general_solver(device):
    def objective(norm, root):
        return (
            0.3 * norm(linops.Gradient()(y := (1 + root) ** 2).square().sum(0))
            + (y - X).square().sum() / 1.4
        )

    expected = (1 + minimised(objective, X.shape)[0]) ** 2
    g = prox.Sum(prox.NonNegative(), prox.TV(0.3, 100), iterations=30)
    torch.testing.assert_close(found := g(X.to(device), 0.7).cpu(), expected, atol=2e-3, rtol=0)
    assert found.min() == 0


@pytest.mark.parametrize(
    "g",
    [
        prox.L1(0.6, 0.5 + 1j),
        prox.ElasticNet(0.4, 1.5),
        prox.L21(0.8, -1),
        prox.Nuclear(1.2),
        prox.Ball(2.0),
        prox.TV(0.3, tolerance=1e-6),
        prox.TV(0.3, tolerance=1e-6, isotropic=False),
        prox.TGV(0.3, iterations=300),
        prox.MCP(0.6, 2.5),
        prox.SCAD(0.4),
        prox.GaussianData(X + 1j, 0.7, linops.Fourier(X > 0) @ linops.Blur(X[:2, :2])),
    ],
    ids=lambda g: type(g).__name__,
)
def test_a_prox_of_complex_values_is_a_minimiser(g, device):
    x = torch.complex(X, X.flip(0)).to(device)
    nearest = g(x, 0.7)
    moves = torch.randn(60, 4, 5, dtype=x.dtype, device=device)
    points = torch.cat((nearest[None], nearest + 0.05 * moves, g(x + 0.3 * moves, 0.7)))
    objective = g.value(points, 1) + (points - x).abs().square().sum((1, 2)) / 1.4
    assert objective.argmin() == 0


def test_norms_of_complex_values_use_their_moduli():
    assert prox.L21(dim=-1).value(torch.tensor([3, 4j])) == 5
    assert prox.TV().value(torch.tensor([[0, 3], [4j, 0]])) == 12
    assert prox.ElasticNet().value(torch.tensor([3 + 4j])) == 17.5


def test_the_data_prox_of_a_real_scene_under_complex_or_reshaped_data():
    matrix, y = torch.randn(6, 20).double(), torch.randn(2, 3).double()
    rows = torch.fft.fft2(torch.eye(20).double().view(20, 4, 5), norm="ortho").flatten(1).T
    for operator, a, data in (
        (linops.Matrix(matrix, (4, 5)), matrix, y),
        (linops.Fourier(), rows, X + 1j),
    ):
        term, b = prox.GaussianData(data, 0.5, operator), data.flatten()
        system = torch.eye(20) + 4 * (a.mH @ a).real, X.flatten() + 4 * (a.mH @ b).real
        torch.testing.assert_close(term(X, 1.0).flatten(), torch.linalg.solve(*system))
        torch.testing.assert_close(term.value(X), 2 * (a @ X.flatten().to(a) - b).norm() ** 2)


@pytest.mark.parametrize("kind", [prox.MCTV, prox.METV])
def test_a_concave_part_is_minus_an_infimal_convolution(kind, device):
    gradient, x = linops.Gradient(), X.to(device, copy=True).requires_grad_()
    if kind is prox.MCTV:
        shape, near, lengths = (2, 4, 5), gradient(X), lambda v: v.square().sum(0)
    else:
        shape, near, lengths = (4, 5), X, lambda v: gradient(v).square().sum(0)
    least = minimised(lambda norm, v: norm(lengths(v)) + (v - near).square().sum() / 0.8, shape)[1]
    prior = kind(0.3, 0.4)
    assert prior.concave(x[None], 1).item() == pytest.approx(-0.3 * least, rel=1e-3)
    (slope,) = torch.autograd.grad(prior.concave(x), x)
    torch.testing.assert_close(prior.concave.add_gradient(0 * slope, x.detach()), slope)


def test_a_default_count_that_is_too_low_is_reported_and_me_tv_has_enough():
    image = imaging.paper_observation()[1][100:164, 200:264]
    with pytest.warns(UserWarning, match="TV is at least .* pass iterations=80"):
        prox.TV(15.0)(image, 1.0)
    with warnings.catch_warnings(action="error"):
        prox.TV(0.3)(image, 0.5), prox.TV(15.0, 10)(image, 1.0), prox.TV(1.0)(0 * image, 1.0)
    exact = (prox.TV(1.0, 3000)(image, 15.0) - image) / 15
    found = prox.METV(1.0, 15.0).concave.add_gradient(0 * image, image)
    assert (found - exact).norm() < 0.03 * exact.norm()


def test_myula_with_a_denoiser_is_pnp_ula():
    def net(images, sigma):
        assert images.shape == (3, 1, 4, 5)
        return images.tanh() * sigma

    x = torch.randn(3, 4, 5, requires_grad=True)
    start = x.detach().clone()
    lmc.MYULA([x], 0.01, temperature=0.0, prox=prox.Denoiser(net, 0.5), smoothing=0.1).step(x.sum)
    torch.testing.assert_close(x.detach(), start - 0.01 * (1 + (start - start.tanh() / 2) / 0.25))
    run = sample(lmc.MYULA([x], 0.01, prox=prox.Denoiser(net, 0.5), smoothing=0.25), torch.sum, 4)
    assert "lp" not in run.stats
    assert "Denoiser has no value" in run.notes[0]


def test_pyproximal_agrees_and_can_be_borrowed():
    pyproximal, pylops = pytest.importorskip("pyproximal"), pytest.importorskip("pylops")
    basis = pylops.MatrixMult(torch.linalg.qr(torch.randn(20, 20).double())[0].numpy())
    orthogonal = linops.Matrix(basis.A, (4, 5))
    pairs = [
        (prox.SCAD(0.4, 3.7), pyproximal.SCAD(0.4, 3.7), 1.0),
        (prox.MCP(0.8, 1.0), pyproximal.QuadraticEnvelopeCard(0.8**2 / 2), 0.6),
        (
            prox.Composed(prox.L1(0.5), orthogonal),
            pyproximal.Orthogonal(pyproximal.L1(0.5), basis),
            0.6,
        ),
        (
            prox.Sum(prox.L1(0.5), prox.L21(0.4, -2), iterations=100),
            pyproximal.Sum([pyproximal.L1(0.5), pyproximal.L21(4, 0.4)], tol=1e-12),
            0.6,
        ),
    ]
    batch = torch.stack((X, X.cos()))
    for ours, theirs, step in pairs:
        borrowed = prox.Function(theirs, dims=2)
        torch.testing.assert_close(ours(batch, step), borrowed(batch, step), atol=1e-5, rtol=0)
        torch.testing.assert_close(ours.value(batch, 1), borrowed.value(batch, 1))
    with pytest.warns(UserWarning, match="pass dims=2"):
        prox.Function(pyproximal.Euclidean(3.0)).value(batch, 1)
    box = prox.Function(pyproximal.Box(-1, 1))
    torch.testing.assert_close(box(batch, 1.0), batch.clamp(-1, 1))
    assert box.value(batch, 1).tolist() == [torch.inf, 0]


@pytest.mark.slow
def test_deepinvs_priors_and_physics_are_taken():
    deepinv = pytest.importorskip("deepinv")
    x, kernel = torch.randn(3, 1, 8, 8), torch.rand(3, 3)
    for borrowed in (
        prox.Function(deepinv.optim.L1Prior()),
        prox.Function(deepinv.optim.L1Prior().prox),
    ):
        torch.testing.assert_close(borrowed(x, 0.3), prox.L1()(x, 0.3))
    torch.testing.assert_close(
        prox.Function(deepinv.optim.L1Prior()).value(x, 1), x.abs().sum((1, 2, 3))
    )
    physics = deepinv.physics.Blur(kernel[None, None], padding="circular")
    ends = []
    for operator in (physics, linops.Blur(kernel, "circular")):
        terms = {"data_prox": prox.GaussianData(x[:1], 0.5, operator), "prox": prox.L1()}
        chains = x.clone().requires_grad_()
        sampler = lmc.ULPDA([chains], 0.1, operator=operator, dual_lr=0.1, seed=0, **terms)
        ends.append(sample(sampler, None, 5)[chains].draws)
    assert ends[0].shape == (3, 5, 1, 8, 8)
    torch.testing.assert_close(*ends, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: prox.MCP(1.0, 2.0)(X, 2.0), "not unique at a step of 2; .* below 2"),
        (lambda: prox.SCAD(1.0)(X, torch.tensor([[1.0], [1], [3], [1]])), "below 2.7"),
        (lambda: prox.SCAD(1.0, 1.0), "a must be above 1"),
        (lambda: prox.Composed(prox.MCP(1.0, 2.0), linops.Gradient())(X, 0.1), "not convex"),
        (lambda: prox.PoissonData(-COUNTS), "y must be finite and zero or positive"),
        (lambda: prox.TV(torch.ones(3)), "a weight for each chain needs as many axes"),
        (lambda: prox.Sum(prox.L1(), linops.Gradient()), "Prox"),
        (lambda: prox.Function(lambda x, step: x[0])(X, 1.0), "must return the shape"),
        (lambda: lmc.MYULA([X], 0.1, prox=prox.METV(1.0, 2.0), smoothing=0.1), r"its \.convex"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises((TypeError, ValueError), match=message):
        act()
