"""What ArviZ makes of a run. These need no Pyro, so they also meet the newest ArviZ."""

from functools import partial

import pytest
import torch
from matplotlib import pyplot
from torch.distributions import Poisson, constraints

import torchlmc as lmc
from tests.inference.counts import ARVIZ_0, COUNTS, arviz, assert_complete

REPLICATES = {"predictive": lambda rate: torch.poisson(rate.expand(12)), "observed": COUNTS}


def terms(rate):
    return Poisson(rate).log_prob(COUNTS)


@pytest.fixture
def run():
    def potential(rate):
        return rate - rate.log() - terms(rate).sum()

    limits = {"rate": constraints.positive}
    return lmc.infer(potential, {"rate": 1.0}, constraints=limits, progress=False)


def test_a_plain_potential_takes_its_terms_from_the_user(run):
    assert_complete(run.to_arviz(log_likelihood=terms, **REPLICATES))
    with pytest.raises(ValueError, match="not their sum"):
        run.to_arviz(log_likelihood=lambda rate: terms(rate).sum())


def test_compare_prefers_the_true_likelihood(run):
    fits = {
        "doubled": run.to_arviz(log_likelihood=lambda rate: terms(2 * rate)),
        "true": run.to_arviz(log_likelihood=terms),
    }
    assert arviz.compare(fits)["rank"].to_dict() == {"true": 0, "doubled": 1}


def test_the_replicates_can_be_plotted(run):
    pyplot.close("all")
    data = run.to_arviz(**REPLICATES)
    if ARVIZ_0:
        arviz.plot_ppc(data, num_pp_samples=20)
    else:
        arviz.plot_ppc_dist(data, num_samples=20, backend="matplotlib")
    assert len(pyplot.gca().lines) > 20
    pyplot.close("all")


@pytest.mark.parametrize("kind", [partial(lmc.HMC, steps=3), lmc.NUTS], ids=["HMC", "NUTS"])
def test_the_energy_has_the_law_of_the_hamiltonian(kind):
    x = torch.randn(400, 6).requires_grad_()
    run = lmc.sample(kind([x], 0.4, seed=0), lambda x: x.square().sum(1) / 2, 5, progress=False)
    energy = run.stats["energy"][:, -1]  # Gamma(6, 1)
    assert abs(energy.mean() - 6) < 4 * (6 / 400) ** 0.5
