"""A Pyro model's joint density, and what else it says of each draw."""

import contextlib
import functools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..models import FREE, bijection_onto
from . import _sites, _sparse
from ._devices import Gathering
from ._elimination import Elimination, Factor, Variable, held_out
from ._sites import Site


class Discrete(NamedTuple):
    """A site that is summed out. `values` has an axis for its choices, and then the event's."""

    variable: Variable
    values: Tensor
    shape: torch.Size

    def at(self, index: Tensor) -> Tensor:
        """Its value for an index at each place of the plates."""
        return self.values[index].reshape(self.shape)


def _gathered(method: Callable[..., Any]) -> Any:
    @functools.wraps(method)
    def gathered(model: "Model", /, **values: Tensor) -> Any:
        with Gathering() if model.gathers else contextlib.nullcontext():
            return method(model, **values)

    return gathered


class Model:
    """Minus the log of a model's joint density. It is a `Generative`.

    Attributes:
        names: The latent and the derived sites, in order.
        plates: The most batch axes that any site has.
        discrete: The sites that are summed out.
        unused: Missing counts on which nothing depends, whose distribution therefore sums to 1.
        live: For a latent site that a mask leaves partly unused, the flat indices of the rest.
        seen: For each observed site, the flat indices that no mask hides; `None` for all.
        pointwise: The same for each factor of many terms, which may be part of the likelihood.
        omitted: The factors of one term.
        sparse: The sites whose densities are computed from their unconstrained values.
        notes: Notes for the run on how the model was interpreted.
        gathers: Whether its data are on a GPU.
    """

    names: Sequence[str] = ()
    plates: int = 0
    gathers = False
    discrete: Mapping[str, Discrete] = types.MappingProxyType({})
    unused: Mapping[str, Tensor] = types.MappingProxyType({})
    live: Mapping[str, Tensor] = types.MappingProxyType({})
    seen: Mapping[str, Tensor | None] = types.MappingProxyType({})
    pointwise: Mapping[str, Tensor | None] = types.MappingProxyType({})
    omitted: Sequence[str] = ()
    sparse: Sequence[str] = ()
    notes: Sequence[str] = ()

    def __init__(self, model: Callable[[], Any]) -> None:
        self._model = model

    def sites(self, values: Mapping[str, Tensor], enumerates: bool = False) -> dict[str, Site]:
        """The sites at these values. One that stands in `FREE` form gets a `log_jacobian`."""

        def given(site: Site) -> Tensor | None:
            name = site["name"]
            if name in values:
                return values[name]
            if name in self.unused or name in self.discrete:
                return self.unused.get(name)
            if FREE.format(name) not in values:
                raise ValueError(
                    f"the site {name!r} comes up in only some calls of the model; sample it in "
                    "all calls"
                )
            return self._constrained(site, values[FREE.format(name)])

        plates = self.plates if enumerates and self.discrete else None
        return _sites.trace(self._model, given, plates)

    def _constrained(self, site: Site, free: Tensor) -> Tensor:
        law, is_live = site["fn"], None
        if site["name"] in self.sparse:
            value, site["own_log_prob"], site["log_jacobian"] = _sparse.placed(law, free)
            return value
        bijection = bijection_onto(_sites.support_of(law))
        if (live := self.live.get(site["name"])) is not None:
            batch = torch.Size(law.batch_shape[max(len(law.batch_shape) - self.plates, 0) :])
            order = live.new_full((batch.numel(),), len(live))
            order = order.index_copy(0, live, torch.arange(len(live), device=live.device))
            rows = torch.cat((free, free.new_zeros(1, *free.shape[1:])))
            free, is_live = (
                x.reshape(batch + x.shape[1:]) for x in (rows[order], order < len(live))
            )
        value = bijection(free)
        terms = bijection.log_abs_det_jacobian(free, value)
        for _ in range(len(law.event_shape) - bijection.codomain.event_dim):
            terms = terms.sum(-1)
        site["log_jacobian"] = terms if is_live is None else terms * is_live
        return value

    def factors(self, sites: Mapping[str, Site]) -> dict[str, Factor]:
        """The log density of each site that has one."""
        variables = {
            site["infer"]["_dim_to_id"][site["infer"]["_enumerate_dim"]]: own.variable
            for name, own in self.discrete.items()
            if (site := sites[name])["infer"].get("enumerate")
        }
        found = {}
        for name, site in sites.items():
            if name not in self.unused and not site["infer"].get("_deterministic"):
                terms = _sites.log_density(site)
                terms = terms + site["log_jacobian"] if "log_jacobian" in site else terms
                found[name] = (
                    self._factor(site, terms, variables) if variables else Factor(terms, ())
                )
        return found

    def _factor(self, site: Site, terms: Tensor, variables: Mapping[int, Variable]) -> Factor:
        terms = terms[(None,) * (self.plates - terms.ndim)]
        ids, own = site["infer"].get("_dim_to_id", {}), site["infer"].get("_enumerate_dim")
        axes = [a for a in range(-terms.ndim, -self.plates) if terms.shape[a] > 1 or a == own]
        shape = [terms.shape[a] for a in (*axes, *range(-self.plates, 0))]
        return Factor(terms.reshape(shape), tuple(variables[ids[a]] for a in axes))

    @property
    def _variables(self) -> list[Variable]:
        return [own.variable for own in self.discrete.values()]

    def _eliminated(self, values: Mapping[str, Tensor]) -> Elimination:
        return Elimination([*self.factors(self.sites(values, True)).values()], self._variables)

    @_gathered
    def __call__(self, /, **values: Tensor) -> Tensor:
        return -self._eliminated(values).log_total

    def _completed(self, values: Mapping[str, Tensor]) -> dict[str, Site]:
        """The sites, with the discrete ones drawn given the rest."""
        choices = self._eliminated(values).draw() if self.discrete else {}
        drawn = {name: own.at(choices[own.variable]) for name, own in self.discrete.items()}
        if self.unused:
            sites = self.sites({**values, **drawn})
            drawn |= {name: sites[name]["fn"].sample() for name in self.unused}
        return self.sites({**values, **drawn})

    @_gathered
    def derived(self, /, **values: Tensor) -> dict[str, Tensor]:
        sites = self._completed(values)
        found = {
            # Where the data are known, the missing site's own entries mean nothing.
            name: sites.get(name.removesuffix(_sites.MISSING), site)["value"]
            for name, site in sites.items()
            if name not in values and (not site["is_observed"] or _sites.is_derived(site))
        }
        dtype = next(iter(values.values())).dtype  # a mean needs floats
        return {name: x if x.is_floating_point() else x.to(dtype) for name, x in found.items()}

    @_gathered
    def log_likelihood(self, /, **values: Tensor) -> dict[str, Tensor]:
        sites = self.sites(values, True)
        factors, found = self.factors(sites), {}
        for name, seen in {**self.seen, **self.pointwise}.items():
            terms = held_out([*factors.values()], self._variables, list(factors).index(name))
            while self.discrete and terms.ndim and len(terms) == 1:
                terms = terms[0]
            found[name] = terms if seen is None else terms.flatten()[seen]
        return found

    @_gathered
    def predictive(self, /, **values: Tensor) -> dict[str, Tensor]:
        sites, found = self._completed(values), {}
        for name in self.seen:
            with contextlib.suppress(NotImplementedError):  # a law that has only a density
                found[name] = self._seen(sites[name], _paired(sites[name]).sample())
        return found

    @_gathered
    def observed(self, /, **values: Tensor) -> dict[str, Tensor]:
        sites = self._completed(values)
        return {name: self._seen(sites[name], sites[name]["value"]) for name in self.seen}

    def _seen(self, site: Site, value: Tensor) -> Tensor:
        law, seen = _paired(site), self.seen[site["name"]]
        value = torch.as_tensor(value).expand(law.batch_shape + law.event_shape)
        return value if seen is None else value.reshape(-1, *law.event_shape)[seen]


def _paired(site: Site) -> Any:
    """The distribution, with an entry for each datum."""
    law, shape = site["fn"], torch.as_tensor(site["value"]).shape
    own = shape[: len(shape) - len(law.event_shape)]
    masked = site["mask"].shape if isinstance(site["mask"], Tensor) else ()
    return law.expand(torch.broadcast_shapes(own, law.batch_shape, masked))
