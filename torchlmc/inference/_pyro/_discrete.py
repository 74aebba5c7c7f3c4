"""Which discrete sites can be summed out, and whether the model is written so that they can."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from . import _sites
from ._elimination import Variable
from ._model import Discrete, Model
from ._sites import Refusal, Site

_TRIALS = 4


def plan_discrete(model: Model, sites: Mapping[str, Site], init: Mapping[str, Tensor]) -> None:
    """Fill in the model's `discrete` and `unused`, or refuse a site by name."""
    discrete, unused = {}, {}
    for name, site in sites.items():
        if not site["is_observed"] and site["fn"].support.is_discrete:
            if (values := _support(site["fn"])) is not None:
                batch = site["fn"].batch_shape
                plates = frozenset(axis for axis in range(-len(batch), 0) if batch[axis] > 1)
                discrete[name] = Discrete(Variable(name, plates), values, site["value"].shape)
            elif name.endswith(_sites.MISSING):
                unused[name] = site["value"]
            else:
                raise _refusal(name)
    model.discrete, model.unused = discrete, unused
    given = {name: sites[name]["value"] for name in discrete} | dict(init)
    for name, value in unused.items():
        tried = (model.factors(model.sites(given | {name: x})) for x in (0 * value, value + 1))
        if not all(map(torch.equal, *([f.terms for f in own.values()] for own in tried))):
            raise _refusal(name)
    if discrete:
        _check_enumeration(model, sites, init)


def _support(law: Any) -> Tensor | None:
    try:
        return law.enumerate_support(expand=False).reshape(-1, *law.event_shape)
    except NotImplementedError:
        return None


def _refusal(name: str) -> Refusal:
    return Refusal(
        f"the site {name!r} is discrete, and its values cannot be listed. If it is observed, pass "
        "its data to from_pyro; else make it a Categorical over the values that it may take"
    )


def _check_enumeration(model: Model, sites: Mapping[str, Site], init: Mapping[str, Tensor]) -> None:
    """Check that the model broadcasts: all values at once must agree with one at a time."""
    remedy = (
        f"the discrete sites {list(model.discrete)} cannot be summed out, because {{}}. Put each "
        "in the plates of what it affects, and never sum or index across those; index by it with "
        "pyro.ops.indexing.Vindex, and loop over a chain of them with pyro.markov"
    )
    try:
        factors = model.factors(model.sites(init, True))
    except (RuntimeError, IndexError, KeyError, AssertionError) as error:
        raise Refusal(remedy.format("the model does not broadcast over them")) from error
    for name, own in model.discrete.items():
        is_used = any(own.variable in f.variables for key, f in factors.items() if key != name)
        if not (is_used or sites[name]["is_marked"] or name.endswith(_sites.MISSING)):
            raise Refusal(
                f"the site {name!r} is discrete, and nothing depends on it. If it is observed, "
                "pass its data to from_pyro; else mark it with infer={'enumerate': 'parallel'}"
            )
    for _ in range(_TRIALS):
        choices, values = {}, dict(init)
        for name, own in model.discrete.items():
            batch = sites[name]["fn"].batch_shape
            index = torch.randint(len(own.values), batch, device=own.values.device)
            choices[own.variable], values[name] = index, own.at(index)
        for name, plain in model.factors(model.sites(values)).items():
            if not _agree(factors[name], choices, plain.terms):
                raise Refusal(remedy.format(f"an entry of {name!r} mixes several of theirs"))


def _agree(factor: Any, choices: Mapping[Variable, Tensor], expected: Tensor) -> bool:
    if any(factor.terms.shape[axis] == 1 for v in factor.variables for axis in v.plates):
        return False
    try:
        terms = factor.given(choices).terms.reshape(expected.shape)
    except RuntimeError:
        return False
    return torch.allclose(terms, expected, 1e-3, 1e-3, equal_nan=True)
