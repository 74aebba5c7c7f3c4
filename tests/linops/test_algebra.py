"""Operators made of others, and `check`."""

import pickle
import types

import pytest
import torch

from torchlmc import linops

SHAPE = (4, 8)


def seeded(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(len(shape)))


def blur():
    return linops.Blur(seeded(2, 3), "reflect")


def fourier():
    return linops.Fourier(seeded(4, 1) > 0, seeded(3, *SHAPE, dtype=torch.complex128))


OPERATORS = {
    "wavelet": lambda: linops.Wavelet("db3", 2),
    "fourier": linops.Fourier,
    "coils": fourier,
    "radon": lambda: linops.Radon(seeded(5), SHAPE, axis=0.7, bins=9),
    "dense": lambda: linops.Matrix(seeded(7, 32, dtype=torch.complex128), SHAPE),
    "sparse": lambda: linops.Matrix(seeded(7, 32).relu().to_sparse(), SHAPE),
    "function": lambda: linops.Function(lambda x: torch.fft.rfft(x.flip(0)), SHAPE),
    "product": lambda: fourier() @ blur() @ linops.Wavelet("haar", 1).T,
    "sum": lambda: blur() - 2j * linops.Fourier() + seeded(*SHAPE) * linops.Identity(),
    "stack": lambda: linops.Stack(blur(), linops.Gradient(), fourier(), linops.Downsample(2)),
    "stack's adjoint": lambda: (stack := linops.Stack(blur(), blur(), shape=SHAPE)).T @ stack,
}
every_operator = pytest.mark.parametrize("name", OPERATORS)


def as_matrix(operator):
    return operator(torch.eye(32, dtype=torch.float64).view(32, *SHAPE)).flatten(1).T


@every_operator
def test_an_operator_passes_the_check_and_takes_batches(name, device):
    operator = OPERATORS[name]().to(device)
    for dtype in (None, torch.float32, torch.float64):
        linops.check(operator, SHAPE, dtype=dtype, device=device)
    x = seeded(2, 3, *SHAPE).to(device)
    torch.testing.assert_close(operator(x)[1, 2], operator(x[1, 2]))
    torch.testing.assert_close(operator.T(operator(x))[1, 2], operator.T(operator(x[1, 2])))


@every_operator
def test_an_operator_and_its_adjoint_are_differentiable_twice(name):
    operator, x = OPERATORS[name](), seeded(*SHAPE).requires_grad_()
    y = operator(x).detach().requires_grad_()
    for function, at in ((operator, x), (operator.adjoint, y)):
        assert torch.autograd.gradcheck(function, at, fast_mode=True)
        assert torch.autograd.gradgradcheck(lambda v, f=function: f(v) ** 2, at, fast_mode=True)


@pytest.mark.parametrize("name", OPERATORS)
def test_norm_is_the_largest_singular_value(name):
    operator = OPERATORS[name]()
    matrix = as_matrix(operator)
    matrix = torch.cat((matrix.real, matrix.imag)) if name == "function" else matrix
    exact = float(torch.linalg.matrix_norm(matrix, 2))
    assert operator.norm(SHAPE) == pytest.approx(exact, rel=1e-3)
    assert operator.norm() >= exact * (1 - 1e-3)


def test_the_algebra_is_that_of_matrices():
    a, b = blur(), linops.Wavelet("db2", 1)
    first, second = as_matrix(a), as_matrix(b)
    torch.testing.assert_close(as_matrix(a.T @ b - 0.5 * a), first.T @ second - 0.5 * first)
    torch.testing.assert_close(as_matrix(linops.Stack(a, -b)), torch.cat((first, -second)))
    copy = pickle.loads(pickle.dumps(a @ b))
    torch.testing.assert_close(copy @ seeded(*SHAPE), a(b(seeded(*SHAPE))))


def test_a_complex_scene_can_be_held_as_pairs():
    operator = fourier() @ linops.AsComplex()
    linops.check(operator, (*SHAPE, 2))
    linops.check(linops.Stack(operator, linops.Identity(), shape=(*SHAPE, 2)), (*SHAPE, 2))
    pairs = linops.AsComplex()
    linops.check(linops.Stack(linops.Fourier() @ pairs, linops.Gradient() @ pairs), (*SHAPE, 2))
    for function in (torch.fft.fft2, torch.fliplr):
        linops.check(linops.Function(function, SHAPE) @ pairs, (*SHAPE, 2))
    assert operator.norm((*SHAPE, 2)) == pytest.approx(fourier().norm(SHAPE), rel=1e-3)


def test_a_subclass_may_have_its_own_attribute_t():
    (operator := blur()).T = 3
    assert operator.T == 3


def made_of(forward, adjoint):
    methods = {"forward": staticmethod(forward), "adjoint": staticmethod(adjoint)}
    return type("Own", (linops.LinearOperator,), methods)()


def without_the_corner(y):
    return y * (torch.arange(y.numel()).view(y.shape) > 0)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (made_of(lambda x: x + 1, lambda y: y), "Own is not linear"),
        (made_of(lambda x: x, torch.relu), "adjoint is not linear"),
        (made_of(lambda x: 2 * x, lambda y: y / 2), "adjoint is wrong"),
        (made_of(lambda x: x, lambda y: 1.01 * y), "adjoint is wrong"),
        (made_of(lambda x: 1j * x, lambda y: 1j * y), "adjoint is wrong"),
        (made_of(lambda x: x.roll(1, 0), lambda y: y.roll(1, 0)), "adjoint is wrong"),
        (made_of(lambda x: x, without_the_corner), "adjoint is wrong"),
        (made_of(lambda x: x[1:], lambda y: y), "has the shape"),
        (made_of(lambda x: x / 0, lambda y: y), "not finite"),
    ],
)
def test_the_check_names_each_fault(operator, message):
    with pytest.raises(ValueError, match=message):
        linops.check(operator, SHAPE)


def test_physics_that_takes_no_batch_and_has_a_rough_adjoint_is_mended():
    def forward(x):
        return x.view(1, 1, 4, 8).cumsum(-1)

    physics = linops.Physics(types.SimpleNamespace(A=forward, A_adjoint=forward))
    linops.check(physics, (1, 1, *SHAPE))
    x = torch.randn(3, 1, 1, *SHAPE)
    torch.testing.assert_close(physics(x), x.cumsum(-1))


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: (blur() + linops.Gradient())(seeded(*SHAPE)), "cannot be added"),
        (lambda: (seeded(3, *SHAPE) * blur())(seeded(*SHAPE)), "larger than the operator's"),
        (lambda: linops.Fourier(seeded(3, *SHAPE))(seeded(*SHAPE)), "mask has the shape"),
        (lambda: linops.Stack(linops.Gradient(1), linops.Downsample(2))(seeded(*SHAPE)), "shape"),
        (lambda: blur() * blur(), "compose operators with @"),
        (lambda: linops.Stack(blur()).adjoint(seeded(32)), "pass the scene's shape"),
        (lambda: linops.Stack(torch.eye(2)), "LinearOperator or deepinv"),
        (lambda: linops.Matrix(torch.ones(6, 4), (2, 2))(torch.ones(3, 3)), "takes the shape"),
        (lambda: linops.Matrix(torch.ones(6, 4), (2, 2)).adjoint(torch.ones(5)), "6 rows"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises((TypeError, ValueError), match=message):
        act()
