"""Independent answers, and ways to compare with them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import torchlmc

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def python(*arguments, **options):
    """Run a Python process that must succeed, and return what it printed."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def torchrun(*arguments, **options):
    """Run two ranks on the loopback interface."""
    launcher = "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"
    meeting = "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"
    return python(*launcher, *meeting, *arguments, **options)


def sample(*arguments, **options):
    return torchlmc.sample(*arguments, progress=False, **options)


def rms(values):
    return float(torch.as_tensor(values).double().square().mean().sqrt())


class Quadrature:
    """The law exp(-potential) in the plane, on a fine grid."""

    def __init__(self, potential, low=-7.0, high=7.0):
        self.cell = (high - low) / 500
        axis = low + self.cell * (torch.arange(500, dtype=torch.float64) + 0.5)
        self.points = torch.cartesian_prod(axis, axis)
        energy = potential(self.points).detach()
        self.mass = float((-energy).exp().sum()) * self.cell**2
        self.weights = (-energy).softmax(0)
        self.mean = self.weights @ self.points
        self.moments = self.weights @ self.features(self.points)

    def features(self, x):
        """What averages to the mean and the covariance."""
        a, b = (x - self.mean).unbind(-1)
        return torch.stack((a, b, a * a, a * b, b * b), -1)

    def draw(self, count):
        chosen = self.points[torch.multinomial(self.weights, count, replacement=True)]
        return chosen + self.cell * (torch.rand_like(chosen) - 0.5)

    def errors(self, draws):
        """The error in each moment of (chain, draw, 2), and its Monte Carlo standard error."""
        per_chain = self.features(draws.detach().cpu().double()).mean(1)
        return per_chain.mean(0) - self.moments, per_chain.std(0) / len(per_chain) ** 0.5

    def assert_matches(self, draws, bias=0.0):
        errors, standard = self.errors(draws)
        assert (errors.abs() < 4.5 * standard + bias).all(), (errors, standard)


def skewed(x):
    """A smooth, convex, skewed and correlated potential on (..., 2)."""
    a, b = x[..., 0] - 0.5, x[..., 1] + 0.3
    return (1.2 * a * a + 1.5 * b * b) / 2 - 0.6 * a * b + torch.nn.functional.softplus(2 * a + b)


def assert_standard_normal(values):
    """Mean, variance and skewness, within 4.5 standard errors."""
    values = values.detach().double().flatten()
    allowed = 4.5 / len(values) ** 0.5
    assert values.mean().abs() < allowed
    assert (values.square().mean() - 1).abs() < allowed * 2**0.5
    assert values.pow(3).mean().abs() < allowed * 15**0.5


def assert_covers(inside, block=1, known=(0.9, 0.9)):
    """The share of truths in their 90% intervals, within 3 Monte Carlo errors of `known`.

    Args:
        block: The side of the squares that are independent, if neighbouring entries are not.
        known: The least and the most that a prior unlike the scene is documented to give.
    """
    inside = np.asarray(inside, float)
    error = np.sqrt(0.09 / inside.size)
    if block > 1:
        rows, columns = (size // block for size in inside.shape)
        means = inside[: rows * block, : columns * block].reshape(rows, block, -1, block)
        error = max(error, means.mean((1, 3)).std(ddof=1) / np.sqrt(rows * columns))
    assert known[1] + 3 * error < 1, "too few to fail for intervals that are too wide"
    assert known[0] - 3 * error < inside.mean() < known[1] + 3 * error, (inside.mean(), error)
