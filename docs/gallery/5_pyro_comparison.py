"""
Two Pyro models, compared
=========================

Are these counts Poisson, or more spread out? Each model is sampled as it is written. ArviZ then
scores how well it predicts a count that was left out, and shows data simulated from it.
"""

import arviz
import pyro
import torch
from matplotlib import pyplot
from pyro.distributions import Gamma, GammaPoisson, Normal, Poisson

import torchlmc

torch.manual_seed(0)
dose = torch.linspace(-1, 1, 200)
counts = GammaPoisson(2.0, 2.0 / (1.5 + 0.6 * dose).exp()).sample()


def expected(dose):
    level, slope = (pyro.sample(name, Normal(0.0, 2.0)) for name in ("level", "slope"))
    return (level + slope * dose).exp()


def poisson(dose, counts):
    rate = expected(dose)
    with pyro.plate("rows", len(dose)):
        pyro.sample("counts", Poisson(rate), obs=counts)


def negative_binomial(dose, counts):
    rate, shape = expected(dose), pyro.sample("shape", Gamma(2.0, 0.5))
    with pyro.plate("rows", len(dose)):
        pyro.sample("counts", GammaPoisson(shape, shape / rate), obs=counts)


fits = {}
for model in (poisson, negative_binomial):
    run = torchlmc.infer(**torchlmc.from_pyro(model, dose, counts), progress=False)
    fits[model.__name__] = run.to_arviz()

print(arviz.compare(fits)[["rank", "elpd_diff", "dse", "weight"]].round(1).to_string())

# %%
# The negative binomial wins by several standard errors of the difference (``dse``). The replicates
# show why: the Poisson model makes too few zeros, and too few large counts.

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
edges = torch.arange(26) - 0.5
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    for replicate in fit.posterior_predictive["counts"].values[0, :40]:
        ax.hist(replicate, edges, histtype="step", color="C0", alpha=0.25)
    ax.hist(counts, edges, histtype="step", color="black", linewidth=2, label="observed")
    ax.set(title=name.replace("_", " "), xlabel="count")
axes[0].set_ylabel("rows")
axes[1].legend(frameon=False)
pyplot.show()
