"""The members of `Noise` and `Prior` that commits 365f7f7 and 4fde1c4 had under other names.

The core knows only the present names. Each class is given the earlier ones here, and a subclass
that overrides an earlier one has that passed on to the core.
"""

import functools
import inspect
import numbers
import operator
from collections.abc import Callable
from typing import Any

from .. import estimation
from .._preparation import digest
from ..model import Prior
from ..model.noise import Noise
from ._identity import prior_weights


def restore_renamed_members() -> None:
    """Add them to both base classes and to all their subclasses, present and future."""
    for base, member in (Noise, fitted), (Prior, describe), (Prior, split):
        setattr(base, member.__name__, member)
    _adapt_all(Noise, _adapt_noise)
    _adapt_all(Prior, _adapt_prior)


def fitted(self: Noise, patches: Any) -> Noise:
    """This model for one image, with its unknown parameters measured."""
    return estimation.fitted.dispatch(next(filter(_is_ours, type(self).__mro__)))(self, patches)


def describe(self: Prior) -> str:
    """The text by which a checkpoint tells it from another prior."""
    return prior_weights(self)


def has_own_description(prior: Any) -> bool:
    """Whether its class overrides `describe`."""
    return inspect.ismethod(prior.describe) and prior.describe.__func__ is not describe


def split(self: Prior, scale: float) -> None:
    """None, since it has no parts for the samplers that take a prox."""


def _adapt_all(base: Any, adapt: Callable[[Any], None]) -> None:
    hook, kinds = vars(base)["__init_subclass__"].__func__, [base]

    def on_subclass(kind: type, **options: Any) -> None:
        hook(kind, **options)
        adapt(kind)

    base.__init_subclass__ = classmethod(on_subclass)
    for kind in kinds:
        adapt(kind)
        kinds += [child for child in kind.__subclasses__() if child not in kinds]


def _adapt_noise(kind: Any) -> None:
    _accept_seen(kind, "likelihood")
    names = {"is_open", "has_unknown_parameters"}
    owner = next(owner for owner in kind.__mro__ if names & vars(owner).keys())
    for missing in names - vars(owner).keys():
        (name,) = names - {missing}
        setattr(kind, missing, _Alias(name, vars(owner)[name]))
    if callable(kind.fitted) and kind.fitted is not fitted:
        estimation.fitted.register(kind, _fitted_by_subclass)
        if kind.estimates.__module__.startswith("torchlmc."):
            kind.estimates = _numbers


def _adapt_prior(kind: Any) -> None:
    _accept_seen(kind, "suited_to", "coordinates")
    member = inspect.getattr_static(kind, "is_fused")
    if inspect.isfunction(member):
        # The core does not say how many axes a scene has, so the method must agree for both.
        kind.is_fused = _Fused(lambda prior: member(prior, 2) and member(prior, 3), member)
    elif type(member) is property:

        def is_fused(self: Prior, dims: int) -> bool:
            is_supported = dims == 2 or not isinstance(self, estimation.LearnedPrior)
            return is_supported and bool(member.__get__(self))

        kind.is_fused = _Fused(member.__get__, is_fused)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("torchlmc.")


def _accept_seen(kind: type, *names: str) -> None:
    for name in vars(kind).keys() & names if _is_ours(kind) else ():
        setattr(kind, name, _with_seen(vars(kind)[name]))


def _with_seen(method: Callable[..., Any]) -> Callable[..., Any]:
    """The method, whose argument `observation` may also be called `seen`."""

    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        seen = [keywords.pop("seen")] if "seen" in keywords else []
        return method(self, *seen, *arguments, **keywords)

    return call


def _fitted_by_subclass(noise: Any, patches: Any) -> Noise:
    """A run keeps only the `estimates` of a user's model, so the fit must change nothing else."""
    found = noise.fitted(patches)
    if not _is_ours(type(found)) and digest(found) != digest(noise.replaced(**found.estimates())):
        raise TypeError(
            f"{type(noise).__name__}.fitted gave {found}, which a run cannot store; return a "
            "Gaussian, a Camera, or the same class with only its numbers changed"
        )
    return found


def _numbers(noise: Noise) -> dict[str, Any]:
    """The attributes that are single numbers, any of which `fitted` may have measured."""
    return {
        name: value
        for name, value in vars(noise).items()
        if isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    }


class _Alias:
    """A second name for one class's own member, so that `super()` works under either name."""

    def __init__(self, name: str, member: Any) -> None:
        self._get = getattr(member, "__get__", operator.attrgetter(name))

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else self._get(instance)


class _Fused(property):
    """`is_fused`, which is now a property, and was a method of the number of axes."""

    def __init__(self, value: Callable[[Any], Any], method: Callable[..., bool]) -> None:
        super().__init__(lambda prior: _Flag(value(prior), functools.partial(method, prior)))
        self.__wrapped__ = method

    def __call__(self, *arguments: Any, **keywords: Any) -> bool:
        return self.__wrapped__(*arguments, **keywords)


class _Flag(int):
    """A truth value that can also be called. Python allows no subclass of `bool`."""

    _method: Callable[[int], bool]

    def __new__(cls, value: Any, method: Callable[[int], bool] = bool) -> "_Flag":
        (flag := super().__new__(cls, bool(value)))._method = method
        return flag

    def __call__(self, dims: int) -> bool:
        return self._method(dims)

    def __repr__(self) -> str:
        return repr(bool(self))
