"""The script that compares the studies' figures with the recorded ones."""

import json
import sys

import pytest

from scripts import common
from scripts.studies import gates

RECORDED = json.loads(gates.RECORD.read_text())


@pytest.mark.parametrize(
    ("lost_db", "lost_coverage", "fails"),
    [(0.09, 0.019, False), (-1, -0.05, False), (0.11, 0, True), (0, 0.021, True)],
)
def test_a_gate_fails_on_a_loss_beyond_its_limit(
    lost_db, lost_coverage, fails, tmp_path, monkeypatch
):
    found = RECORDED["blind: No PSF: dB"] - lost_db
    inside = RECORDED["blind: No PSF: coverage"] - lost_coverage
    rows = [{"found": found + step, "inside": inside} for step in (-3, 3)]
    common.write_csv(tmp_path / "blind/blind.csv", rows)
    monkeypatch.setattr(sys, "argv", ["gates", "blind", "--reuse", "--out", str(tmp_path)])
    with pytest.raises(SystemExit) as ending:
        gates.main()
    assert ending.value.code == fails


@pytest.mark.parametrize(("now", "verdict"), [(0.509, "holds"), (0.511, "LOST"), (0.2, "holds")])
def test_an_error_may_grow_by_two_percent(now, verdict):
    assert gates.compared("stacks: All: error", 0.5, now)["Verdict"] == verdict
