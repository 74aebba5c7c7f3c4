"""What each of PCNL, MMALA, DMALA, ContourSGLD and SGNHT is for, beside a plainer sampler."""

import functools
import math
import time
import warnings

import torch

import torchlmc as lmc
from scripts import common
from torchlmc.inference import ess_bulk

sample = functools.partial(lmc.sample, progress=False)


class SmoothField:
    """A stationary Gaussian prior on a circle, whose root is applied by the FFT."""

    def __init__(self, points):
        self.roots = (points / (1 + (torch.arange(points // 2 + 1) / 3) ** 2) / 9).sqrt()

    def sqrt(self, v):
        return torch.fft.irfft(torch.fft.rfft(v) * self.roots)


def fine_grids(share):
    """A field is seen at ten places. MALA has the prior as its preconditioner, and one step."""
    for points in (100, 1000, 10_000):
        prior, seen = SmoothField(points), torch.arange(10.0).sin()

        def likelihood(x, points=points, seen=seen):
            return (x[:, :: points // 10].sinh() - seen).square().sum(1) / 2

        def whitened(z, prior=prior, likelihood=likelihood):
            return likelihood(prior.sqrt(z)) + z.square().sum(1) / 2

        z = torch.randn(16, points)
        ours = lmc.PCNL([prior.sqrt(z).requires_grad_()], 0.15, covariance=prior)
        runs = (ours, likelihood), (lmc.MALA([z.requires_grad_()], 0.15), whitened)
        rates = (sample(*run, int(300 * share), warmup=100).acceptance_rate.mean() for run in runs)
        yield f"Acceptance rate on {points:,} points", "PCNL", "MALA", *rates, ""


def funnel(share):
    """Neal's, with v of standard deviation 3 and two more values. Each sampler tunes its step."""

    def potential(x):
        return x[:, 0] ** 2 / 18 + (x[:, 1:].square() / x[:, :1].exp() + x[:, :1]).sum(1) / 2

    def reached(kind):
        x = torch.randn(256, 3, requires_grad=True)
        run = sample(kind([x], 0.1), potential, int(3000 * share), warmup=500, adapt=True)
        return (run[x].draws[..., 0] < -5).float().mean()

    exact = math.erfc(5 / 3 / 2**0.5) / 2
    yield "Share in a funnel's neck", "MMALA", "MALA", reached(lmc.MMALA), reached(lmc.MALA), exact


def ising(share, side=16, coupling=0.3, chains=32):
    """On a torus, by the ESS of the magnetisation. Both kinds of Gibbs are given the couplings."""
    sites, steps = torch.arange(side**2).view(side, side), int(2000 * share)
    neighbours = torch.stack([sites.roll(by, axis) for by in (1, -1) for axis in (0, 1)], 2)
    neighbours, colours = neighbours.flatten(0, 1), ((sites + sites // side) % 2).flatten()

    def potential(x):
        spins = 2 * x - 1
        return -coupling * (spins * (spins.roll(1, 1) + spins.roll(1, 2))).sum((1, 2))

    def discrete_langevin():
        x = torch.randint(2, (chains, side, side)).float().requires_grad_()
        return sample(lmc.DMALA([x], 0.1), potential, steps, warmup=200, adapt=True)[x].draws.sum(
            (2, 3)
        )

    def gibbs(blocks, sweeps):
        spins, totals = torch.randint(2, (chains, side**2)) * 2.0 - 1, []
        for _ in range(sweeps):
            for block in blocks:
                chance = (2 * coupling * spins[:, neighbours[block]].sum(-1)).sigmoid()
                spins[:, block] = 2 * chance.bernoulli() - 1
            totals.append(spins.sum(1))
        return torch.stack(totals[sweeps // 10 :], 1)

    def rate(work):
        start, totals = time.perf_counter(), work()
        return ess_bulk(totals) / (time.perf_counter() - start)

    ours, halves = rate(discrete_langevin), [(colours == c).nonzero()[:, 0] for c in (0, 1)]
    for name, blocks, sweeps in (
        ("by sites", range(side**2), steps // 5),
        ("by colours", halves, steps),
    ):
        peer = rate(functools.partial(gibbs, blocks, sweeps))
        yield "ESS a second, Ising model", "DMALA", f"Gibbs {name}", ours, peer, ""


def two_modes(share):
    """All chains start in the lighter one."""
    target = lmc.targets.GaussianMixture([[-5.0], [4.0]], [[[1.0]], [[0.64]]], [0.3, 0.7]).float()

    def weight(kind):
        x, steps = torch.full((256, 1), -5.0, requires_grad=True), int(4000 * share)
        found = sample(kind([x], 0.1, num_data=1), target, steps, warmup=steps)[x]
        return (found.resampled() > 0).float().mean()

    found = weight(lmc.ContourSGLD), weight(lmc.SGLD)
    yield "Weight of the other mode", "ContourSGLD", "SGLD", *found, 0.7


def noisy_gradients(share):
    """A standard Gaussian, whose gradient has noise of standard deviation 6."""

    def variance(kind):
        x = torch.randn(2000, requires_grad=True)
        sampler = kind([x], 0.01, num_data=1)
        for _ in range(int(4000 * share)):
            x.grad = x.detach() + 6 * torch.randn_like(x)
            sampler.step()
        return x.detach().var()

    yield (
        "Variance under noisy gradients",
        "SGNHT",
        "SGHMC",
        variance(lmc.SGNHT),
        variance(lmc.SGHMC),
        1,
    )


def main():
    options = common.parser(__doc__, "specialists").parse_args()
    warnings.simplefilter("ignore", lmc.ConvergenceWarning)
    torch.manual_seed(0)
    rows = [
        {"Measure": measure, "Sampler": name, "Its figure": float(ours), "Beside": other}
        | {"That one's": float(theirs), "Exact": exact}
        for study in (fine_grids, funnel, ising, two_modes, noisy_gradients)
        for measure, name, other, ours, theirs, exact in study(0.1 if options.quick else 1)
    ]
    common.write_csv(options.out / "figures.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
