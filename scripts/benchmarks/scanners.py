"""The time to standard deviations within 10% of a long run's, on a CT and an MRI problem.

Both sides have one operator, noise and prior. Our time includes finding the prior's scale and a
start, and deepinv is given both. Each of its settings is stopped once it can no longer be the best,
or at `PATIENCE` times our time.
"""

import time
from collections.abc import Iterator

import deepinv
import numpy as np
import torch
from skimage import transform

from scripts import phantoms
from torchlmc import imaging, linops

from .timing import Timing, row

SIDE, GOAL, PATIENCE, LONG_RUN = 64, 0.1, 15, 40_000
SETTINGS = (10, 0.9), (20, 0.5), (1, 0.9)  # stages, where 1 is ULA; and a share of the stable step


def problems():
    rows = (torch.rand(SIDE) < 0.25) | (torch.fft.fftfreq(SIDE).abs() < 0.07)
    yield "CT", linops.Matrix(phantoms.parallel_beam(SIDE, np.arange(20) * 9.0), (SIDE, SIDE)), 0.2

    def scan(x):
        return torch.view_as_real(torch.fft.fft2(x, norm="ortho")[rows])

    yield "MRI", linops.Function(scan, (SIDE, SIDE)), 0.01


@torch.no_grad()
def peers_time(y, operator, sigma, post, exact, stages, share, most):
    learned = imaging.LearnedPrior.load()

    class Score(deepinv.optim.Prior):
        def grad(self, x, *_, **__):
            return learned.add_gradient(torch.zeros_like(x), x, post.tau)

    curvature = operator.norm((1, SIDE, SIDE)) ** 2 / sigma**2 + learned.stiffness(post.tau, 2)
    settings = {
        "step_size": share * 1.9 * max(stages - 0.5, 1) ** 2 / curvature,
        "alpha": 1.0,
        "sigma": 1.0,
    }
    iterator = deepinv.sampling.ULAIterator(settings)
    if stages > 1:
        iterator = deepinv.sampling.SKRockIterator(settings | {"inner_iter": stages, "eta": 0.05})
    terms = (
        deepinv.physics.LinearPhysics(operator, operator.adjoint),
        deepinv.optim.L2(sigma=sigma),
        Score(),
    )
    state, sums, count, start = {"x": post.mean[None]}, 0, 0, time.perf_counter()
    while (spent := time.perf_counter() - start) < most:
        state = iterator(state, y[None], *terms, count)
        move = state["x"][0] - post.mean
        sums, count = sums + torch.stack((move, move**2)), count + 1
        if (
            count % 50 == 0
            and phantoms.rms((sums[1] / count - (sums[0] / count) ** 2).sqrt() / exact - 1) < GOAL
        ):
            break
    return spent


def rows() -> Iterator[str]:
    torch.manual_seed(0)
    truth = transform.resize(phantoms.photograph("camera")[40:296, 140:396] / 255, (SIDE, SIDE))
    for name, operator, sigma in problems():
        y = operator(torch.tensor(truth).float())
        y, options = (
            y + sigma * torch.randn_like(y),
            {"noise": imaging.Gaussian(sigma), "progress": False},
        )
        exact = imaging.restore(y, operator, draws=LONG_RUN, **options).std
        for precision in (0.15, 0.12, 0.1, 0.08, 0.06, 0.04):
            start, post = (
                time.perf_counter(),
                imaging.restore(y, operator, precision=precision, **options),
            )
            if ours := (time.perf_counter() - start) * (phantoms.rms(post.std / exact - 1) < GOAL):
                break
        else:
            raise SystemExit(f"{name}: restore did not reach the goal")
        best, note = PATIENCE * ours, "no setting had reached it"
        for stages, share in SETTINGS:
            if (spent := peers_time(y, operator, sigma, post, exact, stages, share, best)) < best:
                best, note = spent, f"{stages} stages at {share} of the stable step"
        work = f"{name}, standard deviations within 10%"
        yield row(
            work,
            "deepinv's ULA or SK-ROCK",
            Timing(0, best),
            Timing(0, ours),
            f"{note}; precision={precision}",
        )
