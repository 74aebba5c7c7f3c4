"""The settings that a parameter group can hold, and the check of each."""

import difflib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ..geometry import MirrorMap
from ..linops import as_operator
from ..prox import MCTV, METV, Box, Prox

_or_zero = partial(_checks.positive, or_zero=True)


def _instance(kind: type, path: str) -> Callable[[str, Any], Any]:
    def check(name: str, value: Any) -> Any:
        if isinstance(value, MCTV | METV):
            raise TypeError(
                f"{type(value).__name__} has two parts: pass its .convex as {name}, and add its "
                ".concave(x) to the potential"
            )
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a torchlmc.{path}, not {value!r:.80}")
        return value

    return check


def _betas(name: str, value: Any) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise TypeError(f"{name} must be two numbers, such as (0.9, 0.999), not {value!r:.80}")
    return tuple(_checks.fraction(name, beta) for beta in value)


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "lr": _checks.positive,
    "temperature": _or_zero,
    "smoothing": _checks.positive,
    "friction": _checks.positive,
    "length": _checks.positive,
    "dual_lr": _checks.positive,
    "eps": _checks.positive,
    "num_data": _checks.positive,
    "weight_decay": _or_zero,
    "betas": _betas,
    "prior": _checks.positive,
    "adapt_steps": _checks.count,
    "momentum": _checks.fraction,
    "alpha": _checks.fraction,
    "jitter": _checks.fraction,
    "relaxation": partial(_checks.fraction, or_one=True),
    "steps": _checks.count,
    "max_depth": _checks.count,
    "bins": partial(_checks.count, minimum=2),
    "bin_width": _checks.positive,
    "zeta": partial(_checks.fraction, or_one=True),
    "rate": _checks.positive,
    "categorical": partial(_checks.choice, options=(False, True)),
    "inner_steps": _checks.count,
    "stages": partial(_checks.count, minimum=2),
    "anchor": partial(_checks.choice, options=(False, True)),
    "cache": partial(_checks.choice, options=(False, True)),
    "correction": partial(_checks.choice, options=(False, True)),
    "side": partial(_checks.choice, options=("left", "right")),
    "prox": _instance(Prox, "prox.Prox"),
    "data_prox": _instance(Prox, "prox.Prox"),
    "operator": as_operator,
    "reflect": _instance(Box, "prox.Box or prox.NonNegative"),
    "refresh": _checks.positive,
    "coupling": _checks.positive,
    "mirror": _instance(MirrorMap, "geometry.MirrorMap"),
    "envelope_mirror": _instance(MirrorMap, "geometry.MirrorMap"),
}
_NEVER_PER_GROUP = ("seed", "preconditioner", "metric", "nesterov", "dampening", "maximize")
# Programs may have these as labels, so in another sampler's group they are no error.
_ONLY_WARNED: tuple[str, ...] = (
    "anchor",
    "bins",
    "bin_width",
    "categorical",
    "max_depth",
    "rate",
    "zeta",
)
_ONLY_WARNED += ("betas", "adapt_steps", "prior", "length", "reflect", "refresh", "coupling")
# The base classes read these. Any other name in a user's own sampler may mean something else.
_OF_BASE_CLASSES = ("lr", "temperature", "prox")
# These keys are left over from another optimizer, or are other names for a setting. Frameworks add
# their own labels to a group, so an unknown key alone is not an error.
_OF_OPTIMIZERS = ("amsgrad", "centered", "rho", "lr_decay", "decoupled_weight_decay")
_SYNONYMS = ("learning_rate", "step_size", "temp", "t", "wd")


def check_group(
    sampler: str,
    group: dict[str, Any],
    defaults: dict[str, Any],
    optional: tuple[str, ...],
    may_be_zero: tuple[str, ...],
    is_built_in: bool,
) -> None:
    """Check a group's parameters and settings, and turn NumPy numbers into Python's."""
    for key, value in group.items():
        if key in defaults:
            is_known = key in (_CHECKS if is_built_in else _OF_BASE_CLASSES)
            if is_known and not (value is None and key in optional):
                group[key] = (_or_zero if key in may_be_zero else _CHECKS[key])(key, value)
        elif (key in _CHECKS and key not in _ONLY_WARNED) or key in _NEVER_PER_GROUP:
            raise ValueError(_ignored(sampler, key, defaults))
        elif _is_a_slip(str(key).lower(), defaults):
            warnings.warn(_ignored(sampler, key, defaults), stacklevel=6)
    params = group["params"]
    if len(set(params)) != len(params):
        raise ValueError("a parameter is listed twice, and would move twice a step; list it once")
    for p in params:
        if not p.is_floating_point() or p.layout is not torch.strided:
            raise TypeError(
                f"{sampler} samples dense, real, floating-point parameters, not {p.dtype} with "
                f"layout {p.layout}; for a complex one, sample its torch.view_as_real, which "
                "linops.AsComplex turns back"
            )


def warn_of_overshoot(sampler: str, group: dict[str, Any], limit: float = 2.0) -> None:
    """Warn if lr / smoothing exceeds `limit`, where the chain starts to oscillate.

    The envelope has a curvature of 1 / smoothing, so such a step overshoots. The prox bounds the
    oscillation, so the chain does not diverge, and nothing else would reveal the problem.
    """
    if group["prox"] is None:
        return
    ratio = torch.as_tensor(group["lr"] / group["smoothing"])
    if not ratio.is_meta and (ratio := ratio.max()) > limit:
        warnings.warn(
            f"lr is {ratio:.3g} times smoothing, and {sampler} is stable only below {limit:.3g} "
            "times, so its draws may have the wrong spread; lower lr, or raise smoothing",
            stacklevel=7,
        )


def _ignored(sampler: str, key: str, defaults: dict[str, Any]) -> str:
    settings = ", ".join(name for name in defaults if name != "differentiable")
    return f"{sampler} would ignore {key!r} in a parameter group; a group can set {settings}"


def _is_a_slip(key: str, defaults: dict[str, Any]) -> bool:
    if key in _OF_OPTIMIZERS + _SYNONYMS + _ONLY_WARNED:
        return True
    is_derived = any(key.startswith(f"{name}_") or key.endswith(f"_{name}") for name in defaults)
    return not is_derived and bool(difflib.get_close_matches(key, list(defaults), 1, 0.8))


def shared(groups: list[dict[str, Any]], key: str) -> Any:
    """A setting that applies to the whole chain, so that all groups must agree on it."""
    first = groups[0][key]
    for value in (group[key] for group in groups[1:]):
        if value is first:
            continue
        differs = value != first
        if differs.any() if isinstance(differs, Tensor) else differs:
            raise ValueError(f"{key} must be the same in every group, not {first} and {value}")
    return first
