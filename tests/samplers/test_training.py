"""What a training loop does around a sampler, and what the sampler must leave alone."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchlmc as lmc
from tests.helpers import Quadrature, assert_standard_normal, sample, skewed
from tests.samplers import zoo
from tests.samplers.zoo import BARE, METROPOLIS, STOCHASTIC, advance, build, loss, model, over

close = torch.testing.assert_close
REPORTS = {
    "the loss": lambda value: value,
    "a function of it": lambda value: value.mean(),
    "a number": lambda value: value.item(),
    "nothing": lambda _: None,
}


@pytest.mark.parametrize("report", REPORTS)
@pytest.mark.parametrize("clears", ["model", "sampler"])
def test_a_closure_that_only_reports_leaves_the_gradients(report, clears):
    a, b = model(), model()
    sampler = build("SGHMC", a.parameters())
    for _ in range(3):
        (a if clears == "model" else sampler).zero_grad()
        (value := loss(a)).backward()
        sampler.step(lambda value=value: REPORTS[report](value))
    close(zoo.weights(a), advance(build("SGHMC", b.parameters()), b))


def test_a_loss_from_before_the_step_is_differentiated_if_nobody_has_done_so():
    a, b = model(), model()
    sampler = build("SGLD", a.parameters())
    for _ in range(3):
        sampler.step(lambda value=loss(a): value)  # noqa: B008
    close(zoo.weights(a), advance(build("SGLD", b.parameters()), b))


@over(without=["DMALA"])
def test_sampling_a_networks_inputs_leaves_its_gradients_alone(name):
    net, x = model(), torch.randn(4, 3, requires_grad=True)
    build(name, [x]).step(lambda: net(x).square().sum())
    assert all(p.grad is None for p in net.parameters())


def test_reentrant_checkpointing_still_works():
    a, b, inputs = model(), model(), torch.ones(2, 3, requires_grad=True)
    build("ULA", a.parameters()).step(lambda: checkpoint(a, inputs, use_reentrant=True).sum())
    build("ULA", b.parameters()).step(lambda: b(inputs).sum())
    close(zoo.weights(a), zoo.weights(b))


@over(METROPOLIS, without=["DMALA", "PCNL"])
def test_a_rejected_proposal_leaves_no_trace_in_batch_statistics(name):
    net, inputs = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2, momentum=1.0)), torch.randn(9, 3)
    net(inputs)
    before, sampler = copy.deepcopy(net[1]), build(name, net.parameters(), 1e20)
    sampler.step(lambda: net(inputs).square().sum())
    assert not sampler.accepted
    close((net[1].running_mean, net[1].running_var), (before.running_mean, before.running_var))


@pytest.mark.parametrize("clip", [nn.utils.clip_grad_norm_, nn.utils.clip_grad_value_])
@pytest.mark.parametrize(("limit", "temperature", "told"), [(0.5, 1, 1), (1e3, 1, 0), (0.5, 0, 0)])
def test_clipping_is_named_once_if_it_changes_the_law(clip, limit, temperature, told, device):
    x = torch.randn(500, device=device, requires_grad=True)
    sampler = lmc.SGLD([x], 0.01, num_data=1, temperature=temperature)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(300):
            sampler.zero_grad()
            (x.square().sum() / 2).backward()
            clip([x], limit)
            sampler.step()
    assert sum("being clipped" in str(w.message) for w in caught) == told


def test_psgld_moves_a_weight_without_a_gradient_as_sgld_would(device):
    x = torch.zeros(20_000, device=device)
    x.grad = torch.zeros_like(x)
    lmc.PSGLD([x], 1e-3, num_data=20).step()
    assert_standard_normal(x / 0.01)


@over(STOCHASTIC, without=["AdamSGHMC"])  # whose prior is always about its start
def test_an_anchor_moves_the_prior_to_the_start_and_is_saved(name, device):
    start, plain = torch.linspace(2, 5, 6, device=device), {"weight_decay": 0.7}
    plain |= {"prox": lmc.prox.L1(0.0)} if name in ("SPGLD", "SSGLD") else {}
    x, shifted = start.clone().requires_grad_(), torch.zeros_like(start).requires_grad_()
    anchored, centred = build(name, [x], anchor=True, **plain), build(name, [shifted], **plain)
    for _ in range(5):
        anchored.step(lambda: x.sin().sum())
        centred.step(lambda: (shifted + start).sin().sum())
        state, anchored = anchored.state_dict(), build(name, [x], **plain)
        anchored.load_state_dict(state)
    close(x, shifted + start, atol=1e-4, rtol=0)


@pytest.mark.parametrize("key", ["temprature", "weight-decay", "betas", "learning_rate", "LR"])
def test_a_slip_in_a_group_is_named_and_a_frameworks_label_is_not(key):
    labels = {"name": "head", "lr_scale": 0.5, "initial_lr": 1, "max_lr": 1, "weight_decay_mult": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        build("PSGLD", [{"params": model().parameters(), **labels}])
    with pytest.warns(UserWarning, match=f"would ignore '{key}'"):
        build("PSGLD", [{"params": model().parameters(), key: 0.1}])


@over(BARE)
def test_a_step_of_length_zero_with_a_real_gradient_is_still_a_step(name):
    net = model()
    sampler = build(name, net.parameters())
    sampler.param_groups[0]["lr"] = 0.0  # as a warm-up begins
    loss(net).backward()
    sampler.step()
    assert (sampler.noise.position > 0) == (name not in ("ULPDA", "SplitGibbs"))


class Walk(lmc.samplers.Metropolis):
    """A user's own sampler, from public names alone."""

    def __init__(self, params, lr, stretch):
        super().__init__(params, lr, temperature=1.0, seed=0)
        self.stretch = stretch

    def propose(self, flat, current, evaluate):
        move = flat.times(self.preconditioner, self.noise.normal(current.x), root=True)
        x = current.x + self.stretch * flat.setting("lr") ** 0.5 * move
        return evaluate(x), torch.zeros_like(current.value)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_users_sampler_is_tuned_checkpointed_and_copied(clone, tmp_path):
    def run():
        sampler = Walk([torch.zeros(256, 2, requires_grad=True)], 1e-3, 2.0)
        options = {"warmup": 200, "adapt": True, "checkpoint": tmp_path / "run.pt"}
        return sampler, sample(sampler, skewed, 200, **options)[0].draws

    (first, draws), (resumed, again) = run(), run()
    Quadrature(skewed).assert_matches(draws)
    assert torch.equal(draws, again)
    assert torch.equal(*(sample(s, skewed, 3)[0].draws for s in (first, clone(resumed))))


def test_an_l1_potential_is_not_taken_for_clipping():
    x = torch.randn(100, requires_grad=True)
    sampler = lmc.ULA([x], 0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(20):
            sampler.zero_grad(set_to_none=False)
            x.abs().sum().backward()
            sampler.step()


def test_a_thermostat_that_is_switched_off_leaves_sgd_with_momentum():
    x = torch.randn(2000, requires_grad=True)
    sampler = lmc.SGNHT([x], 0.01, num_data=1, momentum=0.97, rate=0.01)
    for step in range(1000):
        sampler.param_groups[0]["temperature"] = float(step < 400)
        sampler.step(lambda: x.square().sum() / 2)
    assert x.abs().max() < 0.01


def test_adam_sghmc_takes_a_script_written_for_adamw():
    own, frozen = torch.ones(50, requires_grad=True), torch.zeros(10**6)
    sampler = lmc.AdamSGHMC([own, frozen], 0.0, fused=True, amsgrad=False, num_data=10, seed=0)
    assert sampler.param_groups[0]["temperature"] == pytest.approx(10 / (1000 + 50))
    sampler.step(lambda: own.square().sum())
    assert (own == 1).all()
    with pytest.raises(ValueError, match="amsgrad=True"):
        lmc.AdamSGHMC([own], amsgrad=True, num_data=10)


class Descent(lmc.Sampler):
    def move_block(self, block):
        for x, grad in zip(block.xs, block.grads, strict=True):
            x.sub_((2 * block["lr"]).sqrt() ** 2 / 2 * grad)
            x.sub_(block["lr"].view(-1, *[1] * (x.ndim - 1)) * grad)


def test_a_subclass_takes_a_step_for_each_chain_along_the_first_axis_and_may_shape_it_itself():
    params = [torch.zeros(shape, requires_grad=True) for shape in ((2,), (2, 2), (2, 3, 2))]
    sampler = Descent(params, torch.tensor([2.0, 8.0]), 1.0, seed=0)
    sampler.step(lambda: -sum(p.view(2, -1).sum(1) for p in params))
    for p in params:
        assert type(p) is torch.Tensor
        assert [row.unique().tolist() for row in p] == [[4], [16]]


def test_a_subclass_may_use_a_built_in_settings_name_for_something_else():
    settings = {"alpha": 1.0, "prior": lmc.prox.TV(), "steps": "many"}
    group = Descent([torch.zeros(2)], 0.1, 1.0, seed=0, **settings).param_groups[0]
    assert settings.items() <= group.items()


@pytest.mark.parametrize(
    ("kind", "settings", "safe"), [(lmc.MYULA, {}, 0.1), (lmc.SKROCK, {"stages": 5}, 3.0)]
)
def test_a_step_that_overshoots_the_envelope_is_reported(kind, settings, safe):
    settings = settings | {"prox": lmc.prox.NonNegative(), "smoothing": 0.1}
    with warnings.catch_warnings(action="error"):
        kind([torch.zeros(2)], safe, **settings)
    with pytest.warns(UserWarning, match="times smoothing, .* wrong spread") as caught:
        kind([torch.zeros(2)], 10 * safe, **settings)
    assert caught[0].filename == __file__
