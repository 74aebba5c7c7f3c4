"""MALA on a user's own potential. Both sides keep every draw."""

import functools
import warnings
from collections.abc import Iterator

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import torch

import torchlmc
from torchlmc.inference import mcse

from .timing import check_same, per_step, race, row

MIXTURE = torchlmc.targets.paper_gaussian_mixture().float()
MEANS, PRECISIONS = MIXTURE.means, MIXTURE.covariances.inverse().contiguous()
LOG_WEIGHTS = -MIXTURE.covariances.logdet() / 2
RANDOM = torch.Generator().manual_seed(0)
FEATURES = torch.randn(100, 5, generator=RANDOM)
LABELS = (FEATURES.sum(1).sigmoid() > torch.rand(100, generator=RANDOM)).float()


def mixture(x, einsum, logsumexp, _softplus, array):
    offsets = x[..., None, :] - array(MEANS)
    squares = (einsum("kij,...kj->...ki", array(PRECISIONS), offsets) * offsets).sum(-1)
    return -logsumexp(array(LOG_WEIGHTS) - squares / 2, -1)


def regression(w, _einsum, _logsumexp, softplus, array):
    scores = w @ array(FEATURES).T
    return (softplus(scores) - array(LABELS) * scores).sum(-1) + (w * w).sum(-1) / 2


TORCH = torch.einsum, torch.logsumexp, torch.nn.functional.softplus, lambda t: t
JAX = jnp.einsum, jax.nn.logsumexp, jax.nn.softplus, lambda t: jnp.asarray(t.numpy())
PROBLEMS = {"five Gaussians": (mixture, 2, 0.5), "logistic regression": (regression, 5, 0.04)}


def our_run(potential, start, lr, draws):
    x = start.clone().requires_grad_()
    sampler = torchlmc.MALA([x], lr, seed=0)
    run = torchlmc.sample(
        sampler, lambda x: potential(x, *TORCH), draws, compile=True, progress=False
    )
    return run[x].draws


def blackjax_run(potential, start, lr, draws):
    mala = blackjax.mala(lambda x: -potential(x, *JAX), lr)

    def step(states, key):
        states, _ = jax.vmap(mala.step)(jax.random.split(key, len(start)), states)
        return states, states.position

    @jax.jit
    def run(positions, key):
        return jax.lax.scan(step, jax.vmap(mala.init)(positions), jax.random.split(key, draws))[1]

    return lambda: run(jnp.asarray(start.numpy()), jax.random.key(0)).block_until_ready()


def check(name, ours, theirs):
    """The same moments and the same acceptance rate, within five standard errors."""
    sides = [
        torch.cat((x[:, 1:], x[:, 1:] ** 2, (x.diff(dim=1) != 0).float()), 2)[:64]
        for x in (ours, torch.from_numpy(np.array(theirs)).transpose(0, 1))
    ]
    difference = (sides[0].mean((0, 1)) - sides[1].mean((0, 1))).abs()
    check_same(name, float((difference / mcse(sides[0]).hypot(mcse(sides[1]))).max()), 5)


def rows() -> Iterator[str]:
    warnings.simplefilter("ignore", torchlmc.ConvergenceWarning)
    warnings.filterwarnings("error", "compile=True runs eagerly")
    for chains, draws in ((1024, 4000), (1, 100_000)):
        for name, (potential, size, lr) in PROBLEMS.items():
            problem = potential, torch.zeros(chains, size), lr, draws
            runs = blackjax_run(*problem), functools.partial(our_run, *problem)
            peer, ours = (per_step(timing, draws) for timing in race(*runs, turns=7))
            check(name, runs[1](), runs[0]())
            work = f"Compiled MALA step, {name}, {chains} chain{'s' * (chains > 1)}"
            yield row(work, "BlackJAX", peer, ours)
