"""`AdamSGHMC` against AdamW, its equation, and quadrature of its prior."""

import numpy as np
import pytest
import torch

import torchlmc as lmc
from tests.helpers import sample, skewed
from tests.samplers import zoo
from torchlmc.noise import NoiseStream


def test_temperature_zero_is_adamw_with_groups_a_schedule_and_a_skipped_layer(device):
    found = []
    for kind, own in ((torch.optim.AdamW, {}), (lmc.AdamSGHMC, {"num_data": 8, "temperature": 0})):
        net = zoo.model(torch.float64, device)
        groups = [
            {"params": net[0].parameters(), "betas": (0.5, 0.9)},
            {"params": net[2].parameters()},
        ]
        optimizer = kind(groups, 0.05, (0.8, 0.99), 1e-3, 0.1, **own)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 4, 1))
        for step in range(12):
            optimizer.zero_grad()
            zoo.loss(net).backward()
            net[2].bias.grad = net[2].bias.grad if step % 3 == 1 else None
            optimizer.step()
            schedule.step()
        found.append(zoo.weights(net))
    torch.testing.assert_close(*found)


def test_steps_equal_the_equation(device):
    x = torch.randn(3, 2, dtype=torch.float64, device=device).requires_grad_()
    sampler = lmc.AdamSGHMC([x], 0.1, (0.6, 0.9), 0.01, 0.2, num_data=5, adapt_steps=3, seed=7)
    heat, stream = 1 / (100 * 5 + 6), NoiseStream(7)
    w = start = x.detach().cpu().numpy().copy()
    m = v = u = 0
    for step in range(1, 6):
        sampler.step(lambda: skewed(x).sum())
        g = x.grad.cpu().numpy() + heat * 30 * (w - start) / (
            np.sum((w - start) ** 2) + 24 * 0.25 / 2
        )
        m, u = 0.6 * m + 0.4 * g, 0.6 * u + 0.4 * stream.normal(x).cpu().numpy()
        v = 0.9 * v + 0.1 * g**2 if step <= 3 else v
        d = 1 / (np.sqrt(v / (1 - 0.9 ** min(step, 3))) + 0.01 + heat * 2**0.5)
        w = 0.98 * w - (0.1 * d * m + np.sqrt(0.2 * heat * d) * u) / (1 - 0.6**step)
        np.testing.assert_allclose(x.detach().cpu(), w, atol=1e-9)


def test_the_prior_is_a_student_t_about_the_start_and_is_not_tempered():
    xs = [torch.ones(1, 1, dtype=torch.float64, requires_grad=True) for _ in range(150)]
    options = {"num_data": 2, "temperature": 0.5, "prior": 0.8, "adapt_steps": 1, "seed": 0}
    sampler, draws = lmc.AdamSGHMC(xs, 0.1, (0.5, 0.9), 1.0, 0, **options), []
    for _ in range(900):
        for x, grad in zip(xs, (now := torch.stack(xs).detach()).sigmoid() - 0.2, strict=True):
            x.grad = grad
        sampler.step()
        draws.append(now.flatten())
    grid = np.linspace(-30, 30, 6001)
    law = np.exp(-4 * (np.logaddexp(0, grid) - 0.2 * grid)) * ((grid - 1) ** 2 + 4 * 0.64) ** -2.5
    for power in (1, 2):
        means = torch.stack(draws[200:]).pow(power).mean(0)
        error = abs(means.mean() - np.average(grid**power, weights=law))
        assert error < 4 * means.std() / 150**0.5 + 0.01


def test_compiling_falls_back_and_says_why():
    x = torch.zeros(2, requires_grad=True)
    with pytest.warns(UserWarning, match="counts its steps"):
        sample(lmc.AdamSGHMC([x], num_data=1), skewed, 5, compile=True)


@pytest.mark.parametrize(("key", "value"), [("betas", 0.9), ("betas", (0.9, 1)), ("prior", 0)])
def test_a_bad_setting_is_named(key, value):
    with pytest.raises((TypeError, ValueError), match=key):
        lmc.AdamSGHMC([torch.zeros(2, requires_grad=True)], num_data=1, **{key: value})


@pytest.mark.parametrize("is_scheduled", [False, True])
def test_the_default_temperature_is_that_of_one_chain_in_a_batch(is_scheduled):
    def stepped(x, **settings):
        sampler = lmc.AdamSGHMC([x.requires_grad_()], num_data=5, seed=0, **settings)
        if is_scheduled:
            schedule = lmc.schedulers.Cyclical(sampler, 4, exploration=0.25)
        for _ in range(2):
            sampler.step(lambda: x.square().sum(-1))
            if is_scheduled:
                schedule.step()
        return sampler.param_groups[0]["temperature"]

    assert stepped(torch.ones(64, 40)) == stepped(torch.ones(40)) == 5 / (500 + 40)
    assert stepped(torch.ones(64, 40), temperature=0.3) == 0.3
