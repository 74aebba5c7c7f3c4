"""`MCLMC` beside BlackJAX's, with the same leapfrog step on a skewed target. Needs BlackJAX.

The step is long, so both are biased, and should be so alike. Each value is the log of a Gamma(3).
"""

import blackjax
import jax
import numpy as np
import torch
from scipy import special

import torchlmc
from scripts import common

SIZE, STEP, LENGTH, CHAINS = 20, 2.0, 6.0, 256


def ours(steps):
    x = torch.ones(CHAINS, SIZE, requires_grad=True)
    sampler, options = torchlmc.MCLMC([x], STEP, length=LENGTH, seed=0), {"progress": False}
    run = torchlmc.sample(sampler, lambda x: (x.exp() - 3 * x).sum(1), steps, **options)
    return run[x].draws.numpy()


def blackjaxs(steps):
    def density(x):
        return (3 * x - jax.numpy.exp(x)).sum()

    leapfrog = blackjax.mcmc.integrators.isokinetic_velocity_verlet
    sampler = blackjax.mclmc(density, L=LENGTH, step_size=STEP, integrator=leapfrog)

    def step(state, key):
        state = sampler.step(key, state)[0]
        return state, state.position

    def chain(key):
        keys = jax.random.split(key, steps + 1)
        return jax.lax.scan(step, sampler.init(jax.numpy.ones(SIZE), keys[0]), keys[1:])[1]

    return np.asarray(jax.vmap(chain)(jax.random.split(jax.random.key(0), CHAINS)))


def main():
    options, rows = common.parser(__doc__, "mclmc").parse_args(), []
    steps = 50 if options.quick else 1000
    for name, draws in (("torchlmc", ours(steps)), ("BlackJAX", blackjaxs(steps))):
        moves = draws[:, steps // 5 :] - special.digamma(3)
        means = {f"Moment {n}": (moves**n).mean((1, 2)) for n in (1, 2, 3)}
        cells = {
            key: f"{m.mean():.4f} \u00b1 {m.std() / CHAINS**0.5:.4f}" for key, m in means.items()
        }
        rows.append({"Sampler": name} | cells)
    rows.append(dict(zip(rows[0], ("Exact", 0.0, *special.polygamma((1, 2), 3)), strict=True)))
    common.write_csv(options.out / "mclmc.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
