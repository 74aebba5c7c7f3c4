import numpy as np
import pytest
import torch
from scipy import signal

from torchlmc import linops

BOUNDARIES = ("zero", "circular", "reflect", "valid")
KERNELS = {
    "one": lambda: torch.tensor([[2.0]]),
    "odd": lambda: torch.randn(3, 5),
    "even": lambda: torch.randn(4, 6),
    "separable": lambda: torch.outer(torch.arange(1.0, 7), torch.tensor([1.0, -2, 4])),
    "large": lambda: torch.randn(21, 22),
}
SHAPES = [(23, 23), (24, 24), (21, 30), (2, 3, 26, 23)]


def convolved(x, kernel, boundary):
    """SciPy's convolution, with the centre at k // 2."""
    if boundary != "valid":
        margins = [((side - 1) // 2, side // 2) for side in kernel.shape]
        x = np.pad(x, margins, {"zero": "constant", "circular": "wrap"}.get(boundary, boundary))
    return signal.convolve2d(x, kernel, "valid")


def assert_adjoint(operator, shape, device):
    x = torch.randn(shape, dtype=torch.float64, device=device)
    y = torch.randn_like(operator(x))
    assert operator.adjoint(y).shape == x.shape
    torch.testing.assert_close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_blur_is_a_true_convolution_with_an_exact_adjoint(kernel, boundary, device):
    kernel = KERNELS[kernel]().double()
    blur, x = linops.Blur(kernel, boundary), torch.randn(2, 25, 28, dtype=torch.float64)
    expected = np.stack([convolved(image.numpy(), kernel.numpy(), boundary) for image in x])
    np.testing.assert_allclose(blur(x.to(device)).cpu(), expected, atol=1e-10)
    for shape in SHAPES:
        assert_adjoint(blur, shape, device)


def test_the_even_box_of_the_paper_averages_inputs_from_two_before_to_three_after():
    x = torch.randn(12, 12)
    torch.testing.assert_close(linops.paper_blur(2)(x)[5, 6], x[3:9, 4:10].mean())


@pytest.mark.parametrize("shape", SHAPES)
def test_other_operators_have_exact_adjoints(shape, device):
    masked = linops.Mask(torch.rand(shape[-2:]) > 0.5)
    for operator in (linops.Gradient(), linops.Gradient(1), linops.Identity(), masked):
        assert_adjoint(operator, shape, device)
    assert_adjoint(linops.Downsample(3), (*shape[:-2], 3 * shape[-2], 3 * shape[-1]), device)


def test_gradient_takes_forward_differences_and_ends_in_zero():
    down, across = linops.Gradient()(torch.tensor([[1.0, 3, 7], [2, 0, 4]]))
    assert down.tolist() == [[1, -3, -3], [0, 0, 0]]
    assert across.tolist() == [[2, 4, 0], [-2, 4, 0]]


@pytest.mark.parametrize(
    "build",
    [
        *(lambda b=b: linops.Blur(torch.rand(3, 4), b) for b in BOUNDARIES),
        linops.Gradient,
        linops.Identity,
        lambda: linops.Downsample(2),
        lambda: linops.Mask(torch.rand(8, 6)),
    ],
)
def test_norm_is_the_largest_singular_value(build):
    operator = build()
    exact = float(torch.linalg.matrix_norm(operator(torch.eye(48).view(48, 8, 6)).flatten(1), 2))
    assert operator.norm((8, 6)) == pytest.approx(exact, rel=1e-3)
    assert operator.norm() >= exact * (1 - 1e-6)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_blur_can_be_differentiated_twice(boundary, device):
    blur = linops.Blur(torch.randn(2, 3), boundary)
    x = torch.randn(4, 5, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(blur, x)
    assert torch.autograd.gradgradcheck(lambda x: blur(x).square(), x)


def test_gaussian_kernel_has_the_given_width():
    profile = linops.gaussian_kernel(1.5).sum(0)
    offsets = torch.arange(len(profile)) - len(profile) // 2
    assert float(profile.sum()) == pytest.approx(1)
    assert float((profile * offsets**2).sum()) == pytest.approx(1.5**2, rel=1e-3)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: linops.Blur(torch.ones(5, 5))(torch.ones(4, 9)), "5x5 kernel is larger"),
        (lambda: linops.Blur(torch.ones(3, 3), "mirror"), "boundary must be one of"),
        (lambda: linops.Blur(torch.tensor([[torch.nan]])), "NaN"),
        (lambda: linops.Blur(torch.ones(3)), "matrix"),
        (lambda: linops.Downsample(2)(torch.ones(3, 4)), "multiples"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()
