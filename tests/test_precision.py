"""TF32 and a caller's autocast stay out of the library's arithmetic, and are left as they were."""

import contextlib
import json
import os
import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchlmc as lmc
from tests.helpers import ROOT, sample, skewed
from tests.released import counts
from tests.samplers import zoo
from torchlmc import _precision, geometry, imaging, linops, targets

HAS_TREE = hasattr(torch.backends, "fp32_precision")
KERNEL = linops.box_kernel(3)

# A process cannot get torch's first settings back, so each history runs in a fork of a new one.
HISTORIES = """
import itertools, json, os, torch
from torchlmc import _precision
b = torch.backends
SETTERS = ["pass", "b.cudnn.allow_tf32 = False", "b.cudnn.allow_tf32 = True",
           "b.cuda.matmul.allow_tf32 = True", "torch.set_float32_matmul_precision('medium')"]
GETTERS = ["b.cudnn.allow_tf32", "b.cuda.matmul.allow_tf32", "torch.get_float32_matmul_precision()"]
USED, LATER = GETTERS[:2], []
if hasattr(b, "fp32_precision"):
    USED = [f"b.{part}.fp32_precision == 'tf32'" for part in ("cudnn.conv", "cuda.matmul")]
    LATER = [f"{part}.fp32_precision = {value!r}"
             for part in ("b", "b.cudnn") for value in ("ieee", "tf32", "none")]
    SETTERS += [*LATER[:2], *LATER[3:5], "b.cuda.matmul.fp32_precision = 'tf32'",
                "b.cudnn.conv.fp32_precision = 'ieee'"]
    GETTERS += [f"b{part}.fp32_precision" for part in
                ("", ".cudnn", ".cudnn.conv", ".cudnn.rnn", ".cuda.matmul", ".mkldnn.matmul")]

def read(getter):
    try:
        return eval(getter)
    except RuntimeError:
        return "refused"

def outcome(history, is_used):
    source, sink = os.pipe()
    if not os.fork():
        try:
            exec(history)
            with _precision.full() if is_used else torch.no_grad():
                seen = [any(map(read, USED)) and is_used]
            for setter in ["pass", *LATER]:
                exec(setter)
                seen.append([*map(read, GETTERS)])
            os.write(sink, json.dumps(seen).encode())
        finally:
            os._exit(0)
    os.close(sink)
    os.wait()
    with open(source) as file:
        return json.load(file)

histories = ["; ".join(some) for some in itertools.product(SETTERS, repeat=LENGTH)]
print(json.dumps([h for h in histories if outcome(h, True) != outcome(h, False)]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("length", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_tf32_switches_go_off_and_then_act_as_if_they_had_never_been_touched(length):
    command = [sys.executable, "-c", HISTORIES.replace("LENGTH", str(length))]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    assert json.loads(done.stdout) == []


def rounds_products():
    matmul = torch.backends.cuda.matmul
    return matmul.fp32_precision == "tf32" if HAS_TREE else matmul.allow_tf32


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    assert rounds_products()
    torch.set_float32_matmul_precision("highest")


class Products(TorchDispatchMode):
    """Whether each product could use TF32, and which operations made half precision."""

    def __init__(self):
        super().__init__()
        self.rounded, self.halved = [], set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.overloadpacket.__name__ in ("mm", "bmm", "addmm"):
            self.rounded.append(rounds_products())
        if any(getattr(made, "dtype", None) == torch.bfloat16 for made in tree_leaves(result)):
            self.halved.add(function)
        return result


def by_infer(potential):
    start, options = {"x": torch.zeros(2)}, {"max_gradients": 200, "compile": False}
    return lmc.infer(potential, start, batched=True, progress=False, **options)


def by_smc(potential):
    sampler = lmc.MALA([torch.randn(64, 2, requires_grad=True)], 0.1, seed=0)
    return lmc.smc(sampler, potential, lambda x: x.square().sum(1) / 2, progress=False)


def by_sample(name, **options):
    def run(potential):
        sampler = zoo.build(name, [torch.zeros(4, 2, requires_grad=True)])
        return sample(sampler, potential, 10, **options)

    return run


COMPARING = {
    "infer": by_infer,
    "smc": by_smc,
    "adapted": by_sample("MALA", warmup=100, adapt="dense"),
    "tuned": by_sample("MCLMC", warmup=100, adapt=True),
    "replicas": by_sample("ULA", replicas=2),
}
DOORS = COMPARING | {"unadjusted": by_sample("SGLD")}


@pytest.mark.parametrize("door", DOORS)
def test_tf32_is_off_just_where_values_of_u_are_compared(door, tf32):
    with Products() as products:
        DOORS[door](lambda x: skewed(x @ torch.eye(2)))
    assert set(products.rounded) == {door not in COMPARING}


def test_a_training_loop_and_a_network_keep_tf32(tf32):
    net, inputs = zoo.model(), torch.randn(12, 3)
    with Products() as products:
        zoo.advance(zoo.build("MALA", net.parameters()), net)
        loss, options = torch.nn.functional.mse_loss, {"chains": 1, "progress": False}
        lmc.sample_network(net, loss, inputs, inputs[:, :1], steps=100, **options)
    assert all(products.rounded)


def test_a_potential_may_use_cudnns_older_flag():
    code = """
import torch, torchlmc
def potential(x):
    with torch.backends.cudnn.flags(enabled=False):
        return x.square()
torchlmc.sample(torchlmc.MALA([torch.zeros(4, requires_grad=True)], 0.1), potential, 2)
assert torch.backends.cudnn.allow_tf32
"""
    subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, cwd=ROOT)


def test_a_backward_pass_that_fails_puts_the_switches_back(tf32):
    x = torch.ones(2, 2, requires_grad=True)
    total = _precision.convolved(torch.matmul, x, x).sum()
    total.backward()
    with contextlib.suppress(RuntimeError):  # the graph has been freed
        total.backward()
    assert rounds_products()


def restored(shape, psf=KERNEL):
    return imaging.restore(counts(*shape), psf, noise=imaging.Gaussian(7), draws=2, progress=False)


IMAGING = {
    "plane": lambda: restored((24, 24)).mean,
    "stack": lambda: restored((5, 16, 16), "gaussian:0.5,1,1").mean,
    "deconvolve": lambda: (
        imaging.deconvolve(counts(24, 24), KERNEL, draws=2, warmup=50, progress=False).mean
    ),
    "map": lambda: (
        imaging.map_estimate(counts(24, 24), KERNEL, tau=0.1, iterations=5, progress=False).image
    ),
    "fit_prior": lambda: (
        imaging.fit_prior(counts(132, 132).cumsum(0), updates=1, progress=False).experts.filters
    ),
}


@pytest.mark.parametrize("name", IMAGING)
def test_autocast_changes_no_image(name, monkeypatch, short_trials):
    monkeypatch.setenv("TORCHLMC_KERNELS", "0")
    expected = IMAGING[name]()
    with torch.autocast("cpu"):
        assert torch.equal(IMAGING[name](), expected)
        assert torch.is_autocast_enabled("cpu")


MATRIX = torch.eye(4) + 0.1
OPERATORS = {
    "Blur": linops.Blur(KERNEL),
    "Matrix": linops.Matrix(torch.arange(48.0).view(3, 16).sin(), (4, 4)),
    "Dense": geometry.Dense(MATRIX),
    "GaussianMixture": targets.GaussianMixture(MATRIX[:1], MATRIX[None]),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_autocast_changes_no_operator_or_its_gradient(name, monkeypatch):
    monkeypatch.setenv("TORCHLMC_KERNELS", "0")
    x, found = torch.randn(2, 4, 4, requires_grad=True), []
    for is_on in (False, True):
        with torch.autocast("cpu", enabled=is_on):
            y = OPERATORS[name](x)
            found.append((y, *torch.autograd.grad(y.square().sum(), x)))
            assert torch.is_autocast_enabled("cpu") == is_on
    torch.testing.assert_close(*found, atol=0, rtol=0)


def test_autocast_does_not_change_the_nuclear_prox():
    nuclear, x = lmc.prox.Nuclear(0.3), torch.randn(4, 4)
    with torch.autocast("cpu"):
        found = nuclear(x, 1.0)
    assert torch.equal(found, nuclear(x, 1.0))


def test_a_functions_adjoint_is_not_recorded_under_autocast():
    operator, y = linops.Function(lambda x: MATRIX @ x, (4, 4)), torch.randn(4, 4)
    with torch.autocast("cpu"):
        found = operator(y), operator.adjoint(y)
    torch.testing.assert_close(found, (MATRIX @ y,) * 2)


@zoo.over()
def test_a_step_makes_no_half_precision_under_autocast(name):
    x = torch.randn(2, requires_grad=True)
    dense = {"preconditioner": MATRIX[:2, :2]} if name in ("PULA", "MALA", "HMC") else {}
    sampler = zoo.build(name, [x], **dense)
    with torch.autocast("cpu"), Products() as products:
        sampler.step(lambda: skewed(x))
    assert not products.halved


@pytest.mark.parametrize("door", DOORS)
def test_only_the_potential_runs_under_the_callers_autocast(door):
    seen = set()

    def potential(x):
        seen.add(torch.is_autocast_enabled("cpu"))
        return skewed(x)

    with torch.autocast("cpu"), Products() as products:
        DOORS[door](potential)
    assert (seen, products.halved) == ({True}, set())


def test_a_poor_run_under_autocast_names_it():
    with torch.autocast("cpu"), pytest.warns(lmc.ConvergenceWarning, match="autocast") as caught:
        by_sample("MALA")(lambda x: skewed(x @ torch.eye(2)).float())
    assert caught[0].filename == sample.__code__.co_filename


@pytest.mark.parametrize("is_driven", [False, True])
def test_a_network_under_autocast_sees_its_weights_move(is_driven):
    x = torch.ones(1, 1, requires_grad=True)
    sampler = lmc.ULA([x], 0.25, temperature=0.0)

    def potential(x):
        return (x @ x).float().sum()

    with torch.autocast("cpu"):
        if is_driven:
            sample(sampler, potential, 3)
        for _ in range(0 if is_driven else 3):
            sampler.step(lambda: potential(x))
    assert x.item() == 1 / 8
