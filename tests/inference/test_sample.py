import warnings

import pytest
import torch

import torchlmc as lmc
from tests.helpers import Quadrature, sample, skewed
from torchlmc.inference.diagnostics import quantile

close = torch.testing.assert_close


def start(*shape, device="cpu"):
    return torch.linspace(-1, 1, torch.Size(shape).numel(), device=device).view(shape).clone()


def mala(*shape, lr=0.4, device="cpu"):
    return lmc.MALA([start(*shape, device=device).requires_grad_()], lr, seed=3)


@pytest.mark.parametrize("shape", [(5, 2), (2,)])
def test_draws_are_the_states_of_a_hand_written_loop(shape, device):
    sampler, states = mala(*shape, device=device), []
    x = sampler.param_groups[0]["params"][0]
    for _ in range(7 + 3 * 40):
        sampler.step(lambda: skewed(x))
        states.append(x.detach().view(-1, 2).clone())
    expected = torch.stack(states[7 + 2 :: 3], 1)
    found = sample(mala(*shape, device=device), skewed, 40, warmup=7, thin=3)[0]
    assert torch.equal(found.draws, expected)
    close(found.mean, expected.mean((0, 1)))
    close(found.std, expected.std((0, 1)))
    close(found.quantile(0.3), expected.flatten(0, 1).quantile(0.3, 0))


def test_named_parameters_share_one_decision():
    a, b = start(512).requires_grad_(), start(512, 1).requires_grad_()
    sampler = lmc.MALA([("a", a), ("b", b)], 0.5)
    run = sample(sampler, lambda a, b: skewed(torch.stack((a, b[:, 0]), 1)), 200, warmup=50)
    assert run[b] is run["b"] is run[1]
    Quadrature(skewed).assert_matches(torch.cat((run[a].draws[..., None], run[b].draws), 2))
    moved = (run[a].draws.diff() != 0).float().mean()
    assert float(run.acceptance_rate.mean()) == pytest.approx(float(moved), abs=0.005)
    assert [line.split()[0] for line in run.summary().splitlines()[1:]] == [
        "a",
        "b[0]",
        "acceptance",
    ]
    with pytest.raises(KeyError, match="'c' was not sampled"):
        run["c"]


def test_a_target_without_a_smooth_part_needs_no_potential():
    sampler = lmc.ProxMALA([torch.zeros(1)], 0.3, prox=lmc.prox.L1(2.0, center=1.0))
    found = sample(sampler, None, 4000, warmup=50)[0]
    assert (found.mean - 1).abs() < 4.5 * found.mcse


def test_streamed_statistics_equal_those_of_the_draws(device):
    kept, streamed = (
        sample(mala(8, 2, device=device), skewed, 300, keep_draws=keep)[0] for keep in (True, False)
    )
    for name in ("mean", "std", "rhat", "ess"):
        close(getattr(streamed, name), getattr(kept, name))
    close(streamed.quantile(0.9), kept.quantile(0.9))
    with pytest.raises(AttributeError, match="keep_draws=True"):
        _ = streamed.draws


def test_quantiles_of_a_large_skewed_parameter_are_streamed(device):
    x = torch.zeros(3000, device=device, requires_grad=True)
    sampler = lmc.KLMC([x], 0.3, friction=1.5)
    found = sample(sampler, lambda x: (x.exp() - x).sum(), 3000, warmup=50, keep_draws=False)[x]
    for level in (0.05, 0.95):  # x is the log of an exponential variable
        exact = torch.tensor(1 - level).log().neg().log()
        assert (found.quantile(level).mean().cpu() - exact).abs() < 0.05
    with pytest.raises(ValueError, match="were streamed"):
        found.quantile(0.3)


def test_quantiles_work_past_16_million_values():
    values = torch.arange(2**24 + 9, dtype=torch.float64)
    assert quantile(values, 0.25, 0) == (2**24 + 8) / 4


def test_a_divergence_names_its_step_and_keeps_the_draws_before_it():
    sampler = lmc.ULA([start(3, 2).requires_grad_()], 2.0)
    with pytest.raises(lmc.DivergenceError, match=r"at step \d+; lower lr \(now 2\)") as caught:
        sample(sampler, skewed, 500)
    draws = caught.value.results[0].draws
    assert draws.shape == (3, caught.value.step - 1, 2)
    assert draws.isfinite().all()


def test_other_chains_can_outlive_one_that_diverges():
    sampler = lmc.ULA([start(2, 2).requires_grad_()], torch.tensor([0.1, 2.0]))
    run = sample(sampler, skewed, 300, on_divergence="continue")
    assert (run.diverged_at > 0).tolist() == [False, True]
    assert run[0].draws[0].isfinite().all()


def test_a_good_run_is_quiet_and_poor_ones_say_what_to_do():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sample(mala(16, 2), skewed, 1000, warmup=100)
    with pytest.warns(lmc.ConvergenceWarning, match="R-hat .* run longer"):
        sample(mala(16, 2, lr=1e-4), skewed, 100)
    with pytest.warns(lmc.ConvergenceWarning, match="never moved.*lower lr"):
        sample(mala(16, 2, lr=1e6), skewed, 100)


def test_a_log_gets_a_line_for_each_stage_and_no_bar(capsys):
    lmc.sample(mala(2), skewed, 20, warmup=5)
    x = torch.randn(40, 1)
    with warnings.catch_warnings(action="ignore"):
        lmc.sample_network(torch.nn.Linear(1, 1), torch.nn.MSELoss(), x, 2 * x, steps=100)
    log = capsys.readouterr().err
    assert "\r" not in log
    assert [line.split("] ")[1] for line in log.splitlines()] == ["warm-up", "sampling", "sampling"]


def test_progress_is_shown(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    lmc.sample(mala(2), skewed, 20, warmup=5)
    assert "25/25" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("potential", "options", "error", "message"),
    [
        (skewed, {"draws": 0}, ValueError, "draws must be at least 1"),
        (skewed, {"thin": 1.5}, TypeError, "thin"),
        (skewed, {"draws": 10**13}, MemoryError, "keep_draws=False"),
        (skewed, {"adapt": True}, ValueError, "warm-up of at least"),
        (lambda x: x, {}, ValueError, r"U has shape \(4, 2\)"),
        (lambda x: skewed(x).detach(), {}, ValueError, "no gradient"),
        (lambda x: x.log().sum(1), {}, lmc.DivergenceError, "step 0"),
    ],
)
def test_bad_calls_are_named(potential, options, error, message):
    with pytest.raises(error, match=message):
        sample(mala(4, 2), potential, **{"draws": 5} | options)
