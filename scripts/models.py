"""Models that are hard to sample in the usual ways, each with simulated data and a known answer.

An answer is exact, or is by quadrature or importance sampling over the few parameters that cannot
be integrated out. None of it uses torchlmc.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy import optimize
from torch import Tensor
from torch.distributions import Normal, biject_to, constraints

POSITIVE, UNIT = constraints.positive, constraints.unit_interval


class Model(NamedTuple):
    """`answer()` gives each parameter's mean and standard deviation."""

    potential: Callable[..., Tensor]
    init: dict[str, Tensor]
    constraints: dict[str, Any]
    answer: Callable[[], dict[str, tuple[Tensor, Tensor]]]


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def normals(seed, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def gauss(x, scale):
    """-log of a centred normal density, summed."""
    return ((x / scale).square() / 2 + torch.as_tensor(scale).log()).sum()


def by_importance(potential, guess, limits, count=100_000):
    """Draws and their weights, from a Student's t that is fitted to the target in a few passes."""
    maps = {name: biject_to(limits.get(name, constraints.real)) for name in guess}
    free = {name: maps[name].inv(zeros() + value) for name, value in guess.items()}

    def unpack(x):
        parts = x.split([value.numel() for value in free.values()], -1)
        return {
            n: p.reshape(x.shape[:-1] + free[n].shape) for n, p in zip(free, parts, strict=True)
        }

    def energy(x):
        values = {name: maps[name](part) for name, part in unpack(x).items()}
        jacobians = (maps[n].log_abs_det_jacobian(p, values[n]).sum() for n, p in unpack(x).items())
        return potential(**values) - sum(jacobians)

    def with_slope(x):
        slope, value = torch.func.grad_and_value(energy)(torch.tensor(x))
        return float(value), slope.numpy()

    start = torch.cat([value.reshape(-1) for value in free.values()])
    centre = torch.tensor(optimize.minimize(with_slope, start, jac=True).x)
    covariance = torch.autograd.functional.hessian(energy, centre).inverse()
    for seed, size in enumerate((count // 10, count // 10, count)):
        t = (
            normals(seed, size, len(centre))
            / normals(seed + 9, size, 5).square().mean(1, True).sqrt()
        )
        x = centre + t @ torch.linalg.cholesky(covariance).T
        logs = (5 + len(centre)) / 2 * (t.square().sum(1) / 5).log1p()
        weights = (logs - torch.vmap(energy, chunk_size=2000)(x)).nan_to_num(-math.inf).softmax(0)
        centre, covariance = weights @ x, torch.atleast_2d(x.T.cov(aweights=weights))
    assert weights.square().sum() < 5e-5  # so that its own error is under 0.01 sd
    return {name: maps[name](part) for name, part in unpack(x).items()}, weights


def moments(weights, means, variances=0.0):
    mean = torch.tensordot(weights, means, 1)
    return mean, torch.tensordot(weights, (means - mean).square() + variances, 1).sqrt()


def small(potential, init, limits, guess):
    def answer():
        draws, weights = by_importance(potential, guess, limits)
        return {name: moments(weights, values) for name, values in draws.items()}

    return Model(potential, init, limits, answer)


def regression(features, weights, noise):
    """A flat prior on the weights and the log of sigma, under which they have Student's law."""
    (count, size), y = features.shape, features @ weights + noise * normals(1, len(features))

    def answer():
        q, r = torch.linalg.qr(features)
        mean, freedom = r.inverse() @ q.T @ y, count - size
        variance = (y - features @ mean).square().sum() / (freedom - 2)
        ratio = math.exp(math.lgamma((freedom - 1) / 2) - math.lgamma(freedom / 2))
        sigma = (variance * (freedom - 2) / 2).sqrt() * ratio
        spread = (variance * r.inverse().square().sum(1)).sqrt()
        return {"beta": (mean, spread), "sigma": (sigma, (variance - sigma**2).sqrt())}

    def potential(beta, sigma):
        return gauss(y - features @ beta, sigma) + sigma.log()

    return Model(
        potential, {"beta": zeros(size), "sigma": zeros() + 1}, {"sigma": POSITIVE}, answer
    )


def scales():
    units = torch.logspace(-2, 3, 6, dtype=torch.float64)
    return regression((normals(0, 200, 6) + 1) * units, normals(2, 6) * 3 / units, 0.7)


def collinear():
    columns = normals(0, 150, 1) + 1e-3 * normals(2, 150, 3)
    years = 2000 + torch.arange(150.0).double()[:, None] / 5
    features = torch.cat((columns, years, zeros(150, 1) + 1), 1)
    return regression(features, torch.tensor([1, -2, 3, 0.5, -900]).double(), 1.0)


def far_start():
    """At the start U is about 1e20."""
    model = regression(normals(0, 100, 3), torch.tensor([3e5, -2e4, 1e3]).double(), 0.01)
    return model._replace(init=model.init | {"sigma": zeros() + 1e-4})


def flat_start():
    """Cauchy errors, from so far away that the gradient has all but gone."""
    y = 5 + normals(0, 30) / normals(1, 30)

    def potential(centre, scale):
        return (((y - centre) / scale).square().log1p() + scale.log()).sum() + scale.log1p() * 2

    init = {"centre": zeros() + 1e6, "scale": zeros() + 1}
    return small(potential, init, {"scale": POSITIVE}, {"centre": 5.0, "scale": 1.0})


def hierarchy(y, errors, centred):
    def prior(mu, tau):
        return gauss(mu, 5.0) + (tau / 5).square().log1p()

    def potential(effects, mu, tau):
        if centred:
            return prior(mu, tau) + gauss(effects - mu, tau) + gauss(y - effects, errors)
        return prior(mu, tau) + gauss(effects, 1.0) + gauss(y - mu - tau * effects, errors)

    def answer():
        def marginal(mu, tau):
            return prior(mu, tau) + gauss(y - mu, errors.hypot(tau))

        draws, weights = by_importance(marginal, {"mu": 0.0, "tau": 1.0}, {"tau": POSITIVE})
        mu, tau = draws["mu"][:, None], draws["tau"][:, None]
        variance = 1 / (1 + (tau / errors) ** 2)
        mean = variance * tau * (y - mu) / errors**2
        given = (mu + tau * mean, variance * tau**2) if centred else (mean, variance)
        return {n: moments(weights, x) for n, x in draws.items()} | {
            "effects": moments(weights, *given)
        }

    init = {"effects": zeros(len(y)), "mu": zeros(), "tau": zeros() + 1}
    return Model(potential, init, {"tau": POSITIVE}, answer)


def eight_schools():
    """Rubin's (1981) data, in the non-centred form."""
    y, errors = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    return hierarchy(torch.tensor(y).double(), torch.tensor(errors).double(), centred=False)


def many_groups():
    errors = normals(2, 80).mul(0.5).exp()
    return hierarchy(3 + 2 * normals(0, 80) + errors * normals(1, 80), errors, centred=True)


def gaussian_process():
    gaps = torch.linspace(0, 10, 20).double()[:, None] - torch.linspace(0, 10, 20).double()
    y, eye = gaps[:, 0].sin() + 0.3 * normals(0, 20), torch.eye(20).double()

    def potential(length, size, noise):
        covariance = size**2 * (-((gaps / length) ** 2) / 2).exp() + (noise**2 + 1e-8) * eye
        root = torch.linalg.cholesky(covariance)
        white = torch.linalg.solve_triangular(root, y[:, None], upper=False)
        priors = 2 * length - 3 * length.log() + size**2 / 8 + noise**2 / 2
        return white.square().sum() / 2 + root.diagonal().log().sum() + priors

    init = dict.fromkeys(("length", "size", "noise"), zeros() + 1)
    return small(potential, init, dict.fromkeys(init, POSITIVE), init | {"noise": 0.3})


def autoregression():
    y = list(zeros(5))
    for shock in 0.2 * normals(0, 200):
        y.append(0.1 + 1.2 * y[-1] - 0.4 * y[-2] + 0.15 * y[-5] + shock)
    past, y = torch.stack(y).unfold(0, 5, 1)[:-1], torch.stack(y[5:])

    def potential(level, lags, sigma):
        priors = gauss(level, 10.0) + gauss(lags, 10.0) + (sigma / 2.5).square().log1p()
        return priors - Normal(level + past @ lags, sigma, False).log_prob(y).sum()

    init = {"level": zeros(), "lags": zeros(5), "sigma": zeros() + 1}
    return small(potential, init, {"sigma": POSITIVE}, init)


def garch(count=200):
    y, variance = [], 1.0
    for shock in normals(3, count):
        y.append(variance**0.5 * shock)
        variance = 0.3 + 0.45 * y[-1] ** 2 + 0.35 * variance
    y, ages = 5 + torch.stack(y), torch.arange(count)

    def potential(mu, base, news, share):
        # The recursion of the variances, unrolled as a sum over the past.
        memory, squares = share * (1 - news), (y - mu).square()
        inputs = torch.cat((squares.new_ones(1), base + news * squares[:-1]))
        spectra = torch.fft.rfft(inputs, 2 * count) * torch.fft.rfft(memory**ages, 2 * count)
        return gauss(y - mu, torch.fft.irfft(spectra)[:count].sqrt()) - (1 - news).log()

    init = {"mu": zeros(), "base": zeros() + 1, "news": zeros() + 0.5, "share": zeros() + 0.5}
    return small(
        potential, init, {"base": POSITIVE, "news": UNIT, "share": UNIT}, init | {"mu": 5.0}
    )


def mixture():
    y = torch.where(normals(0, 300) < 0.4, -2 + normals(1, 300), 3 + 0.6 * normals(2, 300))

    def potential(low, gap, widths, share):
        means, shares = torch.stack((low, low + gap)), torch.stack((share, 1 - share))
        logs = shares.log() - widths.log() - ((y[:, None] - means) / widths).square() / 2
        return gauss(means, 3.0) + gauss(widths, 2.0) - logs.logsumexp(1).sum() - shares.log().sum()

    init = {"low": zeros(), "gap": zeros() + 1, "widths": zeros(2) + 1, "share": zeros() + 0.5}
    limits = {"gap": POSITIVE, "widths": POSITIVE, "share": UNIT}
    return small(potential, init, limits, init | {"low": -2.0, "gap": 5.0})


def hidden_markov(count=64):
    y = 3 + 5 * ((normals(0, count) > 0.8).cumsum(0) % 2) + normals(1, count)

    def potential(moves, low, gap):
        means = torch.stack((low, low + gap))
        steps = moves.log() - (y[:, None, None] - means).square() / 2
        while len(steps) > 1:  # the forward algorithm, as a product of matrices taken in pairs
            steps = (steps[::2, :, :, None] + steps[1::2, None]).logsumexp(2)
        return gauss(means - torch.tensor([3, 10]), 2.0) - steps.logsumexp((0, 1, 2))

    init = {"moves": zeros(2, 2) + 0.5, "low": zeros(), "gap": zeros() + 1}
    limits = {"moves": constraints.simplex, "gap": POSITIVE}
    return small(potential, init, limits, init | {"low": 3.0, "gap": 5.0})


HARD = {
    make.__name__: functools.cache(make)
    for make in (
        scales,
        collinear,
        far_start,
        flat_start,
        eight_schools,
        many_groups,
        gaussian_process,
        autoregression,
        garch,
        mixture,
        hidden_markov,
    )
}


def worst_error(run, answer):
    """Over all means and standard deviations, in true standard deviations."""
    pairs = [(run[name], *truth) for name, truth in answer.items()]
    errors = [torch.stack((found.mean - mean, found.std - std)) / std for found, mean, std in pairs]
    return max(float(error.abs().max()) for error in errors)
