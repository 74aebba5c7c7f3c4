"""`sample` gets the right answer, or its warning names the cause."""

import pytest
import torch

import torchlmc as lmc
from tests.helpers import Quadrature, sample, skewed


def adapted(potential, start, draws=400, kind=lmc.MALA, **settings):
    x = start.clone().requires_grad_()
    run = sample(kind([("x", x)], 0.1, **settings), potential, draws, warmup=300, adapt=True)
    return run["x"].draws, " ".join(run.warnings)


def two_modes(log_ratio, width=0.1):
    def potential(x):
        first, second = ((x - 1) / 0.1).square().sum(1), ((x + 3) / width).square().sum(1)
        return -torch.logaddexp(-first / 2, log_ratio - second / 2)

    return potential


def funnel(x):
    return x[:, 0] ** 2 / 18 + (x[:, 1:].square() / x[:, :1].exp() + x[:, :1]).sum(1) / 2


def walled(x):
    return (x / torch.tensor([0.01, 1, 100])).sum(1).where((x > 0).all(1), torch.inf)


APART = torch.tensor([[1.0, 1.0]] * 13 + [[-3.0, -3.0]] * 3)


@pytest.mark.parametrize(
    ("potential", "start", "options", "said", "unsaid"),
    [
        (lambda x: skewed(x) + 4e7, torch.zeros(32, 2), {}, "float64", "modes"),
        (lambda x: skewed(x).mean(), torch.zeros(4, 2), {}, "4 times the temperature", "modes"),
        (two_modes(-25.0), APART, {}, "chains [13, 14, 15] are stranded", "different modes"),
        (two_modes(-1.0), APART, {}, "different modes", "stranded"),
        (walled, torch.rand(32, 3), {}, "wall", "modes"),
        (funnel, torch.zeros(32, 6), {"kind": lmc.HMC, "steps": 8}, "x[0] is low", "modes"),
    ],
)
def test_the_cause_is_named(potential, start, options, said, unsaid):
    warned = adapted(potential, start, **options)[1]
    assert said in warned
    assert unsaid not in warned


def test_the_worst_of_many_good_entries_is_no_alarm():
    assert not adapted(lambda x: x.square().sum(1) / 2, torch.randn(32, 100), 500)[1]


def test_one_chain_of_many_that_lies_apart_is_noticed():
    assert "R-hat" in adapted(two_modes(0.0), torch.cat((APART[:1].repeat(63, 1), APART[-1:])))[1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [lmc.MALA, lmc.NUTS])
def test_a_domain_error_rejects_only_the_chain_that_caused_it(kind):
    def potential(x):
        torch.distributions.Exponential(x[:, 0] + 1)
        return skewed(x)

    shifted = Quadrature(lambda x: skewed(x - torch.tensor([0, 4])), -1, 9)
    x = (shifted.draw(128) - torch.tensor([0, 4])).requires_grad_()
    run = sample(kind([x], 0.5), potential, 30)
    shifted.assert_matches(run[x].draws + torch.tensor([0, 4]))
    assert run.nonfinite_proposals.sum() > 100


@pytest.mark.parametrize("error", [KeyError("x"), ValueError("too many values to unpack")])
def test_a_bug_in_the_potential_is_still_an_error(error):
    def potential(x):
        if (x > 1).any():
            raise error
        return skewed(x)

    with pytest.raises(type(error)):
        adapted(potential, torch.zeros(8, 2))


@pytest.mark.parametrize("chains", [1, 2, 4])
def test_one_slow_direction_of_a_gaussian_is_not_taken_for_modes(chains):
    for seed in range(5):
        sampler = lmc.ULA([torch.zeros(chains, 200, requires_grad=True)], 0.5, seed=seed)
        run = sample(sampler, lambda x: (199 * x.var(1) + x.mean(1) ** 2) / 2, 200)
        assert "mix slowly" in " ".join(run.warnings)
