"""Detecting gradient clipping, which some frameworks turn on by default."""

import collections
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _fast

_FIRST_STEPS, _EVERY = 16, 50
_LEAST_COUNT, _LEAST_SHARE = 3, 0.1
_NORMS = {"norm": 2, "largest entry": math.inf}


class ClippingWatch:
    """Warns once if the gradient's size keeps coming out at one round number.

    It checks only a few steps, and only gradients that were modified in place. The measurement is
    copied from the device asynchronously, and is read on a later step.
    """

    def __init__(self) -> None:
        self._steps = self._readings = 0
        self._seen: collections.Counter[tuple[str, float]] = collections.Counter()
        self._pending: tuple[Tensor, Any, torch.dtype] | None = None
        self._has_warned, self._last = False, [0.0] * len(_NORMS)

    def look(self, sampler: str, groups: Sequence[dict[str, Any]]) -> None:
        """Call after each step."""
        self._steps += 1
        if self._pending is not None and (self._pending[1] is None or self._pending[1].query()):
            self._read(sampler, self._pending[0].tolist(), self._pending[2])
        if (
            self._has_warned
            or self._pending
            or (self._steps > _FIRST_STEPS and self._steps % _EVERY)
        ):
            return
        grads: list[Any] = [p.grad for g in groups for p in g["params"] if p.grad is not None]
        is_hot = any(isinstance(g["temperature"], Tensor) or g["temperature"] for g in groups)
        if is_hot and grads and all(_was_edited(grad, grads[0].device) for grad in grads):
            norms = (torch._foreach_norm(grads, order) for order in _NORMS.values())
            pairs = zip(norms, _NORMS.values(), strict=True)
            sizes = torch.stack([torch.stack(each).float().norm(order) for each, order in pairs])
            copy, event = sizes.detach().to("cpu", non_blocking=True), None
            if sizes.is_cuda:
                event = torch.cuda.current_stream(sizes.device).record_event()
            self._pending = copy, event, grads[0].dtype

    def _read(self, sampler: str, sizes: list[float], dtype: torch.dtype) -> None:
        self._pending, self._readings = None, self._readings + 1
        digits, tolerance = (2, 2e-5) if dtype.itemsize >= 4 else (1, torch.finfo(dtype).eps / 2)
        # An L1 potential keeps both norms constant, whereas clipping fixes only one.
        is_moving = any(abs(a - b) > tolerance * a for a, b in zip(sizes, self._last, strict=True))
        self._last = sizes
        for name, size in zip(_NORMS, sizes, strict=True) if is_moving else ():
            limit = float(f"{size:.{digits}g}")
            self._seen[name, limit] += abs(size - limit) < tolerance * limit
            if self._seen[name, limit] >= max(_LEAST_COUNT, _LEAST_SHARE * self._readings):
                self._has_warned = True
                warnings.warn(
                    f"the gradient's {name} keeps coming out at {limit:g}, so it is being "
                    f"clipped. {sampler}'s noise is not clipped, so its draws will be too "
                    "wide. Turn clipping off: max_grad_norm=0 in Hugging Face's "
                    "TrainingArguments, or gradient_clip_val=None in Lightning",
                    stacklevel=2,
                )
                return


def _was_edited(grad: Tensor, device: torch.device) -> bool:
    is_plain = type(grad) in _fast.TYPES and grad.device == device and grad.numel() > 0
    return is_plain and (grad.is_cpu or grad.is_cuda) and grad._version > 0
