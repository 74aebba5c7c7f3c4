"""A run as ArviZ's groups."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from ._each_draw import each_draw, seeded

Terms = Callable[..., Tensor | Mapping[str, Tensor]]
_UNNAMED = "y"


@runtime_checkable
class Generative(Protocol):
    """A potential that also describes its data. Each method takes one draw, like the potential.

    Attributes:
        names: The names in a run, in order: the parameters, and the results of `derived`.
        omitted: Terms that may belong to the likelihood, and that `log_likelihood` lacks.
        notes: Notes for the run on how the model was interpreted.
    """

    names: Any
    notes: Any
    omitted: Any

    def __call__(self, /, **values: Tensor) -> Tensor: ...

    def derived(self, /, **values: Tensor) -> dict[str, Tensor]:
        """Quantities that are computed from the parameters, or sampled given them."""

    def log_likelihood(self, /, **values: Tensor) -> dict[str, Tensor]:
        """The log density of each datum, given the others."""

    def predictive(self, /, **values: Tensor) -> dict[str, Tensor]:
        """A replicate of the data."""

    def observed(self, /, **values: Tensor) -> dict[str, Tensor]:
        """The data."""


class Source:
    """The model of a run and the draws to evaluate it at. It holds code, so it is not pickled."""

    def __init__(self, model: Generative, draws: Mapping[str, Tensor], seed: int) -> None:
        self.model, self.draws, self.seed = model, draws, seed
        self.first = {name: x[0, 0] for name, x in draws.items()}
        self._value = self._now()

    @torch.no_grad()
    def _now(self) -> Tensor:
        return self.model(**self.first)

    def check(self) -> None:
        """Raise if the model's data have changed since the run, as can happen in a notebook."""
        if not torch.allclose(self._now(), self._value, rtol=1e-6):
            raise ValueError(
                "the model or its data have changed since the run, so its terms would not match "
                "the draws; put them back, or run infer again"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __deepcopy__(self, _memo: Any) -> "Source":
        return self


def data_groups(
    draws: Mapping[str, Tensor], source: Source | None, given: Mapping[str, Any]
) -> dict[str, Mapping[str, Tensor]]:
    """ArviZ's data groups, from the user's arguments or else from the model."""
    groups: dict[str, Mapping[str, Tensor]] = {}
    with seeded(0 if source is None else source.seed):
        for group, key in _OF_DRAWS.items():
            if given[key] is False:
                continue
            if given[key] is not None:
                groups[group] = each_draw(_named(key, given[key]), draws, key)
            elif source is not None:
                source.check()
                groups[group] = each_draw(getattr(source.model, key), source.draws, key)
        if given["observed"] is not None:
            groups["observed_data"] = _by_name(given["observed"])
        elif source is not None:
            groups["observed_data"] = source.model.observed(**source.first)
    if given["log_likelihood"] is None and source is not None and source.model.omitted:
        warnings.warn(
            f"the log likelihood leaves out the factors {list(source.model.omitted)}, which "
            "each give a single total. If they hold data, LOO is wrong: give them a term for "
            "each datum, or pass log_likelihood",
            stacklevel=3,
        )
    if (
        given["log_likelihood"]
        and sum(x[0, 0].numel() for x in groups["log_likelihood"].values()) < 2
    ):
        raise ValueError("log_likelihood must return a term for each datum, and not their sum")
    return {group: own for group, own in groups.items() if own}


_OF_DRAWS = {"log_likelihood": "log_likelihood", "posterior_predictive": "predictive"}


def _by_name(values: Any) -> dict[str, Tensor]:
    named = values if isinstance(values, Mapping) else {_UNNAMED: values}
    return {name: torch.as_tensor(x) for name, x in named.items()}


def _named(key: str, function: Terms) -> Callable[..., dict[str, Tensor]]:
    if not callable(function):
        raise TypeError(f"{key} must be a function of the parameters, not {function!r:.80}")
    return lambda **values: _by_name(function(**values))


def inference_data(groups: Mapping[str, Mapping[str, Tensor]]) -> Any:
    """Build the result in the format of the installed version of ArviZ."""
    import arviz

    arrays = {
        group: {name: x.detach().cpu().numpy() for name, x in own.items()}
        for group, own in groups.items()
    }
    if int(arviz.__version__.split(".")[0]) >= 1:
        return arviz.from_dict(arrays)
    return arviz.from_dict(**arrays)
