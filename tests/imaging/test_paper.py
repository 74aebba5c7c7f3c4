"""Every cell of the paper's table for `camera`, against the figures that the manual quotes."""

import importlib
import re

import pytest

from tests.helpers import ROOT
from torchlmc import imaging

ROWS = re.findall(r"^\| M(\d): .*?\|(.*)\|$", (ROOT / "docs/paper.md").read_text("utf-8"), re.M)
CELLS = [
    pytest.param(
        int(model) - 1,
        method,
        *map(float, re.findall(r"\d+\.\d+", cell)),
        id=f"M{model}-{method}",
        marks=() if (model, method) == ("1", "MYULA") else pytest.mark.slow,
    )
    for model, cells in ROWS
    for method, cell in zip(("MAP", "MYULA", "ULPDA"), cells.split("|"), strict=True)
]


def test_the_table_is_whole():
    assert len(CELLS) == 27


@pytest.mark.filterwarnings("ignore:lr . dual_lr")
@pytest.mark.parametrize(("model", "method", "ours", "paper"), CELLS)
def test_a_cell_is_reproduced(model, method, ours, paper):
    script = importlib.import_module("scripts.paper.deconvolution")
    y, truth = imaging.paper_observation()
    found = imaging.psnr(script.restore(y, method, *script.MODELS[model], 1000, None), truth)
    assert found == pytest.approx(paper, abs=0.05)
    assert found == pytest.approx(ours, abs=0.015)
