"""Every public name says what it takes and gives, with an example that runs."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import torchlmc

MODULES = [torchlmc, *filter(inspect.ismodule, (getattr(torchlmc, n) for n in torchlmc.__all__))]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC = {name: value for name, value in PUBLIC.items() if not inspect.ismodule(value)}


def arguments(value):
    """Those that it declares, and not the catch-alls of a base class in torch or Python."""
    if inspect.isclass(value):
        owners = (kind for kind in value.__mro__ if {"__init__", "__new__"} & set(vars(kind)))
        if not next(owners).__module__.startswith(("torchlmc", __name__)):
            return set()
    return set(inspect.signature(value).parameters)


def faults(value):
    text = inspect.cleandoc(value.__doc__ or "")
    if not text:
        return ["no docstring"]
    section = re.search(r"^Args:\n((?: .*\n)+)", text + "\n", re.M)
    lists = re.findall(r"^    (\w+(?:, \w+)*):", section[1] if section else "", re.M)
    documented = {name for names in lists for name in names.split(", ")}
    found = [f"{name} is undocumented" for name in sorted(arguments(value) - documented)]
    found += [f"{name} is no argument" for name in sorted(documented - arguments(value))]
    if inspect.isfunction(value) and inspect.signature(value).return_annotation is not None:
        found += [] if "\nReturns:\n" in text else ["no Returns"]
    return found + ([] if "\nExample:\n    >>> " in text else ["no example"])


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_and_its_example_runs(name, tmp_path, monkeypatch):
    value = PUBLIC[name]
    assert faults(value) == []
    for member, method in vars(value).items() if inspect.isclass(value) else ():
        if inspect.isfunction(method) and not member.startswith("_"):
            assert inspect.getdoc(getattr(value, member)), member
    if ">>> import pyro" in value.__doc__:
        pytest.importorskip("pyro")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(value.__doc__, {"__name__": ""}, name, None, 0)
    failures = doctest.DocTestRunner(verbose=False).run(example).failed
    pyplot.close("all")
    assert not failures


def test_each_kind_of_gap_is_found():
    def bare(x): ...

    def sloppy(x, y) -> int:
        """Adds.

        Args:
            x, z: Numbers.
        """

    assert faults(bare) == ["no docstring"]
    assert faults(sloppy) == ["y is undocumented", "z is no argument", "no Returns", "no example"]
