"""Each Triton kernel against its plain form on the CPU, with the blocks that a card uses."""

import contextlib
import math
from unittest import mock

import pytest
import torch

import torchlmc
from tests.test_kernels import general, separable
from torchlmc import _fast, imaging, linops, prox
from torchlmc.imaging.forward._fourier import FourierBlur, reaches
from torchlmc.imaging.model.priors import Experts, StructureTensorPrior
from torchlmc.inference.running._streaming import Streaming
from torchlmc.noise import NoiseStream
from torchlmc.prox import add_huber_gradient

pytestmark = pytest.mark.filterwarnings("error:.*Triton")
BAND = 4099


class Guards:
    """Tensors that lie between bands of NaN, and start as NaN themselves."""

    def __init__(self):
        self.buffers = []

    def empty(self, shape, dtype, device):
        self.buffers.append(
            torch.full((math.prod(shape) + 2 * BAND,), torch.nan, dtype=dtype, device=device)
        )
        return self.buffers[-1][BAND:-BAND].view(shape)

    def __call__(self, x):
        return self.empty(x.shape, x.dtype, x.device).copy_(x)

    @contextlib.contextmanager
    def around_new_tensors(self):
        def new_empty(x, *shape, dtype=None, device=None):
            shape = shape if isinstance(shape[0], int) else shape[0]
            make = self.empty if math.prod(shape) else torch.empty
            return make(shape, dtype=dtype or x.dtype, device=device or x.device)

        with mock.patch.object(torch.Tensor, "new_empty", new_empty):
            yield
        assert all(b[:BAND].isnan().all() and b[-BAND:].isnan().all() for b in self.buffers)


def stepped(kind, *dtypes, **settings):
    def run(x, guarded):
        weight = x.flatten()[:60].repeat(60)[:60].view(2, 5, 3, 2)
        params = [guarded(x), guarded(x.flatten()[:3]), x.new_zeros(0, 3), guarded(x[0].T).T]
        params.append(guarded(weight.permute(0, 2, 3, 1)).permute(0, 3, 1, 2))
        params += [guarded(x[0].to(dtype)) for dtype in dtypes]
        for p in params:
            p.grad = p.abs() - 0.25
        sampler = kind(params, 0.1, seed=2**63 + 1, **settings)
        for _ in range(2):
            sampler.step()
        return [p + sampler.state[p].get("remainder", 0) for p in params]

    return run


def blurred(make_kernel, boundary, most=(4, 3)):
    def run(x, guarded):
        blur = linops.Blur(make_kernel(*map(min, x.shape[-2:], most)), boundary)
        there = blur(guarded(x))
        return [there, blur.affine(there, 0.7, guarded(x[0]), -0.4, adjoint=True)]

    return run


def stack_blurred(kernel):
    def run(x, guarded):
        blur = FourierBlur(kernel, x.shape, reaches(kernel.shape), "valid")
        scene = blur.adjoint(guarded(x))
        return [scene, blur.affine(scene, 0.7, guarded(x), -0.4)]

    return run


def warm_start(x, guarded):
    tv = prox.TV(0.4, 3)
    return tv.solve(guarded(x), 0.8, guarded(tv.solve(x, 0.8)[1]))


def few_experts(x, guarded):
    filters, pooling, weights = LEARNED.experts.to(x)
    experts = Experts(filters[:7], pooling[:3, :7], weights[:3])
    return [experts.add_gradient(guarded(x.cos()), guarded(x))]


def streamed(x, guarded):
    draws = guarded(torch.stack([(x * k).sin().flatten(1) for k in range(1, 15)]))
    stream = Streaming(draws[0], len(draws), (0.3, 0.8))
    stream.state = guarded(stream.state)
    stream.add(draws)
    # The median, since rounding may put a draw on the other side of an estimate.
    return [stream.mean(), stream.squares(), *(q.median() for q in stream.quantiles().values())]


HALVES, LEARNED = (torch.float16, torch.bfloat16), imaging.LearnedPrior.load()
BOUNDARIES = ("zero", "circular", "reflect", "valid")
CASES = {
    "noise.fill": [
        lambda x, _: [NoiseStream(2**63 + 7).normal(x.mT, shard=3)],
        lambda x, _: NoiseStream(5).normals([x, x[0].T, x[0, 0].double()], [0, 0, 0]),
    ],
    "update.overdamped": [
        stepped(torchlmc.MYULA, prox=prox.L1(0.3), smoothing=0.4),
        stepped(torchlmc.SGLD, *HALVES, num_data=3, weight_decay=0.2, anchor=True),
        stepped(torchlmc.SGHMC, *HALVES, num_data=3),
    ],
    "update.kinetic": [stepped(torchlmc.KLMC, *HALVES, friction=0.7)],
    "update.adam": [
        stepped(torchlmc.AdamSGHMC, *HALVES, num_data=20, temperature=1.0),
        stepped(torchlmc.AdamSGHMC, num_data=20, prior=None, adapt_steps=1),
    ],
    "blur.correlate": [
        *(blurred(kernel, boundary) for kernel in (separable, general) for boundary in BOUNDARIES),
        blurred(separable, "circular", most=(2, 67)),
        stack_blurred(general(6, 2).view(2, 3, 2)),
        stack_blurred(torch.tensor([1.0, 3, 2])[:, None, None] * separable(2, 3) * 8),
    ],
    "tv.prox": [
        lambda x, guarded: [prox.TV(0.4, 12)(guarded(x), 0.8)],
        lambda x, guarded: [prox.TV(0.4, 4, isotropic=False)(x.mT, 0.8)],
        lambda x, guarded: prox.TV(0.4, 11, dims=1).solve(guarded(x), 0.8),
        warm_start,
    ],
    "tv.huber_gradient": [
        lambda x, guarded: [add_huber_gradient(guarded(x), guarded(x), 0.7, 0.9)],
        lambda x, guarded: [add_huber_gradient(guarded(x.mT), x.mT, 0.7, 0.9, depth=0.6)],
    ],
    "experts.gradient": [
        lambda x, guarded: [LEARNED.add_gradient(guarded(x.mT.cos()), x.mT, 0.7)],
        few_experts,
    ],
    "structure.gradient": [
        lambda x, guarded: [StructureTensorPrior().add_gradient(guarded(x[None]), x[None], 0.7)],
        lambda x, guarded: [
            StructureTensorPrior("soft").add_gradient(guarded(x[:, None]), guarded(x[:, None]), 2.0)
        ],
    ],
    "statistics.accumulate": [streamed],
}
# No block divides these. Each kernel's largest shape spans several of its blocks along each axis.
SMALL = [(1, 1, 1), (2, 2, 3)]
LARGEST = {
    "blur.correlate": (2, 5, 131),
    "tv.prox": (2, 47, 67),
    "experts.gradient": (2, 5, 37),
    "structure.gradient": (5, 6, 7),
}
EVERY_CASE = pytest.mark.parametrize(
    ("kernel", "number"), [(name, n) for name in CASES for n in range(len(CASES[name]))]
)


@pytest.fixture
def calls(device, monkeypatch):
    """The names of the kernels that ran. They skip their trials, which could hide a fault."""
    from scripts.interpreter import watching
    from torchlmc._triton import _launch

    names, call = set(), _fast.Triton.__call__

    def noted(kernel, *arguments):
        result = call(kernel, *arguments)
        names.update([] if result is False else [kernel.name])
        return result

    monkeypatch.setattr(_launch, "enlarges_blocks", False)
    monkeypatch.setattr(_fast.Triton, "runs_beside", lambda _, x: _fast.on_triton(x))
    monkeypatch.setattr(_fast.Triton, "__call__", noted)
    with watching() if device.type == "cpu" else contextlib.nullcontext():
        yield names


@EVERY_CASE
def test_a_kernel_equals_its_plain_form_and_keeps_to_its_memory(kernel, number, device, calls):
    case = CASES[kernel][number]
    for shape in (*SMALL, LARGEST.get(kernel, (3, 9, 41))):
        x, guards = torch.randn(shape), Guards()
        calls.clear()
        with guards.around_new_tensors():
            found = [result.cpu() for result in case(x.to(device), guards)]
        # The experts leave a plane of one pixel to the plain form.
        assert kernel in calls or (kernel == "experts.gradient" and x.numel() == 1)
        with mock.patch.dict("os.environ", TORCHLMC_KERNELS="0"):
            expected = list(case(x, Guards()))
        torch.testing.assert_close(found, expected, atol=3e-5, rtol=3e-5)


@pytest.mark.parametrize("kernel", [name for name in CASES if name != "noise.fill"])
def test_no_kernel_hides_a_nan(kernel, device, calls):
    x = torch.randn(1, 5, 7, device=device)
    x[0, 2, 3] = torch.nan
    assert all(case(x, Guards())[0].isnan().any() for case in CASES[kernel][:2])
    assert kernel in calls


@pytest.mark.parametrize("dtype", HALVES)
def test_half_precision_is_rounded_as_by_torch_and_is_never_copied(dtype, device, calls):
    ties = 1 + torch.arange(8.0) * torch.finfo(dtype).eps / 2
    wanted = torch.cat((ties, -ties, torch.randn(99), torch.tensor([torch.nan, 1e-6, 3e38])))
    x = torch.zeros(len(wanted), dtype=dtype, device=device)
    sampler, x.grad = torchlmc.ULA([x], 1.0, temperature=0.0), torch.zeros_like(x)
    sampler.state[x]["remainder"] = wanted.to(device, copy=True)
    with mock.patch("torchlmc.samplers._multi.widened", side_effect=AssertionError):
        sampler.step()
    torch.testing.assert_close(x.cpu(), wanted.to(dtype), atol=0, rtol=0, equal_nan=True)


def test_one_seed_gives_the_same_noise_under_numba_and_triton(device, calls, monkeypatch):
    def drawn(where):
        x = torch.zeros(3001, device=where)
        sampler, x.grad = torchlmc.ULA([x], 0.5, seed=2**64 - 1), torch.zeros_like(x)
        sampler.noise.position = 2**32 - 1
        sampler.step()
        return torch.stack((x, sampler.noise.normal(x, shard=2))).cpu()

    found = drawn(device)
    assert calls == {"update.overdamped", "noise.fill"}
    monkeypatch.setenv("TORCHLMC_KERNELS", "1")
    assert _fast.usable(found)
    torch.testing.assert_close(found, drawn("cpu"), atol=1e-5, rtol=0)


def test_autograd_passes_through_the_blur(device, calls):
    blur, x = linops.Blur(general(3, 4), "reflect"), torch.randn(6, 7)
    expected = torch.func.grad(lambda x: blur(x).sin().sum())(x)
    x = x.to(device).requires_grad_()
    blur(x).sin().sum().backward()
    assert calls == {"blur.correlate"}
    torch.testing.assert_close(x.grad.cpu(), expected)


def test_a_blur_follows_a_kernel_that_is_changed_in_place(device, calls):
    blur, x = linops.Blur(separable(3, 3).to(device)), torch.randn(6, 7)
    blur(x.to(device))
    blur.kernel.copy_(general(3, 3))
    expected = linops.Blur(general(3, 3))(x.double()).float()
    torch.testing.assert_close(blur(x.to(device)).cpu(), expected)
