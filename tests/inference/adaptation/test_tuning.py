"""Adaptation and replica exchange."""

from functools import partial

import pytest
import torch

import torchlmc as lmc
from tests.helpers import Quadrature, sample, skewed

SCALES = torch.tensor([1e-2, 10.0])
HMC = partial(lmc.HMC, steps=4)


@pytest.mark.parametrize(
    ("kind", "lr", "form"),
    [
        (lmc.MALA, 1e-10, True),
        (lmc.MALA, 1e6, True),
        (lmc.MALA, 0.1, "diagonal"),
        (HMC, 1e4, True),
    ],
)
def test_adaptation_copes_with_a_wild_step_and_scales_a_thousand_apart(kind, lr, form, device):
    x, scales = torch.randn(64, 2, device=device, requires_grad=True), SCALES.to(device)
    run = sample(kind([x], lr), lambda x: skewed(x / scales), 300, warmup=400, adapt=form)
    Quadrature(skewed).assert_matches(run[x].draws / scales)
    assert 0.5 < run.acceptance_rate.mean() < 0.9
    assert run[x].ess.min() > 2000


def test_a_dense_preconditioner_undoes_a_near_collinearity():
    mix = torch.tensor([[1.0, 0.0], [-200.0, 200.0]])
    x = torch.zeros(64, 2, requires_grad=True)
    run = sample(lmc.MALA([x], 0.1), lambda x: skewed(x @ mix.T), 300, warmup=500, adapt=True)
    Quadrature(skewed).assert_matches(run[x].draws @ mix.T)
    assert run[x].ess.min() > 2000


def test_nothing_is_tuned_after_warm_up():
    sampler, seen = lmc.MALA([torch.zeros(8, 2, requires_grad=True)], 0.1), []

    def note(_step):
        seen.append((sampler.param_groups[0]["lr"], sampler.preconditioner))

    sample(sampler, skewed, 30, warmup=100, adapt=True, callback=note)
    assert len(set(seen[99:])) == 1
    assert seen[-1][0] != 0.1


def test_a_sampler_that_cannot_adapt_or_temper_says_so():
    x = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match="ULA does not have; use MALA"):
        sample(lmc.ULA([x], 0.1), skewed, 5, warmup=100, adapt=True)
    with pytest.raises(ValueError, match="SGLD does not have"):
        sample(lmc.SGLD([x], 0.1, num_data=1), skewed, 5, replicas=3)


WEIGHTS = torch.tensor([0.1, 0.3, 0.6])
MEANS = torch.tensor([[-20.0, 0.0], [5.0, 18.0], [10.0, -12.0]])
WIDTHS = torch.tensor([0.5, 1.0, 0.7])
DISTANT = lmc.targets.GaussianMixture(MEANS, WIDTHS[:, None, None] ** 2 * torch.eye(2), WEIGHTS)


@pytest.mark.slow
@pytest.mark.parametrize("adapt", [True, False])
def test_replicas_recover_the_weights_of_distant_modes(adapt):
    x = MEANS[0].repeat(64, 1).requires_grad_()
    run = sample(lmc.MALA([x], 0.1), DISTANT, 2000, warmup=2000, replicas=10, adapt=adapt)
    assert run[x].draws.shape == (64, 2000, 2)
    shares = DISTANT.log_components(run[x].draws).softmax(-1).mean((0, 1))
    assert (shares - WEIGHTS).abs().max() < 0.03
    assert run.round_trips > 0
    assert run.swap_rates.min() > 0.2
    assert run.temperatures[0] == 1


def test_without_replicas_distant_modes_raise_the_warning():
    x = MEANS.repeat(4, 1).requires_grad_()
    with pytest.warns(lmc.ConvergenceWarning, match="R-hat.*replicas"):
        sample(lmc.MALA([x], 0.1), DISTANT, 300)


def test_replicas_keep_the_law_of_a_nonsmooth_target(device):
    g, x = lmc.prox.L1(1.5, center=0.7), torch.zeros(256, 2, device=device, requires_grad=True)
    run = sample(lmc.MYMALA([x], 0.2, prox=g, smoothing=0.5), skewed, 200, warmup=100, replicas=3)
    Quadrature(lambda x: skewed(x) + g.value(x, 1)).assert_matches(run[x].draws)


def test_replicas_serve_a_potential_of_one_chain():
    x = torch.zeros(2, requires_grad=True)
    found = sample(lmc.MALA([x], 0.4), skewed, 1500, warmup=100, replicas=3)[x]
    assert found.draws.shape == (1, 1500, 2)
    assert ((found.mean - Quadrature(skewed).mean).abs() < 4.5 * found.mcse).all()
