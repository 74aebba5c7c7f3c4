"""`from_pyro`: a Pyro model as the keywords of `infer`."""

import functools
import importlib
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ...samplers import is_domain_error
from .._each_draw import seeded
from ..models import FREE, Angle, bijection_onto
from . import _sites, _sparse, _start
from ._devices import Gathering, bounds_on
from ._discrete import plan_discrete
from ._model import Model
from ._sites import Refusal, Site
from ._varying import own_bounds, varying

_ATTEMPTS = 100  # as in Pyro
_CIRCULAR = ("VonMises", "SineBivariateVonMises", "SineSkewed")


def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> dict[str, Any]:
    """The keywords `potential`, `init` and `constraints`, for `infer(**from_pyro(model, data))`.

    Plates, masks, scales and factors count as they do in Pyro, and a support may depend on other
    sites. Discrete sites are summed out, and drawn afterwards. The run holds the latent, the
    reparameterised and the deterministic sites by their names.

    Args:
        model: A Pyro model whose sites are the same in every call.
        args, kwargs: What to call it with.

    Returns:
        A dict of those three keywords. `init` lies in the bulk of the prior, or else at a draw from
        it where the density is finite.

    Raises:
        ImportError: Pyro is not installed, or does not import under this torch.
        ValueError: A discrete site cannot be summed out, a plate subsamples, no latent site is
            continuous, an observed site's data have the wrong shape or type, or no draw from the
            prior makes the data possible.

    Example:
        >>> import torch, torchlmc
        >>> import pyro
        >>> def model(counts):
        ...     rate = pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))
        ...     with pyro.plate("days", len(counts)):
        ...         pyro.sample("count", pyro.distributions.Poisson(rate), obs=counts)
        >>> counts = torch.tensor([3.0, 5, 6])
        >>> run = torchlmc.infer(**torchlmc.from_pyro(model, counts), progress=False)
        >>> print(f"{run['rate'].mean:.0f}")  # (2 + 14) / (1 + 3)
        4
    """
    _require_pyro()
    bound, reason = functools.partial(model, *args, **kwargs), ""
    with torch.enable_grad(), seeded(0):
        for attempt in range(_ATTEMPTS):
            try:
                with Gathering() as met:
                    found = _Survey(bound, _start.anywhere if attempt else _start.centre).keywords()
                return found if met.device is None else _moved(found, met.device)
            except _Unfit as error:
                reason = reason or str(error)
    raise ValueError(
        f"the model's density is not finite at the centre of its prior, nor at {_ATTEMPTS - 1} "
        f"draws from it: {reason}. Check the data against their support, or narrow the priors"
    )


def _require_pyro() -> None:
    remedy = "pip install 'torchlmc[pyro]'"
    try:
        importlib.import_module("pyro")
    except Exception as error:  # a name that torch has dropped gives an AttributeError
        if isinstance(error, ModuleNotFoundError) and error.name == "pyro":
            raise ImportError(f"from_pyro needs Pyro, which is not installed: {remedy}") from None
        raise ImportError(
            f"from_pyro needs Pyro, which is installed but does not import under torch "
            f"{torch.__version__} ({type(error).__name__}: {error}). For versions that work "
            f"together: {remedy}"
        ) from error


def _moved(keywords: dict[str, Any], device: torch.device) -> dict[str, Any]:
    keywords["potential"].gathers = True
    return keywords | {
        "init": {name: x.to(device) for name, x in keywords["init"].items()},
        "constraints": {name: bounds_on(c, device) for name, c in keywords["constraints"].items()},
    }


class _Unfit(Exception):
    """The model cannot start at these values."""


class _Survey:
    """One call of the model, from which each site's treatment is chosen."""

    def __init__(self, model: Callable[[], Any], place: Callable[[Any, Any], Tensor]) -> None:
        self._place, self._model = place, Model(model)
        self._init: dict[str, Tensor] = {}
        self._limits: dict[str, Any] = {}
        self._free: dict[str, Tensor] = {}
        self._has_discrete = False
        self._sites, self._params = _where_fit(
            lambda: _sites.trace_with_params(model, self._choose)
        )
        self._varying = varying(model, self._sites, self._free, self._init)
        for name in self._varying & self._limits.keys():
            del self._init[name], self._limits[name]
            self._init[FREE.format(name)] = self._free[name]

    def _choose(self, site: Site) -> Tensor:
        name, law = site["name"], site["fn"]
        if law.support.is_discrete:
            site["is_marked"], self._has_discrete = "enumerate" in site["infer"], True
            return law.sample()
        try:
            bijection = bijection_onto(support := _sites.support_of(law))
        except NotImplementedError:
            raise Refusal(
                f"the site {name!r} lies in {law.support}, onto which torch has no smooth map; "
                "sample its free entries, and build it from those"
            ) from None
        with torch.no_grad():
            self._free[name] = free = self._place(law, bijection)
        if not free.isfinite().all():
            raise _Unfit(f"the prior of {name!r} overflows")
        value = bijection(free)
        # Its support depends on an earlier site, or may depend on a discrete one.
        has_tensors = any(isinstance(bound, Tensor) for bound in own_bounds(law))
        if is_sparse := _sparse.is_sparse(site):
            self._model.sparse = [*self._model.sparse, name]
        if is_sparse or value.requires_grad or (self._has_discrete and has_tensors):
            self._init[FREE.format(name)] = free
        else:
            self._init[name], self._limits[name] = value, support
        return value.detach().requires_grad_()

    def keywords(self) -> dict[str, Any]:
        model, sites = self._model, self._sites
        data = {name: site for name, site in sites.items() if _sites.is_data(site)}
        for name, site in data.items():
            _check_observed(name, site)
        terms = _where_fit(lambda: {name: _sites.log_density(s) for name, s in sites.items()})
        model.plates = max((own.ndim for own in terms.values()), default=0)
        model.names = [n for n, s in sites.items() if not s["is_observed"] or _sites.is_derived(s)]
        factors = [n for n, s in sites.items() if _sites.is_factor(s) and s["mask"] is not False]
        model.seen = {
            n: self._unmasked(n, terms[n]) for n, s in data.items() if s["mask"] is not False
        }
        model.pointwise = {n: self._unmasked(n, terms[n]) for n in factors if terms[n].numel() > 1}
        model.omitted = [name for name in factors if terms[name].numel() == 1]
        _where_fit(lambda: plan_discrete(model, sites, self._init))
        if not self._init:
            raise ValueError(
                "the model has no latent site that is continuous; give it a pyro.sample without obs"
            )
        self._check_finite(terms)
        self._drop_unused_entries()
        self._limits |= {name: angle for name in self._limits if (angle := self._angle(name))}
        _warn_of_scaled_sums(sites, model.discrete)
        if self._params:
            model.notes = [
                f"The pyro.param sites {self._params} are held at their present values, so the "
                "posterior leaves out their uncertainty; to sample one, give it a prior by "
                "pyro.sample."
            ]
            warnings.warn(model.notes[0], stacklevel=3)
        return {"potential": model, "init": self._init, "constraints": self._limits}

    def _unmasked(self, name: str, terms: Tensor) -> Tensor | None:
        """The flat indices of unmasked entries; `None` for all, or if the mask can vary."""
        if not isinstance(mask := self._sites[name]["mask"], Tensor) or name in self._varying:
            return None
        return mask.expand(terms.shape).flatten().nonzero()[:, 0]

    def _gradients(self, values: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        leaves = {name: x.detach().requires_grad_() for name, x in values.items()}
        value = _where_fit(lambda: self._model(**leaves))
        if not value.requires_grad:
            return value, {name: torch.zeros_like(x) for name, x in leaves.items()}
        grads = torch.autograd.grad(value, [*leaves.values()], materialize_grads=True)
        return value, dict(zip(leaves, grads, strict=True))

    def _check_finite(self, terms: dict[str, Tensor]) -> None:
        value = self._gradients(self._init)[0]
        if not value.abs() < torch.finfo(value.dtype).max ** 0.5 / 2:
            worst = min(terms, key=lambda name: terms[name].sum().nan_to_num(-math.inf))
            raise _Unfit(f"the site {worst!r} has a log density of {terms[worst].sum():.3g}")

    def _drop_unused_entries(self) -> None:
        """Drop masked latent entries that nothing depends on, since they have no distribution."""
        masked = [name for name in self._free if self._sites[name]["mask"] is not None]
        if not masked:
            return
        grads, live = self._gradients(self._nudged())[1], {}
        for name in masked:
            site, key = self._sites[name], name if name in self._init else FREE.format(name)
            batch, free = torch.Size(site["fn"].batch_shape), self._free[name]
            is_live = torch.as_tensor(site["mask"], device=free.device).expand(batch).flatten()
            if not name.endswith(_sites.MISSING) and key == name:
                is_live = is_live | (grads[key].reshape(batch.numel(), -1) != 0).any(1)
            if not is_live.all():
                live[name] = is_live.nonzero()[:, 0]
                del self._init[key]
                self._limits.pop(name, None)
                rows = free.reshape(-1, *free.shape[len(batch) :])
                self._init[FREE.format(name)] = rows[live[name]]
        self._model.live = live

    def _nudged(self) -> dict[str, Tensor]:
        """The start with a small perturbation, since a coefficient of 0 hides a dependence."""
        found = {name: x + 0.01 * torch.randn_like(x) for name, x in self._init.items()}
        for name, limit in self._limits.items():
            free = self._free[name]
            found[name] = bijection_onto(limit)(free + 0.01 * torch.randn_like(free))
        return found

    def _angle(self, name: str) -> Angle | None:
        """The `Angle` for a site that is circular or periodic over a full turn, or else None."""
        support, law = self._limits[name], _sites.bare(self._sites[name]["fn"])
        if type(law).__name__ in _CIRCULAR:
            return Angle(-math.pi, support, self._is_periodic(name))
        if type(law).__name__ != "Uniform" or (law.low != (low := law.low.min())).any():
            return None
        if ((law.high - law.low - 2 * math.pi).abs() > 1e-4).any():
            return None
        values, shares = self._nudged(), (1e-5, 1 - 1e-5, 0.3)
        start = torch.zeros_like(values[name]) + low
        first, last, inner = (
            self._gradients(values | {name: start + share * (law.high - law.low).min()})[0]
            for share in shares
        )
        if not (first - last).abs() < (first - inner).abs() / 50:
            return None
        return Angle(float(low), support, self._is_periodic(name))

    def _is_periodic(self, name: str) -> bool:
        """Whether a whole turn leaves the other sites as they were."""
        values = self._nudged()

        def others(angle: Tensor) -> list[Tensor]:
            sites = self._model.sites(values | {name: angle}, True)
            return [_sites.log_density(site) for key, site in sites.items() if key != name]

        try:
            here, turned = _where_fit(lambda: [others(values[name] + x) for x in (0, 2 * math.pi)])
        except _Unfit:  # a turn on lies outside some law's domain
            return False
        return all(torch.allclose(a, b, 1e-3, 1e-3) for a, b in zip(here, turned, strict=True))


def _where_fit(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except Exception as error:
        if not is_domain_error(error) or isinstance(error, Refusal):
            raise
        raise _Unfit(" ".join(str(error).split())[:200]) from error


def _warn_of_scaled_sums(sites: dict[str, Site], summed: Iterable[str]) -> None:
    if scaled := [name for name in summed if (torch.as_tensor(sites[name]["scale"]) != 1).any()]:
        warnings.warn(
            f"the discrete sites {scaled} are scaled before they are summed out, as in Pyro's "
            "NUTS, so the scale is no count of repeated rows. To weight rows by their "
            "counts, repeat the rows, or scale a MixtureSameFamily",
            stacklevel=4,
        )


def _check_observed(name: str, site: Site) -> None:
    law, data = site["fn"], site["value"]
    if not isinstance(data, Tensor):
        return
    own = data.shape[: data.ndim - len(law.event_shape)]
    terms = torch.broadcast_shapes(own, law.batch_shape)
    if terms.numel() > max(own.numel(), math.prod(law.batch_shape)):
        raise ValueError(
            f"the site {name!r} pairs each of its data, of shape {tuple(own)}, with every entry "
            f"of its distribution, of shape {tuple(law.batch_shape)}. Give them one shape, for "
            "example with squeeze; if all pairs are meant, expand the distribution"
        )
    try:
        _where_fit(lambda: _sites.log_density(site))
    except RuntimeError as error:
        if data.is_floating_point():
            raise
        raise ValueError(f"the site {name!r} cannot take {data.dtype}; use .float()") from error
