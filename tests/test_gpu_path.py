"""What a GPU pays for and rounds, as far as a CPU can show it."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import assert_standard_normal
from tests.samplers import zoo
from torchlmc import imaging, infer, linops, noise
from torchlmc.imaging.model import AxisPadding

aten = torch.ops.aten


def convolutions_may_round():
    cudnn = torch.backends.cudnn
    return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32


class Record(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launches, self.rounded = [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        is_free = function.is_view or "empty" in str(function) or function.namespace != "aten"
        self.launches += [] if is_free else [function]
        if "convolution" in str(function):
            self.rounded.append(convolutions_may_round())
        return result


@pytest.fixture
def as_on_cuda(monkeypatch):
    """The CPU has a generator too, so it can draw its noise as CUDA does."""
    monkeypatch.setenv("TORCHLMC_KERNELS", "0")
    monkeypatch.setattr(noise, "_has_generator", lambda _: True)


@zoo.over(zoo.STOCHASTIC)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_has_few_launches_and_no_wait_for_any_number_of_tensors(name, dtype, as_on_cuda):
    counts = []
    for tensors in (3, 161):
        params = [
            torch.randn(2, 1 + n % 5, dtype=dtype, requires_grad=True) for n in range(tensors)
        ]
        grads, value = [torch.randn_like(p) for p in params], torch.ones(())
        anchor = {} if name == "AdamSGHMC" else {"anchor": True}
        sampler = zoo.build(name, params, weight_decay=0.1, **anchor)

        def closure(params=params, grads=grads, value=value):
            for p, grad in zip(params, grads, strict=True):
                p.grad = grad
            return value

        sampler.step(closure)
        with Record() as record:
            sampler.step(closure)
        assert aten._local_scalar_dense.default not in record.launches
        counts.append(len(record.launches))
    assert counts[0] == counts[1] <= 40


def test_one_launch_gives_each_tensor_independent_noise_in_its_own_layout(as_on_cuda):
    likes = [torch.empty(50, 40), torch.empty(40, 50).T, torch.empty(2000).double()]
    stream = noise.NoiseStream(0)
    draws = stream.normals(likes, [0] * 3) + stream.normals(likes, [0] * 3)
    assert [(d.stride(), d.dtype) for d in draws[:3]] == [(t.stride(), t.dtype) for t in likes]
    rows = torch.stack([draw.flatten().double() for draw in draws])
    assert_standard_normal(rows)
    assert (rows.corrcoef() - torch.eye(6)).abs().max() < 4.5 / 2000**0.5


def test_our_convolutions_keep_full_precision_and_leave_the_setting_alone():
    x, prior = torch.randn(1, 12, 12, requires_grad=True), imaging.LearnedPrior.load()
    with Record() as record:
        linops.Blur(torch.rand(3, 3))(x).square().sum().backward()
        prior.add_gradient(torch.zeros(1, 12, 12), x.detach(), 1.0)
        torch.nn.functional.conv2d(x[None], x[None])  # the user's own
    assert record.rounded == [False] * 4 + [True]


@pytest.mark.filterwarnings("error:compile")
@pytest.mark.parametrize("compile", [None, True])
def test_a_recorded_blur_is_replayed_in_full_precision(compile):
    blur, options = linops.Blur(torch.rand(3, 3)), {"max_gradients": 100, "progress": False}
    with Record() as record:
        start = {"x": torch.zeros(4, 4)}
        infer(
            lambda x: (blur(x) ** 2 + x**2).sum((1, 2)),
            start,
            batched=True,
            compile=compile,
            **options,
        )
    assert len(record.rounded) > 100
    assert not any(record.rounded)


@pytest.mark.parametrize("mode", ["symmetric", "reflect", "wrap"])
@pytest.mark.parametrize("size", [2, 3, 11])
def test_padding_is_folded_back_by_its_adjoint_with_no_place_added_to_twice(mode, size):
    padding, x = AxisPadding(size, 4, 3, mode, torch.device("cpu")), torch.randn(size, 2)
    padded = torch.from_numpy(np.pad(x, ((4, 3), (0, 0)), mode))
    assert torch.equal(padding.pad(x, 0), padded)
    expected = torch.func.vjp(lambda x: padding.pad(x, 0), x)[1](padded)[0]
    torch.testing.assert_close(padding.fold(padded, 0), expected)
    assert all(len(targets.unique()) == len(targets) for _, targets in padding._rounds)


@pytest.mark.parametrize("kernel", [linops.gaussian_kernel(7.5), torch.ones(61, 61).tril()])
def test_a_wide_blur_is_not_summed_tap_by_tap_off_the_cpu(kernel):
    with Record() as record:
        linops.Blur(kernel)(torch.empty(512, 512, device="meta"))
    assert aten._fft_r2c.default in record.launches
    assert aten.convolution.default not in record.launches
