"""Supports and masks that depend on other sites through a comparison, a lookup or an `if`.

Autograd sees none of those, so the model is tried at other values.
"""

from collections.abc import Callable, Container, Mapping
from typing import Any

import torch
from torch import Tensor

from .._each_draw import seeded
from ..models import Image, bijection_onto
from . import _sites, _start
from ._sites import Site

_TRIALS = 24
# Fractions of the way to a draw from the prior. Several are tried, because a draw from a vague
# prior often overflows.
_REACHES = (1.0, 0.1, 5.0)


def own_bounds(law: Any) -> list[Any]:
    """The bounds that a distribution's parameters set, as tensors or plain numbers."""
    if isinstance(_sites.support_of(law), Image):
        inner = _sites.bare(law)
        held = [part for transform in inner.transforms for part in vars(transform).values()]
        return own_bounds(inner.base_dist) + [x for x in held if isinstance(x, Tensor | float)]
    if not isinstance(getattr(type(_sites.bare(law)), "support", None), property):
        return []
    support = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return [bound for key, bound in vars(support).items() if key.endswith("_bound")]


def varying(
    model: Callable[[], Any],
    sites: Mapping[str, Site],
    free: Mapping[str, Tensor],
    fixed: Container[str],
) -> set[str]:
    """The latent sites whose bounds vary, and the observed ones whose masks do.

    Args:
        sites: At the start.
        free: The start of each continuous site, unconstrained.
        fixed: The sites whose supports seem to be fixed.
    """

    def watched(site: Site) -> list[Tensor]:
        if site["is_observed"]:
            return [site["mask"]] if isinstance(site["mask"], Tensor) else []
        return [*map(torch.as_tensor, own_bounds(site["fn"]))] if site["name"] in fixed else []

    def elsewhere(site: Site) -> Tensor:
        if (start := free.get(site["name"])) is None:
            return site["fn"].sample()
        bijection = bijection_onto(_sites.support_of(site["fn"]))
        away = (_start.anywhere(site["fn"], bijection) - start).nan_to_num(0.0, 0.0, 0.0)
        return bijection(start + reach * away)

    # The first site has none to follow.
    first = {name: own for name, site in list(sites.items())[1:] if (own := watched(site))}
    found: set[str] = set()
    with torch.no_grad(), seeded(1):
        for trial in range(_TRIALS if first else 0):
            reach = _REACHES[trial % len(_REACHES)]
            try:
                tried = _sites.trace(model, elsewhere)
            except Exception:  # a model need not work where its chains will never go
                continue
            found |= {
                name
                for name in first.keys() & tried.keys()
                if not all(map(torch.equal, first[name], watched(tried[name])))
            }
    return found
