"""ArviZ's leave-one-out score from `from_pyro`, beside that from NumPyro.

It needs `arviz`, `bench` and `pyro`. Each model is written once, for either library.
"""

import arviz
import numpy as np
import pyro
import torch

import torchlmc
from scripts import common

ARVIZ_0 = arviz.__version__.startswith("0.")


def schools(ppl, effects, errors):
    dist = ppl.distributions
    mean = ppl.sample("mean", dist.Normal(0.0, 5.0))
    spread = ppl.sample("spread", dist.HalfCauchy(5.0))
    with ppl.plate("schools", len(effects)):
        offset = ppl.sample("offset", dist.Normal(0.0, 1.0))
        ppl.sample("y", dist.Normal(mean + spread * offset, errors), obs=effects)


def counts(ppl, x, y):
    dist = ppl.distributions
    level, slope = (ppl.sample(name, dist.Normal(0.0, 2.0)) for name in ("level", "slope"))
    shape = ppl.sample("shape", dist.Gamma(2.0, 0.5))
    with ppl.plate("rows", len(y)):
        ppl.sample("y", dist.GammaPoisson(shape, shape / np.e ** (level + slope * x)), obs=y)


def with_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    return {
        schools: ([28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]),
        counts: (x, rng.poisson(rng.gamma(3, np.exp(1 + x / 2) / 3))),
    }


def scores(data):
    """The elpd, the effective number of parameters, and the elpd's standard error."""
    loo = arviz.loo(data)
    # ArviZ 1.0 renamed the first two.
    return (loo.elpd_loo, loo.p_loo, loo.se) if ARVIZ_0 else (loo.elpd, loo.p, loo.se)


def compare(model, data):
    import jax
    import numpyro

    data = np.array(data, "f4")
    run = torchlmc.infer(**torchlmc.from_pyro(model, pyro, *torch.from_numpy(data)), progress=False)
    options = {"num_warmup": 1000, "num_samples": 4000, "progress_bar": False}
    peer = numpyro.infer.MCMC(numpyro.infer.NUTS(lambda: model(numpyro, *data)), **options)
    peer.run(jax.random.key(0))
    draws = peer.get_samples(group_by_chain=True)
    terms = numpyro.infer.log_likelihood(model, draws, numpyro, *data, batch_ndims=2)
    groups = jax.tree.map(np.asarray, {"posterior": draws, "log_likelihood": terms})
    our_elpd, our_size, _ = scores(run.to_arviz())
    elpd, size, error = scores(arviz.from_dict(**groups) if ARVIZ_0 else arviz.from_dict(groups))
    return {
        "Model": model.__name__,
        "elpd: ours": f"{our_elpd:.2f}",
        "NumPyro's": f"{elpd:.2f}",
        "Its standard error": f"{error:.2f}",
        "Effective parameters": f"{our_size:.2f}, {size:.2f}",
    }


def main():
    options = common.parser(__doc__, "leave_one_out").parse_args()
    rows = [compare(*case) for case in list(with_data().items())[: options.quick or None]]
    common.write_csv(options.out / "scores.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
