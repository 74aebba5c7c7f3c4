"""Whether a hierarchy is written in the form that suits its data."""

import numpy as np
import torch
from torch import Tensor

from .._run import Run

_MOST_SCALES, _MOST_DRAWS, _MOST_ENTRIES = 16, 2000, 256
_TIED = 0.4  # a rank correlation


def label(run: Run, name: str, entry: int) -> str:
    """An entry of a parameter, as a user would index it."""
    index = ",".join(map(str, np.unravel_index(entry, run[name].event)))
    return f"{name}[{index}]" if index else name


def funnel(run: Run) -> str | None:
    """Advice, if one parameter's spread depends on another's value."""
    count = run[next(iter(run))].stored.shape[:2].numel()
    stride = max(count // _MOST_DRAWS, 1)
    draws = {name: run[name].stored[:, ::stride, :_MOST_ENTRIES].flatten(0, 1) for name in run}
    draws = {name: x.cpu().double() for name, x in draws.items() if x.numel()}
    found = []
    for name, x in draws.items():
        moves = x - x.median(0).values
        # Subtract the entries' common mean, whose uncertainty does not depend on the scale.
        moves = moves - moves.mean(1, keepdim=True) if x.shape[1] > 2 else moves
        spread = _ranks(moves.abs().mean(1, keepdim=True))
        for scale, values in draws.items():
            if scale != name and values.shape[1] <= _MOST_SCALES:
                ties = (spread * _ranks(values)).mean(0).nan_to_num(0.0)
                at = int(ties.abs().argmax())
                is_positive = bool(values[:, at].min() > 0)
                found.append((float(ties[at]), name, label(run, scale, at), is_positive))
    if not found:
        return None
    tie, name, scale, is_positive = max(found, key=lambda row: abs(row[0]))
    if tie > _TIED or (tie < -_TIED and not is_positive):
        return (
            f"The spread of {name} follows {scale}, as in a funnel: write it non-centred, as its "
            "mean plus its scale times a standard normal."
        )
    if tie < -_TIED:
        return (
            f"{name} narrows as {scale} grows, so the data determine only their product: sample "
            "that product itself, in the centred form."
        )
    return None


def _ranks(columns: Tensor) -> Tensor:
    """With a mean of 0 and a variance of 1."""
    order = columns.argsort(0).argsort(0).to(torch.float64)
    return (order - order.mean(0)) / order.std(0) * (columns.std(0) > 0)
