"""One call of a Pyro model, as its sites."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..models import Image, bijection_onto

Site = dict[str, Any]  # Pyro's message
MISSING = "_unobserved"  # ends the name of the latent site that `obs_mask` adds


class Refusal(ValueError):
    """An error in the model that no other starting point would fix."""


def trace(
    model: Callable[[], Any], choose: Callable[[Site], Tensor | None], plates: int | None = None
) -> dict[str, Site]:
    """The sample sites, with each latent's value chosen.

    Args:
        choose: Where it gives `None`, the site takes all its values, along an axis of its own.
        plates: The number of axes to the right of those.
    """
    from pyro import poutine

    class Choosing(poutine.messenger.Messenger):
        def _pyro_sample(self, site: Any) -> None:
            law = site["fn"]
            if poutine.util.site_is_subsample(site):
                if site["value"] is None and (law.subsample_size or law.size) < law.size:
                    raise Refusal(
                        f"the plate {site['name']!r} takes a random subsample; drop subsample_size"
                    )
            elif site["value"] is None:
                site["value"] = choose(site)
                # A copy, since the model may hand one dict to every call.
                site["infer"] = {
                    key: x for key, x in site["infer"].items() if key not in _ENUMERATION
                } | ({"enumerate": "parallel"} if site["value"] is None else {})

    class Enumerating(poutine.enum_messenger.EnumMessenger):
        def _pyro_post_sample(self, site: Any) -> None:  # it reads `.data`, which vmap forbids
            blank = torch.empty(torch.as_tensor(site["value"]).shape, device="meta")
            super()._pyro_post_sample(site | {"value": blank})

    enumerating = contextlib.nullcontext() if plates is None else Enumerating(-1 - plates)
    with poutine.trace() as tracer, enumerating, Choosing():
        model()
    return {
        name: _with_one_mask(dict(site))
        for name, site in tracer.trace.nodes.items()
        if site["type"] == "sample" and not poutine.util.site_is_subsample(site)
    }


def trace_with_params(
    model: Callable[[], Any], choose: Callable[[Site], Tensor | None]
) -> tuple[dict[str, Site], list[str]]:
    """As `trace`, with the names of the model's `pyro.param` sites."""
    from pyro import poutine

    with poutine.trace(param_only=True) as tracer:
        sites = trace(model, choose)
    return sites, list(tracer.trace.param_nodes)


_ENUMERATION = ("enumerate", "num_samples", "expand", "_dim_to_id")


def _with_one_mask(site: Site) -> Site:
    """Data under `law.mask(...)` become data under `poutine.mask`, which means the same."""
    while is_data(site) and type(law := site["fn"]).__name__ == "MaskedDistribution":
        if law._mask is False:  # its terms must not even be computed
            return site | {"mask": False}
        site["fn"] = law.base_dist
        site["mask"] = law._mask if site["mask"] is None else law._mask & site["mask"]
    return site


def bare(law: Any) -> Any:
    """A distribution without the wrappers that mask or reshape it."""
    while type(law).__name__ in ("Independent", "MaskedDistribution", "ExpandedDistribution"):
        law = law.base_dist
    return law


def support_of(law: Any) -> Any:
    """A distribution's support. A transformed one declares only its last transform's range."""
    inner, transformed = bare(law), torch.distributions.TransformedDistribution
    if getattr(type(inner), "support", None) is not transformed.support:
        return law.support
    base, transforms = support_of(inner.base_dist), inner.transforms
    reached = [base, *(transform.codomain for transform in transforms)]
    is_narrower = any(
        _ends(a) != _ends(b.domain) for a, b in zip(reached, transforms, strict=False)
    )
    if is_narrower and not base.is_discrete and all(own.bijective for own in transforms):
        return Image(base, transforms, law.support)
    return law.support


def _ends(limit: Any) -> Any:
    """A key for comparing two constraints that ignores whether their bounds are inclusive."""
    while hasattr(limit, "base_constraint"):
        limit = limit.base_constraint
    ends = [getattr(limit, name, None) for name in ("lower_bound", "upper_bound")]
    if all(end is None for end in ends):
        return type(limit)
    # A tensor may depend on other sites, so it is compared by identity and not by value.
    return [id(end) if isinstance(end, Tensor) else end for end in ends]


def is_derived(site: Site) -> bool:
    """Whether it is a function of other sites: deterministic, or reparameterised."""
    return site["is_observed"] and type(bare(site["fn"])).__name__ == "Delta"


def is_data(site: Site) -> bool:
    """Whether it is observed, and is neither derived nor a factor."""
    return site["is_observed"] and not (is_derived(site) or is_factor(site))


def is_factor(site: Site) -> bool:
    """Whether it is a `pyro.factor`."""
    return type(bare(site["fn"])).__name__ == "Unit"


def some_value(law: Any) -> Tensor:
    """A value in the support, which does not depend on chance."""
    shape = law.batch_shape + law.event_shape
    if law.support.is_discrete:
        return torch.zeros(shape) + getattr(law.support, "lower_bound", 0)
    bijection = bijection_onto(support_of(law))
    return bijection(torch.zeros(bijection.inverse_shape(shape)))


def log_density(site: Site) -> Tensor:
    """A site's terms, scaled and masked."""
    from pyro.distributions.util import scale_and_mask

    law, value, mask = site["fn"], site["value"], site["mask"]
    if is_data(site) and isinstance(mask, Tensor) and torch.as_tensor(value).is_floating_point():
        is_gap = value.isnan() & ~mask.reshape(mask.shape + (1,) * len(law.event_shape))
        value = torch.where(is_gap, some_value(law).to(value), value)
    terms = site["own_log_prob"] if "own_log_prob" in site else law.log_prob(value)
    return scale_and_mask(terms, site["scale"], mask)
