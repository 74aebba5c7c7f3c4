import os
import signal

import hypothesis
import numpy as np
import pytest
import torch

hypothesis.settings.register_profile(
    "quick", derandomize=True, max_examples=40, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")
os.environ["MPLBACKEND"] = "Agg"
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores already
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

if not torch.cuda.is_available():  # Triton reads this once, when it is imported.
    os.environ["TRITON_INTERPRET"] = "1"

CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(params=["kernels", "plain", pytest.param("cuda", marks=CUDA)])
def device(request, monkeypatch):
    """Each way to compute: the CPU with and without kernels, and CUDA."""
    monkeypatch.setenv("TORCHLMC_KERNELS", "0" if request.param == "plain" else "1")
    return torch.device("cuda" if request.param == "cuda" else "cpu")


@pytest.fixture
def short_trials(monkeypatch):
    """A stack's prior is still chosen by trial runs, but they are too short to choose well."""
    monkeypatch.setattr("torchlmc.imaging.calibration._selection.TRIAL_STEPS", 12)


@pytest.fixture
def threads():
    """Sets the number of threads for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
