"""What `sample` records beside the parameters, and what a callback may change."""

import pytest
import torch
from scipy import stats

import torchlmc as lmc
from tests.helpers import sample, skewed
from tests.samplers import zoo
from torchlmc import linops, prox
from torchlmc.inference import hpd_threshold

close = torch.testing.assert_close
TRACK = {"sum": lambda x: x.sum(-1), "signs": lambda x: x > 0}
# What each sampler of the zoo adds to the potential.
TERMS = {
    "ULPDA": lambda x: 0.05 * x.square().sum(-1) + 0.05 * x.diff().abs().sum(-1),
    "SplitGibbs": lambda x: x.square().sum(-1) / 18 + 0.05 * x.abs().sum(-1),
    "PCNL": lambda x: x.square().sum(-1) / 1.4,
}


@zoo.over(without=zoo.STOCHASTIC)
def test_lp_is_minus_the_whole_energy_of_each_draw(name, device):
    x = torch.randn(3, 2, device=device, requires_grad=True)
    run = sample(sampler := zoo.build(name, [x]), skewed, 4, warmup=1, thin=2)
    weight = 0.05 if sampler.param_groups[0].get("prox") else 0.0
    terms = TERMS.get(name, lambda x: weight * x.abs().sum(-1))
    close(run.stats["lp"], -skewed(run[x].draws) - terms(run[x].draws))


@pytest.mark.parametrize("options", [{}, {"replicas": 3}, {"thin": 3, "warmup": 4}])
@pytest.mark.parametrize("shape", [(4, 2), (2,)])
@pytest.mark.parametrize("kind", [lmc.ULA, lmc.MALA])
def test_tracked_values_are_those_of_the_draws(kind, shape, options):
    x = torch.zeros(shape, requires_grad=True)
    run = sample(kind([x], 0.2), skewed, 9, track=TRACK, **options)
    close(run["sum"].draws, run[x].draws.sum(-1))
    close(run["signs"].draws, (run[x].draws > 0).float())
    close(run.stats["lp"], -skewed(run[x].draws))
    assert "signs[1]" in run.summary()


def test_they_are_streamed_and_survive_a_checkpoint(tmp_path):
    def run(stop=None, **options):
        def potential(x):
            if stop is not None and next(stop) == 60:
                raise KeyboardInterrupt
            return skewed(x)

        sampler = lmc.ULA([torch.zeros(4, 2, requires_grad=True)], 0.2, seed=0)
        return sample(sampler, potential, 80, **{"track": TRACK} | options)

    options = {"keep_draws": False, "checkpoint": tmp_path / "run.pt"}
    with pytest.raises(KeyboardInterrupt):
        run(iter(range(999)), **options)
    with pytest.raises(lmc.CheckpointError, match="track"):
        run(**options, track={})
    whole, resumed = run(), run(**options)
    close(resumed["sum"].std, whole["sum"].std)
    close(resumed.stats["lp"], whole.stats["lp"])


def test_lp_costs_no_further_call_of_the_potential():
    def calls(draws):
        seen, sampler = [], lmc.ULA([torch.zeros(4, 2, requires_grad=True)], 0.2, seed=0)
        sample(sampler, lambda x: seen.append(1) or skewed(x), draws)
        return len(seen)

    assert calls(3) - calls(1) == 2


def test_the_threshold_is_the_quantile_of_a_known_energy():
    """Under three exponential variables, U is Gamma(3); the prox holds half of it."""
    x = torch.rand(2000, 3, requires_grad=True)
    half = prox.Sum(prox.L1(0.5), prox.NonNegative())
    run = sample(
        lmc.MYMALA([x], 0.3, prox=half, smoothing=0.3), lambda x: x.sum(1) / 2, 150, warmup=150
    )
    levels = stats.gamma(3).cdf(-run.stats["lp"])
    error = (levels < 0.9).mean(1).std() / 2000**0.5
    assert abs(stats.gamma(3).cdf(hpd_threshold(run, 0.9)) - 0.9) < 4.5 * error


def test_a_gibbs_step_in_the_callback_leaves_mala_exact():
    """A noise precision that the callback draws anew gives Student's law, with 6 degrees."""
    data = torch.tensor([1.0, 2.5, 0.2, 1.8, 3.0])
    mean, precision = torch.full([2000], 1.7, requires_grad=True), torch.ones(2000)

    def misfit(mean):
        return (data - mean[:, None]).square().sum(1) / 2

    def redraw(_):
        precision.copy_(torch.distributions.Gamma(3.5, 1 + misfit(mean)).sample())

    options = {"warmup": 50, "callback": redraw, "track": {"square": lambda m: (m - 1.7) ** 2}}
    run = sample(lmc.MALA([mean], 0.2), lambda mean: precision * misfit(mean), 150, **options)
    assert abs(run["square"].mean - (2 + 4 * data.var()) / 20) < 4.5 * run["square"].mcse


@pytest.mark.parametrize(("shape", "chains"), [((8, 4, 5), 8), ((4, 5), 1)])
def test_with_no_potential_the_data_show_the_chains(shape, chains):
    x = torch.zeros(shape, requires_grad=True)
    terms = {"data_prox": prox.GaussianData(torch.ones(4, 5)), "prox": prox.L21()}
    run = sample(lmc.ULPDA([x], 0.1, operator=linops.Gradient(), **terms), None, 6)
    assert run[x].draws.shape == (chains, 6, 4, 5)
    assert run.stats["lp"].shape == (chains, 6)


def test_bad_input_is_named():
    x = torch.zeros(4, 2, requires_grad=True)
    sampler = lmc.MYULA([x], 0.1, prox=prox.NonNegative(), smoothing=0.1)
    for track, message in [
        ({"x": torch.sum}, "taken"),
        ({"all": torch.sum}, "each of the 4 chains"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample(sampler, skewed, 5, track=track)
    with pytest.raises(ValueError, match="pass that as reflect"):
        hpd_threshold(sample(sampler, skewed, 5), 0.9)


def test_a_term_that_refuses_a_diverged_chain_does_not_end_the_run():
    x = torch.ones(2, 3, 3, requires_grad=True)
    sampler = lmc.MYULA([x], torch.tensor([0.01, 5.0]), prox=prox.Nuclear(), smoothing=5.0)
    options = {"on_divergence": "continue", "track": {"top": lambda x: torch.linalg.svdvals(x)}}
    run = sample(sampler, lambda x: (x**4).sum((1, 2)), 20, **options)
    assert (run.diverged_at > 0).tolist() == [False, True]
