"""When a Triton kernel runs, and what happens when it cannot."""

import gc
import os
import warnings

import pytest
import torch

from tests.helpers import python
from torchlmc import _fast, imaging, prox
from torchlmc.prox import _tv

KERNELS = sorted(
    (found for found in gc.get_objects() if type(found) is _fast.Triton), key=lambda k: k.name
)


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
def test_every_kernel_passes_its_trial_in_any_mode(kernel, device, monkeypatch):
    monkeypatch.setattr(kernel, "_passed", {})
    state = torch.get_rng_state()
    with warnings.catch_warnings(action="error"), torch.inference_mode(), torch.autocast("cpu"):
        assert kernel.runs_beside(torch.empty(0, device=device))
    assert torch.equal(state, torch.get_rng_state())


def unbuildable(*_):
    raise OSError("ptxas is missing")


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (unbuildable, "ptxas is missing"),
        (lambda out, *_: out.mul_(1.01), "differs from plain torch"),
        (lambda out, *_: out.fill_(torch.nan), "differs from plain torch"),
        (lambda *_: False, "did not reach it"),
    ],
)
def test_a_faulty_kernel_warns_once_and_leaves_the_plain_form(fault, reason, device, monkeypatch):
    monkeypatch.setattr(_tv._HUBER, "_passed", {})
    monkeypatch.setattr(_tv._HUBER, "_function", fault)
    x = torch.randn(9, 8)
    with pytest.warns(UserWarning, match=f"tv.huber_gradient.*{reason}") as caught:
        found = [
            prox.add_huber_gradient(x.to(device, copy=True), x.to(device), 0.7, 0.9) for _ in "ab"
        ]
    assert len(caught) == 1
    expected = prox.add_huber_gradient(x.double(), x.double(), 0.7, 0.9).float()
    torch.testing.assert_close([result.cpu() for result in found], [expected] * 2)


def test_what_a_kernel_cannot_take_goes_the_plain_way(device):
    x = torch.randn(5, 6, device=device)
    assert _tv._HUBER.takes(x)
    too_many = x[:1, :1].expand(2**15, 2**15)
    for other in (x.double(), x.clone().requires_grad_(), x[:0], x.to("meta"), too_many):
        assert not _tv._HUBER.takes(other)
    assert torch.func.vmap(lambda row: row * _tv._HUBER.takes(row))(x).count_nonzero() == 0


SCRIPT = """
import sys, warnings, torch, torchlmc
from tests.accelerator import Accelerator
{}
with warnings.catch_warnings(record=True, action="always") as caught, Accelerator("cuda"):
    x = torch.arange(12.0, device="{}").view(3, 4)
    print(float(torchlmc.prox.TV(0.5)(torchlmc.linops.Blur(torch.eye(1))(x), 1.0).sum().round()))
print(*(warning.message for warning in caught), sep="\\n", end="")
"""


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="Triton would start")
@pytest.mark.parametrize(
    ("setup", "where", "switch", "said"),
    [
        ("sys.modules['triton'] = None", "cuda", "1", None),
        ("", "cuda", "1", "Triton cannot start on cuda"),
        ("import triton; triton.__version__ = '3.3.1'", "cuda", "1", "its version is 3.3.1"),
        ("", "cpu", "triton", "TRITON_INTERPRET=1"),
    ],
)
def test_without_a_working_triton_the_plain_path_runs(setup, where, switch, said):
    pytest.importorskip("triton", minversion="3.6")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TORCHLMC_KERNELS": switch}
    total, *warned = python("-c", SCRIPT.format(setup, where), env=environment).splitlines()
    assert total == "66.0"
    assert [said in warning for warning in warned] == ([True] if said else [])


@pytest.mark.slow
@pytest.mark.usefixtures("short_trials")
@pytest.mark.filterwarnings("error:.*Triton")
@pytest.mark.parametrize(
    ("shape", "psf"), [((20, 22), "gaussian:1"), ((4, 9, 10), "gaussian:.4,.5,.5")]
)
def test_a_restoration_follows_the_cpus_path_for_one_seed(shape, psf, device, monkeypatch):
    image = torch.poisson(torch.full(shape, 50.0))
    options = {"noise": imaging.Camera(1, 0, 0.5), "draws": 2, "progress": False}
    found = imaging.restore(image, psf, device=device, **options)
    monkeypatch.setenv("TORCHLMC_KERNELS", "1")
    expected = imaging.restore(image, psf, **options)
    torch.testing.assert_close(found.mean.cpu(), expected.mean, atol=0.02, rtol=0)
