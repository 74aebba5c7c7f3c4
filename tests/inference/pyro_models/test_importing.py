"""`from_pyro` without a Pyro that works. These run whether or not one is installed."""

import re
import sys

import pytest
import torch

import torchlmc as lmc

REMEDY = re.escape("pip install 'torchlmc[pyro]'")


def test_a_missing_pyro_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro", None)
    with pytest.raises(ImportError, match=f"not installed: {REMEDY}"):
        lmc.from_pyro(lambda: None)


@pytest.mark.parametrize(
    ("source", "kind", "reason"),
    [
        ("import torch; torch.jit.gone", AttributeError, "has no attribute 'gone'"),
        ("import pyro_needs_this", ModuleNotFoundError, "No module named 'pyro_needs_this'"),
    ],
)
def test_a_pyro_that_does_not_import_says_why(source, kind, reason, tmp_path, monkeypatch):
    (tmp_path / "pyro.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pyro", raising=False)
    words = f"installed but .* torch {re.escape(torch.__version__)} .*{reason}.*{REMEDY}"
    with pytest.raises(ImportError, match=words) as caught:
        lmc.from_pyro(lambda: None)
    assert isinstance(caught.value.__cause__, kind)
