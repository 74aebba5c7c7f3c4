import pytest
import torch

from torchlmc import geometry, prox
from torchlmc.samplers import bregman_prox

MATRIX = torch.tensor([[2.0, 0.6], [0.6, 0.5]], dtype=torch.float64)
SEPARABLE = {
    "hyperbolic": (geometry.HyperbolicEntropy(0.4), -4, 4),
    "entropy": (geometry.NegativeEntropy(), 0, 4),
    "box": (geometry.BoxEntropy(-1.0, 2.0), -1, 2),
}


def inside(low, high, count):
    return low + (high - low) * (torch.arange(count, dtype=torch.float64) + 0.5) / count


@pytest.mark.parametrize(
    "mirror", [*(entry[0] for entry in SEPARABLE.values()), geometry.Quadratic(MATRIX)]
)
def test_a_mirror_maps_methods_are_derivatives_of_its_value(mirror, device):
    x, v = torch.tensor([[0.3, 1.4], [-0.7, 0.2]], dtype=torch.float64, device=device)

    def phi(x):
        return mirror.value(x).sum()

    product = torch.autograd.functional.hessian(phi, x) @ v
    torch.testing.assert_close(mirror(x), torch.func.grad(phi)(x))
    torch.testing.assert_close(mirror.inverse(mirror(x)), x)
    torch.testing.assert_close(mirror.hessian(x, v), product)
    torch.testing.assert_close(mirror.hessian_sqrt(x, mirror.hessian_sqrt(x, v)), product)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    "g", [prox.L1(0.7, center=0.2), prox.L1(3.0), prox.Box(0.1, 0.8)], ids=repr
)
@pytest.mark.parametrize("name", SEPARABLE)
def test_bregman_prox_equals_brute_force(name, g, side):
    mirror, low, high = SEPARABLE[name]
    x, grid = inside(low, high, 23), inside(low, high, 60_000)[:, None]
    divergence = mirror.divergence(grid, x) if side == "left" else mirror.divergence(x, grid)
    best = grid[(g.value(grid, 1)[:, None] + divergence / 0.6).argmin(0), 0]
    torch.testing.assert_close(bregman_prox(g, x, 0.6, mirror, side), best, atol=2e-4, rtol=0)


def test_bregman_prox_under_a_quadratic_equals_brute_force():
    g, x, axis = prox.L1(0.7), torch.tensor([1.5, -0.3], dtype=torch.float64), inside(-2, 2, 801)
    grid = torch.cartesian_prod(axis, axis)
    cost = g.value(grid, 1) + (((grid - x) @ MATRIX) * (grid - x)).sum(1) / (2 * 0.6)
    found = bregman_prox(g, x, 0.6, geometry.Quadratic(MATRIX))
    torch.testing.assert_close(found, grid[cost.argmin()], atol=0.006, rtol=0)


def test_an_unsupported_pair_names_the_supported_ones():
    with pytest.raises(ValueError, match=r"Nuclear under NegativeEntropy.*Quadratic.*L1"):
        bregman_prox(prox.Nuclear(), torch.ones(2, 2), 1.0, geometry.NegativeEntropy())


@pytest.mark.parametrize("dense", [True, False])
def test_a_preconditioner_is_its_matrix(dense, device):
    matrix = (MATRIX if dense else MATRIX.diag().diag()).to(device)
    m = geometry.Dense(MATRIX) if dense else geometry.Diagonal(MATRIX.diag())
    v = torch.randn(3, 2, dtype=torch.float64, device=device)
    torch.testing.assert_close(m(v), v @ matrix)
    torch.testing.assert_close(m.sqrt(m.sqrt(v)), v @ matrix)
    torch.testing.assert_close(m.solve(v @ matrix), v)
    assert m.eigenvalue_range() == pytest.approx(torch.linalg.eigvalsh(matrix).tolist())


@pytest.mark.parametrize(
    ("matrix", "message"),
    [([[1, 2], [2, 1]], "positive definite"), ([[1, 0], [1, 1]], "symmetric")],
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        geometry.Dense(matrix)
