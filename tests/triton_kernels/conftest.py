import pytest
import torch

from tests.conftest import CUDA

INTERPRETED = pytest.mark.skipif(torch.cuda.is_available(), reason="the card runs the kernels")


@pytest.fixture(
    params=[
        pytest.param("cpu", id="interpreter", marks=INTERPRETED),
        pytest.param("cuda", marks=CUDA),
    ]
)
def device(request, monkeypatch):
    """Where Triton's kernels run: on a card by default, or else in the interpreter."""
    pytest.importorskip("triton", minversion="3.6")
    monkeypatch.setenv("TORCHLMC_KERNELS", "triton" if request.param == "cpu" else "1")
    return torch.empty(0, device=request.param).device
