import re

import pytest

import torchlmc
from tests.helpers import ROOT, python


def test_importing_loads_nothing_heavy():
    code = "import sys, torchlmc; torchlmc.imaging, torchlmc.plots; print(*sys.modules)"
    heavy = {"numba", "matplotlib", "geomloss", "skimage", "arviz", "scipy", "torch._dynamo"}
    assert not heavy & set(python("-c", code).split())


@pytest.mark.slow
def test_restoring_does_not_load_torchs_compiler():
    image = "torch.poisson(torch.full((24, 24), 50.0))"
    work = f"torchlmc.imaging.restore({image}, 'gaussian:1', draws=2, progress=False)"
    code = f"import sys, torch, torchlmc; {work}; print(*sys.modules)"
    assert "torch._dynamo" not in python("-c", code).split()


def test_the_citation_has_the_packages_version():
    text = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.search(r"^version: (.*)", text, re.M)[1] == torchlmc.__version__
