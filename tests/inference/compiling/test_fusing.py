"""A fused program gives what torch gives."""

import math
from unittest import mock

import hypothesis.strategies
import pytest
import torch
from torch.nn.functional import layer_norm

from scripts import models, random_graphs, regressions
from torchlmc.inference.compiling import Recording
from torchlmc.inference.models import Density

SPECIAL = [0.0, -0.0, 1.0, -1.0, 1e-42, 1e-30, -1e-9, 1e-310, 88.0, 89.0, -100.0, -104.0, 709.0]
SPECIAL += [710.0, -740.0, 3e38, math.inf, -math.inf, math.nan]
INDEX = torch.tensor([[3, -1, 0], [3, 3, 1]])


def fused(function, x):
    return Recording(function, x, None).compiled()


def pointwise(x):
    y, is_low = x.flip(0), x < 0.5
    powers = [x**n for n in (2, 3, -1, -2, 0.5, 1.5)]
    smooth = [x.exp(), x.log(), x.log1p(), x.sigmoid(), x.rsqrt(), 1 / x, x / y, 2 - x]
    kinked = [x.abs(), x.relu(), x.clamp(-1, 2), x.maximum(y), x.minimum(y), x.sign()]
    tests = [is_low & (y >= 0), ~is_low | x.isnan(), x != y]
    return [*powers, *smooth, *kinked, *tests, x.where(is_low, y), x.masked_fill(is_low, 3.0)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_rule_agrees_with_torch_over_the_whole_range(dtype):
    wide = torch.logspace(-12, 2.9, 500, dtype=dtype)
    x = torch.cat((torch.tensor(SPECIAL, dtype=dtype), wide, -wide))
    info, is_usual = torch.finfo(dtype), x.isfinite() & (x != 0)
    found = fused(pointwise, torch.rand_like(x))(x)
    for number, (own, expected) in enumerate(zip(found, pointwise(x), strict=True)):
        if number == 5:  # x * sqrt(x) is NaN at minus infinity, where pow is not
            own, expected = own[is_usual], expected[is_usual]
        limits = {"rtol": 4 * info.eps, "atol": info.tiny} if own.is_floating_point() else {}
        torch.testing.assert_close(own, expected, equal_nan=True, **limits)


def structured(x):
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        y = torch.cat((x[:, INDEX].sum(1), x[:, 1::2], x.mT.mT[:, :1].expand(-1, 2)), 1)
        z = torch.stack((y, y.cumsum(1).lgamma()), -1).clone()
        z[:, 0] *= 2
        value = (z.square().sum((1, 2)) + (x @ torch.ones(5, 40)).tanh().sum(1)).double()
    return value.detach(), torch.autograd.grad(value, x, torch.ones_like(value))[0]


@pytest.mark.parametrize("rows", [1, 3, 5000])
def test_sums_joins_indices_and_writes_agree_with_torch(rows):
    first, *others = 0.5 + torch.rand(3, rows, 5)
    program = fused(structured, first)
    for x, found in zip(others, [program(x) for x in others], strict=True):
        torch.testing.assert_close(tuple(found), structured(x), rtol=1e-4, atol=1e-4)


SHRUNK = {
    "volatility": lambda: regressions.volatility(100),
    "logistic": lambda: regressions.logistic(3000),
    "crossed": lambda: regressions.crossed(3000, 50, 20),
    "poisson": regressions.poisson,
}


@pytest.mark.parametrize("name", [*SHRUNK, "gaussian_process", "mixture", "eight_schools"])
def test_a_models_gradient_is_unchanged(name):
    parts = SHRUNK[name]().keywords().values() if name in SHRUNK else models.HARD[name]()[:3]
    density = Density(*parts, False)
    here, there = density.space.start + 0.1 * torch.randn(2, 8, len(density.space.start))
    program, expected = fused(density.uncounted, here), density(there)
    density._call = None  # so that it cannot fall back on that
    for own, other in zip(program(there), expected, strict=True):
        assert (own - other).norm() < 100 * density.eps * other.norm()


@pytest.mark.parametrize("rows", [128, 129, 300])
@pytest.mark.parametrize("name", ["softmax", "log_softmax", "layer_norm"])
def test_an_operation_that_assumes_its_layout_gets_it(name, rows):
    design, weights = torch.randn(2, rows, 3).double()

    def potential(w):
        scores = design @ w
        own = layer_norm(scores, (3,)) if name == "layer_norm" else getattr(scores, name)(-1)
        return (own * weights).sum()

    density = Density(potential, {"w": torch.eye(3).double()}, None, False)
    here, there = torch.randn(2, 8, 9).double()
    torch.testing.assert_close(tuple(fused(density.uncounted, here)(there)), density(there))


@pytest.mark.filterwarnings("ignore:.*batching rule")
@hypothesis.settings(max_examples=30)
@hypothesis.given(seed=hypothesis.strategies.integers(0, 10**6))
def test_a_random_graph_gives_autograds_value_and_gradient(seed):
    with mock.patch("torch.get_num_threads", return_value=2):  # so that large loops are shared
        assert random_graphs.error_of(seed) <= 1
