"""Samplers where torch expects an optimizer."""

import copy

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchlmc as lmc
from tests.helpers import assert_standard_normal
from tests.samplers import zoo
from tests.samplers.zoo import BARE, GRADIENT_FREE, METROPOLIS, advance, build, loss, model, over

close = torch.testing.assert_close


@over()
def test_groups_names_and_added_groups_give_the_same_chain(name, device):
    a, b, c = (model(device=device) for _ in range(3))
    expected = advance(build(name, a.parameters()), a)
    assert not torch.equal(expected, zoo.weights(b))
    assert torch.equal(advance(build(name, b.named_parameters()), b), expected)
    grouped = build(name, c[0].parameters())
    grouped.add_param_group({"params": c[2].parameters()})
    close(advance(grouped, c), expected)


@over(without=["DMALA", "SplitGibbs"])  # The second draws x anew, however short the step of z.
def test_each_group_has_its_own_step(name):
    net = model(torch.float64)
    groups = [{"params": net[0].parameters(), "lr": 1e-14}, {"params": net[2].parameters()}]
    moves = (advance(build(name, groups), net, 5) - zoo.weights(model())).abs()
    assert moves[:8].max() < 1e-5 < moves[8:].min()


@over(without=["DMALA"])
def test_frozen_and_unused_parameters_stay(name):
    net, unused = model(), torch.ones(2, requires_grad=True)
    net[0].weight.requires_grad_(False)
    moved = advance(build(name, [*net.parameters(), unused]), net) != zoo.weights(model())
    assert moved.tolist() == [False] * 6 + [True] * 5
    assert bool((unused == 1).all()) == (name not in GRADIENT_FREE)


@over()
def test_hooks_run_once_and_the_closure_may_call_backward(name):
    a, b, calls = model(), model(), []
    sampler, other = build(name, a.parameters()), build(name, b.parameters())
    sampler.register_step_pre_hook(lambda *_: calls.append("before"))
    sampler.register_step_post_hook(lambda *_: calls.append("after"))

    def closure():
        value = loss(a)
        value.backward(retain_graph=True)
        return value

    assert sampler.step(closure) == loss(b)
    assert calls == ["before", "after"]
    close(zoo.weights(a), advance(other, b, 1))


@over(BARE)
def test_a_bare_step_follows_accumulated_and_clipped_gradients_and_keeps_them(name, device):
    a, b = model(device=device), model(device=device)
    for rows in (slice(4), slice(4, 8)):
        (loss(a, rows) / 2).backward()
    norm = torch.nn.utils.clip_grad_norm_(a.parameters(), 0.1)
    grads = [p.grad.clone() for p in a.parameters()]
    assert build(name, a.parameters()).step() is None
    assert all(torch.equal(p.grad, grad) for p, grad in zip(a.parameters(), grads, strict=True))
    build(name, b.parameters()).step(lambda: loss(b) * 0.1 / norm)
    close(zoo.weights(a), zoo.weights(b))


@pytest.mark.parametrize(
    ("name", "peer", "settings"),
    [
        ("ULA", torch.optim.SGD, {}),
        ("MALA", torch.optim.SGD, {}),
        ("SGLD", torch.optim.SGD, {"weight_decay": 0.1}),
        ("SGHMC", torch.optim.SGD, {"weight_decay": 0.1, "momentum": 0.8}),
        ("ContourSGLD", torch.optim.SGD, {"weight_decay": 0.1}),
        ("PSGLD", torch.optim.RMSprop, {"weight_decay": 0.1, "eps": 0.1}),
    ],
)
def test_temperature_zero_is_the_optimizer_under_any_schedule(name, peer, settings, device):
    a, b = model(device=device), model(device=device)
    ours = build(name, a.parameters(), 0.05, temperature=0, **settings)
    for optimizer, net in ((ours, a), (peer(b.parameters(), 0.05, **settings), b)):
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.8)
        for _ in range(8):
            optimizer.zero_grad()
            optimizer.step(lambda net=net: ((value := loss(net)).backward(), value)[1])
            scheduler.step()
    close(zoo.weights(a), zoo.weights(b))


@over()
def test_a_scheduler_scales_both_drift_and_noise(name):
    a, b = model(), model()
    scheduled = build(name, a.parameters(), 0.04)
    torch.optim.lr_scheduler.ConstantLR(scheduled, 0.25, total_iters=9)
    assert torch.equal(advance(scheduled, a), advance(build(name, b.parameters(), 0.01), b))


@over()
@pytest.mark.filterwarnings("ignore:optimizer contains")
def test_parameters_that_cannot_be_sampled_are_refused(name):
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="twice"):
        build(name, [x, x])
    with pytest.raises(ValueError, match="more than one"):
        build(name, [{"params": [x]}, {"params": [x]}])
    for odd in (torch.ones(2, dtype=torch.complex64), torch.eye(2).to_sparse()):
        with pytest.raises(TypeError, match="dense, real"):
            build(name, [odd])


@over(BARE)
def test_a_sparse_gradient_is_refused(name):
    table = torch.nn.Embedding(4, 2, sparse=True)
    table(torch.tensor([1])).sum().backward()
    with pytest.raises(ValueError, match="sparse=False"):
        build(name, table.parameters()).step()


LAYOUTS = {
    "channels last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "transposed": lambda x: x.mT.contiguous().mT,
    "strided": lambda x: x.repeat_interleave(2, -1)[..., ::2],
    "float64": lambda x: x.double(),
}


@over()
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_and_precision_do_not_change_the_chain(name, layout, device):
    start = torch.randn(2, 3, 2, 2, device=device)
    ends = [start.clone().requires_grad_(), LAYOUTS[layout](start).requires_grad_()]
    for x in ends:
        sampler = build(name, [x])
        for _ in range(3):
            sampler.step(lambda x=x: (x.exp() + x.square()).sum())
    close(ends[1].float(), ends[0], atol=1e-4, rtol=1e-4)


@over(BARE)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_keeps_a_noise_far_below_its_resolution(name, dtype, device):
    ends = [torch.full((500,), 1.5, dtype=d, device=device) for d in (dtype, torch.float32)]
    lr = 2e-4 if name in ("KLMC", "MCLMC", "ZigZag", "BouncyParticle") else 1e-9
    for x in ends:
        x.grad = torch.zeros_like(x)
        sampler = build(name, [x], lr)
        for _ in range(20):
            sampler.step()
        x.kept = x.float() + sampler.state[x].get("remainder", 0)
    assert ends[1].std() > 2e-5
    close(ends[0].kept, ends[1], atol=2e-6, rtol=0)


def test_bfloat16_weights_diffuse_at_the_right_rate():
    x = torch.full((20_000,), 1.5, dtype=torch.bfloat16)
    x.grad, sampler = torch.zeros_like(x), lmc.SGLD([x], 5e-7, num_data=1)
    for _ in range(900):
        sampler.step()
    assert_standard_normal((x.float() - 1.5) / 0.03)


@over(METROPOLIS)
def test_metropolis_samplers_refuse_half_precision(name):
    with pytest.raises(TypeError, match="float32"):
        build(name, model(torch.bfloat16).parameters())


@over(BARE)
def test_autocast_with_a_grad_scaler(name, device):
    a, b = model(device=device), model(device=device)
    sampler, scaler = build(name, a.parameters()), torch.amp.GradScaler(device.type, 256.0)
    for overflow in (1, torch.inf, 1):
        sampler.zero_grad()
        with torch.autocast(device.type, torch.float16):
            value = loss(a)
        scaler.scale(value * overflow).backward()
        scaler.step(sampler)
        scaler.update()
    close(zoo.weights(a), advance(build(name, b.parameters()), b, 2), atol=1e-3, rtol=0)


@over()
def test_autograd_sees_the_write(name, device):
    net = model(device=device)
    stale = loss(net)
    advance(build(name, net.parameters()), net, 1)
    with pytest.raises(RuntimeError, match="inplace"):
        stale.backward()


@pytest.mark.parametrize("name", ["SGLD", "MALA"])
def test_a_compiled_model_and_training_step(name):
    a, b = model(), model()
    compiled, sampler = torch.compile(a, backend="aot_eager"), build(name, a.parameters())
    step = torch.compile(lambda: sampler.step(lambda: loss(compiled)), backend="aot_eager")
    step(), step()
    with torch.compiler.set_stance("fail_on_recompile"):
        step()
    close(zoo.weights(a), advance(build(name, b.parameters()), b))


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.devices |= {t.device.type for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
        return result


@over(without=["NUTS"])  # which must ask whether its paths have ended
def test_a_step_creates_nothing_on_the_cpu_and_reads_nothing_back(name):
    """A meta tensor has no values, so any attempt to read one raises."""
    net, inputs = model(device="meta"), torch.empty(8, 3, device="meta")
    sampler = build(name, net.parameters())
    net(inputs).square().sum().backward()
    with Watch() as watch:
        for _ in range(2):
            sampler.step(None if name in BARE else lambda: net(inputs).square().sum())
    assert watch.devices == {"meta"}


def test_an_imaging_step_stays_on_its_device():
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(16, 16, device="meta", requires_grad=True)
    blur = lmc.linops.paper_blur(1).to("meta")
    sampler = lmc.MYULA([x], 0.1, prox=lmc.prox.TV(0.3), smoothing=0.5, seed=0)
    with x.fake_mode, Watch() as watch:
        sampler.step(lambda: blur(x).square().sum())
    assert watch.devices == {"meta"}


@over(without=[*BARE, "ProxMALA"])
def test_a_missing_closure_is_named(name):
    with pytest.raises(TypeError, match=f"{name} needs a closure"):
        build(name, model().parameters()).step()


@over()
@pytest.mark.parametrize(("key", "value"), [("lr", 0), ("lr", torch.nan), ("temperature", -1)])
def test_a_bad_setting_is_named(name, key, value):
    value = (
        -1 if (name, value) == ("AdamSGHMC", 0) else value
    )  # as in AdamW, a rate of 0 is allowed
    with pytest.raises(ValueError, match=f"{key} must be .*, not {value}"):
        build(name, model().parameters(), **{key: value})


def test_a_group_cannot_hold_a_setting_that_would_be_ignored():
    with pytest.raises(ValueError, match="would ignore 'momentum'"):
        build("SGLD", [{"params": model().parameters(), "momentum": 0.9}])


def test_a_prox_can_be_set_for_each_group():
    a, b = torch.ones(3), torch.ones(3)
    a.grad = b.grad = torch.zeros(3)
    lmc.PGLD([{"params": [a], "prox": lmc.prox.L1(2)}, {"params": [b]}], 0.25, temperature=0).step()
    assert (a.tolist(), b.tolist()) == ([0.5] * 3, [1.0] * 3)


@over(zoo.SECOND_ORDER)
def test_second_order_samplers_say_when_the_graph_is_gone(name):
    net = model()
    with pytest.raises(RuntimeError, match="freed the graph"):
        build(name, net.parameters()).step(lambda: ((value := loss(net)).backward(), value)[1])


def test_only_ihpula_is_limited_by_a_dense_hessian():
    x = torch.ones(200_000, requires_grad=True)
    with pytest.raises(ValueError, match="at most 1000 values"):
        build("IHPULA", [x]).step(lambda: x.square().sum())
    build("FBULA", [x]).step(lambda: x.square().sum())
    assert x.std() > 0


def test_a_proposal_that_is_not_finite_is_rejected_and_counted():
    x = torch.full((2000, 1), 0.1, requires_grad=True)
    sampler = lmc.MALA([x], 0.5)
    sampler.step(lambda: (x - 0.1 * x.log()).sum(1))
    outside = sampler.nonfinite_proposals == 1
    assert 800 < outside.sum() < 1100
    assert (x[outside] == 0.1).all()
    assert not sampler.accepted[outside].any()


@pytest.mark.parametrize(("cache", "expected"), [(False, 8), (True, 6)])
def test_the_cache_saves_evaluations_until_the_parameters_are_edited(cache, expected):
    x, calls = torch.zeros(3, requires_grad=True), []
    sampler = lmc.MALA([x], 0.1, cache=cache)
    for step in range(4):
        if step == 3:
            x.detach().add_(1)
        start = copy.deepcopy(x)
        close(sampler.step(lambda: (calls.append(1), x.square().sum())[1]), start.square().sum())
    assert len(calls) == expected


def test_ulpda_warns_beyond_its_bound():
    with pytest.warns(UserWarning, match="stability bound"):
        build("ULPDA", [torch.zeros(5)], 0.5, dual_lr=1.0)
