import inspect
import re

import pytest

import torchlmc
from tests.helpers import ROOT, python

PARTS = [name for name in torchlmc.__all__ if inspect.ismodule(getattr(torchlmc, name))]
REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")


def test_importing_loads_nothing_heavy():
    code = "import sys, torchlmc; torchlmc.imaging, torchlmc.plots; print(*sys.modules)"
    heavy = {"numba", "matplotlib", "geomloss", "skimage", "arviz", "scipy", "torch._dynamo"}
    assert not heavy & set(python("-c", code).split())


@pytest.mark.parametrize("part", [torchlmc, *(getattr(torchlmc, name) for name in PARTS)])
def test_every_public_name_has_a_docstring_and_a_place_in_the_reference(part):
    for name in part.__all__:
        value = getattr(part, name)
        assert value.__doc__, name
        assert re.search(rf"`(torchlmc\.)?{name}\b", REFERENCE), name
        for member, method in vars(value).items() if inspect.isclass(value) else ():
            if inspect.isfunction(method) and not member.startswith("_"):
                assert inspect.getdoc(getattr(value, member)), (name, member)
