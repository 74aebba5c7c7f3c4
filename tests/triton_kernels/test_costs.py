"""What the kernels cost on a card, as far as that shows without one."""

import os

import pytest
import torch

from scripts.benchmarks import launches
from tests.helpers import ROOT, python

triton = pytest.importorskip("triton", minversion="3.6")
tl = triton.language
pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="needs Triton's interpreter")


@pytest.mark.slow
def test_every_kernel_compiles_for_an_old_and_a_new_card_with_no_spills():
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    table = python("-m", "scripts.kernel_binaries", "75", "90", cwd=ROOT, env=environment)
    rows = [line.split("|")[1:-1] for line in table.splitlines() if "sm_" in line]
    sources = "".join(path.read_text() for path in ROOT.glob("torchlmc/_triton/*.py"))
    assert len(rows) == 2 * sources.count("\n@kernel(") > 0
    assert all(int(row[3]) == 0 for row in rows)


@pytest.mark.slow
@pytest.mark.usefixtures("short_trials")
@pytest.mark.parametrize(
    ("work", "most"), launches.BUDGETS.values(), ids=["myula", "adam", "plane", "stack"]
)
def test_a_step_keeps_to_its_budget(work, most):
    found = launches.cost(work, "triton")
    assert 1 <= found.launches <= most.launches
    assert 1 <= found.images <= most.images


def shift(x, out, by, BLOCK: tl.constexpr):
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    tl.store(out + at, tl.load(x + at + by))


def test_the_watch_counts_bytes_and_sees_stray_reads_and_races(monkeypatch):
    from scripts.interpreter import watching
    from torchlmc._triton import _launch

    monkeypatch.setattr(_launch, "KERNELS", [])
    kernel, x = _launch.kernel(BLOCK=4)(shift), torch.zeros(40)[8:20]
    with watching() as watch:
        kernel(2, x, torch.empty(8), 1)
        assert watch.launches == [("shift", 2 * 8 * 4)]
        for out, by, fault in ((x, 1, "race"), (x.clone(), 5, "past"), (x.clone(), -1, "outside")):
            with pytest.raises(Exception, match=fault):
                kernel(2, x, out, by)
