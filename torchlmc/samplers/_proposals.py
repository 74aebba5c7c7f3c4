"""Evaluating the closure at proposals, which it may refuse and which may be rejected."""

import re
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_BASE = "torch.distributions.distribution"
_DOMAIN = re.compile(
    r"(?i)domain|support|constraint|positive|negative|finite|\bnans?\b|out of (range|bounds)|"
    r"must (be|lie) (in|within|between|above|below|greater|less|[<>])|is not defined when"
)


class Point(NamedTuple):
    """A state of all chains, one a row, with the closure's value and gradient there.

    Args:
        x, grad: The position and the gradient, as (chains, size).
        value: U, as (chains,).

    Example:
        >>> import torch, torchlmc
        >>> states = torch.arange(4.0).view(2, 2, 1)
        >>> old, new = (torchlmc.samplers.Point(x, x[:, 0], x) for x in states)
        >>> new.where(torch.tensor([True, False]), old).value
        tensor([2., 1.])
    """

    x: Tensor
    value: Tensor
    grad: Tensor

    def where(self, chosen: Tensor, other: "Point") -> "Point":
        """This point for the chosen chains, and the other for the rest."""
        rows = chosen.unsqueeze(1)
        x, grad = self.x.where(rows, other.x), self.grad.where(rows, other.grad)
        return Point(x, self.value.where(chosen, other.value), grad)


def is_domain_error(error: Exception) -> bool:
    """Whether an error means that a value is outside the potential's domain, and not a bug."""
    if isinstance(error, torch.linalg.LinAlgError | OverflowError | FloatingPointError):
        return True
    text, frames = str(error), traceback.walk_tb(error.__traceback__)
    if text.startswith("vmap"):  # a distribution refused a value, and failed to print it
        places = ((frame.f_globals.get("__name__"), frame.f_code.co_name) for frame, _ in frames)
        return not {(_BASE, "__init__"), (_BASE, "_validate_sample")}.isdisjoint(places)
    return "between 0 and 1" in text or (
        isinstance(error, ValueError) and bool(_DOMAIN.search(text))
    )


class Evaluator:
    """Gives the `Point` at each proposal of one step.

    A chain at whose proposal the closure raises a domain error gets U = inf, from then on.

    Args:
        at: Gives U and its gradient for the rows of a matrix.
        safe: Rows at which it does not raise.
        can_retry: Whether `at` may be called again. It may not when replicas must stay
            synchronised.
    """

    def __init__(
        self, at: Callable[[Tensor], tuple[Tensor, Tensor]], safe: Tensor, can_retry: bool = True
    ) -> None:
        self._at, self._safe, self._can_retry = at, safe, can_retry
        self._refused: Tensor | None = None

    def __call__(self, x: Tensor) -> Point:
        tried = x if self._refused is None else self._safe.where(self._refused[:, None], x)
        try:
            value, grad = self._at(tried)
        except Exception as error:
            if not (self._can_retry and is_domain_error(error)):
                raise
            self._at(self._safe)  # if this raises too, the values are not the cause
            found = self._culprits(tried, torch.arange(len(x), device=x.device))
            if not found:
                raise
            if self._refused is None:
                self._refused = x.new_zeros(len(x), dtype=torch.bool)
            self._refused[found] = True
            value, grad = self._at(self._safe.where(self._refused[:, None], x))
        if self._refused is not None:
            value = value.masked_fill(self._refused, torch.inf)
            grad = grad.masked_fill(self._refused[:, None], 0)
        return Point(x, value, grad)

    def _culprits(self, x: Tensor, rows: Tensor) -> list[int]:
        """Find the chains that raise, by bisection. Rejecting all chains would bias the others."""
        try:
            self._at(self._safe.index_copy(0, rows, x[rows]))
        except Exception as error:
            if not is_domain_error(error):
                raise
            if len(rows) == 1:
                return rows.tolist()
            return [row for half in rows.chunk(2) for row in self._culprits(x, half)]
        return []


class RunningStatistics:
    """The layers, such as BatchNorm, whose buffers a rejected proposal would change."""

    def __init__(self) -> None:
        self._layers: list[Any] | None = None

    def watch(self, work: Callable[[], Any]) -> Any:
        """Do the work, and the first time note which such layers it calls."""
        if self._layers is not None:
            return work()
        seen: set[nn.Module] = set()

        def note(module: nn.Module, _inputs: Any) -> None:
            if not torch.compiler.is_compiling() and module not in seen:
                seen.update(module.modules())

        with nn.modules.module.register_module_forward_pre_hook(note), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*global hooks")
            result = work()
        self._layers = [layer for layer in seen if getattr(layer, "track_running_stats", False)]
        return result

    def snapshot(self) -> list[tuple[Tensor, Tensor]]:
        """Each buffer that a call would change, with a copy."""
        training = (layer for layer in self._layers or () if layer.training)
        return [(buffer, buffer.clone()) for layer in training for buffer in layer.buffers(False)]
