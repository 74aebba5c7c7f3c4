"""`MCLMC` against its equations, its adaptation against a law, and masks."""

import math

import numpy as np
import pytest
import torch
from scipy import special

import torchlmc as lmc
from tests.helpers import sample
from tests.samplers import zoo


def log_gamma(x):
    return (x.exp() - 3 * x).sum(1)


def test_a_step_is_the_hyperbolic_kick_and_a_drift():
    x, lr, temperature = torch.randn(1, 5, dtype=torch.float64).requires_grad_(), 0.7, 1.6
    sampler = lmc.MCLMC([x], lr, length=1e30, temperature=temperature, seed=0)
    sampler.step(lambda: log_gamma(x))
    place, u = x.detach().numpy()[0].copy(), sampler.state[x]["velocity"].numpy()[0].copy()
    sampler.step(lambda: log_gamma(x))
    g = (np.exp(place) - 3) / temperature
    e, a = -g / np.linalg.norm(g), lr * np.linalg.norm(g) / 4  # two half kicks are one whole
    u = (u + e * (np.sinh(a) + u @ e * (np.cosh(a) - 1))) / (np.cosh(a) + u @ e * np.sinh(a))
    np.testing.assert_allclose(x.detach()[0], place + lr * u, atol=1e-9)


@pytest.mark.parametrize("lr", [0.01, 10.0])
def test_adaptation_meets_its_energy_error_and_the_law(lr, device):
    x = torch.ones(64, 30, device=device).requires_grad_()
    run = sample(lmc.MCLMC([x], lr, length=4.0, seed=0), log_gamma, 600, warmup=600, adapt=True)
    assert float(run.stats["energy_error"].square().mean()) / 30 == pytest.approx(5e-4, rel=0.5)
    draws = run[x].draws.cpu().double()
    for found, exact in (
        (draws, special.digamma(3)),
        ((draws - special.digamma(3)) ** 2, special.polygamma(1, 3)),
    ):
        means = found.mean((1, 2))
        assert abs(means.mean() - exact) < 4.5 * means.std() / 8 + 0.02 * exact


def test_one_value_is_refused():
    x = torch.zeros(4, requires_grad=True)
    with pytest.raises(ValueError, match="two values"):
        lmc.MCLMC([x], 0.1, length=1.0, seed=0).step(lambda: x.square())


@zoo.over(["SGLD", "KLMC", "AdamSGHMC", "SKROCK"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_masked_entries_do_not_move(name, dtype):
    w, free = torch.ones(4, 6, dtype=dtype, requires_grad=True), torch.arange(6) < 2
    sampler = zoo.build(name, [{"params": [w], "mask": free}], 0.1)
    for _ in range(10):
        sampler.step(lambda: w.square().sum())
    assert (w[:, ~free] == 1).all()
    assert (w[:, free] != 1).any()


@pytest.mark.parametrize(
    ("name", "shape", "words"), [("MALA", 6, "takes no mask"), ("ULA", 5, "broadcast")]
)
def test_a_mask_that_cannot_hold_is_refused(name, shape, words):
    with pytest.raises(ValueError, match=words):
        zoo.build(
            name, [{"params": [torch.ones(6, requires_grad=True)], "mask": torch.ones(shape) > 0}]
        )


def test_adam_sghmcs_chains_do_not_share_a_prior():
    def first_chain(other):
        w, aims = torch.zeros(2, 5, requires_grad=True), torch.tensor([[1.0], [other]])
        sampler = lmc.AdamSGHMC([w], 0.02, num_data=10, temperature=1.0, seed=0)
        for _ in range(50):
            sampler.step(lambda: (w - aims).square().sum(1))
        return w[0]

    torch.testing.assert_close(first_chain(10.0), first_chain(1.0))


def test_a_padding_row_is_named_and_its_remedy_holds_it():
    def stepped(is_masked):
        table = torch.nn.Embedding(9, 8, padding_idx=2)
        mask = {"mask": table.weight.any(1, keepdim=True)} if is_masked else {}
        sampler = lmc.AdamSGHMC([{"params": [table.weight], **mask}], num_data=10, seed=0)
        sampler.step(lambda: table(torch.arange(9)).sum())
        return table.weight[2]

    with pytest.warns(UserWarning, match="row 2 .* padding"):
        stepped(False)
    assert not stepped(True).any()


def test_the_trace_of_a_loss_gives_a_learning_coefficient():
    """That of w^4 is 1/4 for each weight."""
    w = torch.zeros(256, 4, requires_grad=True)
    run = sample(
        lmc.SGLD([w], 0.02, num_data=1, seed=0), lambda w: w.pow(4).sum(1), 300, warmup=100
    )
    assert -float(run.stats["lp"].mean()) == pytest.approx(1, abs=0.12)


def test_the_velocity_forgets_over_its_length():
    """The noise's size leaves the law alone, so only this shows it."""
    x, path = torch.zeros(400, 500, dtype=torch.float64).requires_grad_(), []
    sampler = lmc.MCLMC([x], 0.5, length=2.0, seed=0)
    for _ in range(4):
        sampler.step(lambda: 0 * x.sum(1))
        path.append(x.detach().clone())
    velocities = torch.stack(path).diff(dim=0) / 0.5
    cosines = (velocities[1] * velocities[2]).sum(1)
    error = float(cosines.std()) / len(cosines) ** 0.5
    assert float(cosines.mean()) == pytest.approx(math.exp(-0.5 / 2.0), abs=4 * error)
