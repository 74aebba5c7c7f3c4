"""The time to a map of standard deviations within 5% of the exact one.

Steps are counted on a 48x48 image, and timed at 512x512. The peer's best settings are found with
torchlmc's quick versions of its two algorithms; deepinv itself then runs the winner.
"""

import itertools
import math
import runpy
from collections.abc import Iterator
from pathlib import Path

import deepinv
import numpy as np
import torch

import torchlmc
from torchlmc import imaging, linops, prox

from .steps import DECONVOLVE_STEPS, KERNEL, SIGMA, SMOOTHING, TAU
from .timing import Timing, check_same, duration, race, row

SIDE, GOAL, MOST_GRADIENTS, CHECK_EVERY = 48, 0.05, 20_000, 100
CURVATURE = SIGMA**-2 + 1 / SMOOTHING
# (stages, lr), where one stage is MYULA
SETTINGS = [
    (stages, share * 1.9 * (stages - 0.5) ** 2 / CURVATURE)
    for stages, share in itertools.product((5, 3, 7, 10), (0.9, 0.5, 0.25))
] + [(1, share / CURVATURE) for share in (0.4, 1.0, 1.8)]


class Reached(Exception):
    pass


class Judge:
    """Takes draws, and raises once those after the first tenth give a good enough map."""

    def __init__(self, exact):
        self.exact, self.count = exact, 0
        self.total = torch.zeros(2, SIDE, SIDE, dtype=torch.float64)
        self.totals = [self.total]

    def __call__(self, _step, x):
        x = x.detach().double().view(SIDE, SIDE)
        self.total, self.count = self.total + torch.stack((x, x * x)), self.count + 1
        if self.count % CHECK_EVERY == 0:
            self.totals.append(self.total)
            skipped = len(self.totals) // 10
            mean, square = (self.total - self.totals[skipped]) / (
                self.count - skipped * CHECK_EVERY
            )
            if ((square - mean**2).sqrt() / self.exact - 1).square().mean().sqrt() < GOAL:
                raise Reached


def steps_needed(step, exact, most):
    judge = Judge(exact)
    try:
        for number in range(most):
            judge(number, step())
    except Reached:
        return judge.count
    return math.inf


def our_twin(y, stages, lr):
    x, blur = y.clone().requires_grad_(), linops.Blur(KERNEL, "zero")
    settings = {"prox": prox.TV(TAU), "smoothing": SMOOTHING, "seed": 0}
    if stages == 1:
        sampler = torchlmc.MYULA([x], lr, **settings)
    else:
        sampler = torchlmc.SKROCK([x], lr, stages=stages, **settings)

    def closure():
        x.grad = blur.adjoint(blur(x.detach()) - y) / SIGMA**2

    return lambda: (sampler.step(closure), x)[1]


def deepinv_chain(y, stages, lr, physics):
    # At its default inner step of 0.01, ten iterations lag so far behind the chain that the
    # standard deviations come out less than half their size.
    tv = deepinv.models.TVDenoiser(tau=2.0, rho=1.0, n_it_max=10)

    class Denoiser(torch.nn.Module):
        def forward(self, x, sigma):
            return tv(x, ths=TAU * sigma**2)

    settings = {"step_size": lr, "alpha": 1.0, "sigma": SMOOTHING**0.5}
    if stages == 1:
        iterator = deepinv.sampling.ULAIterator(settings)
    else:
        iterator = deepinv.sampling.SKRockIterator(settings | {"inner_iter": stages, "eta": 0.05})
    state, data = {"x": y[None, None]}, deepinv.optim.L2(sigma=SIGMA)
    prior = deepinv.optim.ScorePrior(Denoiser())

    @torch.no_grad()
    def step():
        state.update(iterator(state, y[None, None], physics, data, prior, 0))
        return state["x"]

    return step


def deconvolve(y, **options):
    return imaging.deconvolve(
        y, KERNEL, sigma=SIGMA, tau=TAU, boundary="zero", warmup=0, progress=False, **options
    )


def rows() -> Iterator[str]:
    torch.manual_seed(0)
    gibbs = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "gibbs.py"))
    large, truth = imaging.paper_observation()
    y = imaging.paper_observation(truth[100 : 100 + SIDE, 200 : 200 + SIDE])[0]
    matrix = gibbs["blur_matrix"](KERNEL.double().numpy(), y.shape, "zero")
    draws = gibbs["sample"](y.double().numpy(), matrix, y.shape, SIGMA, TAU, 8000)
    exact = torch.from_numpy(np.std(draws, 0))

    judge = Judge(exact)
    try:
        deconvolve(y, draws=MOST_GRADIENTS, callback=judge)
    except Reached:
        our_steps = judge.count
    else:
        raise SystemExit("deconvolve did not reach the goal")
    fewest, best = MOST_GRADIENTS, None
    for stages, lr in SETTINGS:
        gradients = stages * steps_needed(our_twin(y, stages, lr), exact, fewest // stages)
        if gradients <= fewest:
            fewest, best = gradients, (stages, lr)
    stages, lr = best
    physics = deepinv.physics.Blur(KERNEL[None, None], padding="constant")
    steps = steps_needed(deepinv_chain(y, stages, lr, physics), exact, MOST_GRADIENTS // stages)
    check_same("deepinv's steps to the exact map", steps * stages, MOST_GRADIENTS)

    physics = deepinv.physics.BlurFFT((1, *large.shape), KERNEL[None, None])
    peer, ours = race(
        deepinv_chain(large, stages, lr, physics),
        lambda: deconvolve(large, draws=DECONVOLVE_STEPS),
        turns=5,
    )
    ours_each = ours.median / DECONVOLVE_STEPS
    name = f"deepinv's {'MYULA' if stages == 1 else f'SK-ROCK, {stages} stages'}, step {lr:.3g}"
    note = f"{steps} steps of {duration(peer.median)} against {our_steps} of {duration(ours_each)}"
    times = Timing(0, steps * peer.median), Timing(0, our_steps * ours_each)
    yield row("Standard deviations within 5%", name, *times, note)
