"""Machines and libraries that are not as one would assume."""

import os
from pathlib import Path

import pytest
import torch

import torchlmc
from tests.helpers import python
from torchlmc import _memory
from torchlmc.inference import wasserstein2

WITHOUT_NUMBA = """
import sys, warnings
sys.modules["numba"] = None
import torch, torchlmc
x = torch.zeros(10_000, requires_grad=True)
with warnings.catch_warnings(record=True) as caught:
    torchlmc.ULA([x], 0.5, seed=0).step(lambda: x.square().sum())
print(x.std().item(), caught[0].message)
"""


def test_a_broken_numba_leaves_the_plain_path():
    printed = python("-c", WITHOUT_NUMBA, env=os.environ | {"TORCHLMC_KERNELS": "1"})
    assert float(printed.split()[0]) == pytest.approx(1, abs=0.03)
    assert "TORCHLMC_KERNELS=0" in printed


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:cpu,memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_a_nested_cgroup_counts(line, folder, names, monkeypatch):
    contents = {names[0]: "9000", names[1]: "5000", "memory.stat": f"{names[2]} 700"}
    files = {f"/sys/fs/cgroup/{folder}/{name}": text for name, text in contents.items()}
    files["/proc/self/cgroup"] = f"1:pids:/elsewhere\n{line}\n"
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(path.as_posix(), ""))
    assert _memory.available(torch.device("cpu")) == 4700


def test_the_sinkhorn_distance_leaves_the_grad_mode():
    with torch.no_grad():
        wasserstein2(torch.randn(9, 2), torch.randn(7, 2), exact=False)
        assert not torch.is_grad_enabled()


def test_more_kept_draws_than_fit_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("torchlmc.imaging._preparation.Preparation.prepared", None)
    with pytest.raises(MemoryError, match=r"keep=1000000000 needs about .* keep fewer draws"):
        torchlmc.imaging.restore(torch.rand(64, 64), "gaussian:1", keep=10**9)


def test_results_that_cannot_be_mapped_name_the_remedy(monkeypatch):
    def refusing(*_):
        raise OSError(12, "Cannot allocate memory")

    monkeypatch.setattr("mmap.mmap", refusing)
    with pytest.raises(MemoryError, match="lower keep"):
        _memory.zeros(1, (16, 1024, 1024), torch.float32)
