"""Schedules for a sampler's settings. torch's own schedulers work on `lr` too."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from . import _checks

__all__ = ["Cyclical", "PolynomialDecay", "Schedule"]

_FORMAT_VERSION = 1


class _Schedule(LRScheduler):
    """Sets some of each group's settings to their initial value times a factor of the step."""

    _is_in_sequence = False

    def __init__(self, sampler: Optimizer, settings: tuple[str, ...]) -> None:
        for key in settings:
            if any(group.get(key) is None for group in sampler.param_groups):
                raise ValueError(f"{type(sampler).__name__} has no value of {key!r} to schedule")
        self.settings, self.format_version = settings, _FORMAT_VERSION
        super().__init__(sampler)

    def _factor(self, key: str) -> float:
        raise NotImplementedError

    def get_lr(self) -> list[Any]:
        """Each group's current lr."""
        return [group["lr"] for group in self.optimizer.param_groups]

    def step(self, epoch: int | None = None) -> None:
        """Move on by one step, or to the step `epoch`."""
        if epoch is None and self.last_epoch >= 0 and "lr" in self.settings:
            self._notice_others()
        self.last_epoch = self.last_epoch + 1 if epoch is None else epoch
        self._apply()

    def _update_lr(self, epoch: int | None = None) -> None:
        """How `SequentialLR` starts a schedule at its milestone."""
        self.step(epoch)

    def __setattr__(self, name: str, value: Any) -> None:
        # `SequentialLR` winds each of its schedules back like this, and puts back only lr.
        if name == "last_epoch" and value == -1 and vars(self).get(name) == 0:
            self._is_in_sequence = True
            for group in self.optimizer.param_groups:
                group.update({key: group[f"initial_{key}"] for key in self.settings})
        super().__setattr__(name, value)

    def _notice_others(self) -> None:
        pairs = zip(self.get_lr(), self._last_lr, strict=False)
        if any(isinstance(now, float) and now != last for now, last in pairs):
            warnings.warn(
                f"{type(self).__name__} sets lr from its initial value, and so undoes what another "
                "scheduler does to it; multiply their factors in one Schedule, or use SequentialLR",
                stacklevel=3,
            )

    def _apply(self) -> None:
        for group in self.optimizer.param_groups:
            for key in self.settings:
                group[key] = group.setdefault(f"initial_{key}", group[key]) * self._factor(key)
        self._last_lr = self.get_lr()

    def state_dict(self) -> dict[str, Any]:
        """The position in the schedule and its numbers; a function is not saved."""
        return {key: value for key, value in super().state_dict().items() if not callable(value)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a schedule, and set the sampler to match."""
        if state_dict.get("format_version") != _FORMAT_VERSION:
            raise ValueError(
                f"this is not a schedule's state of format version {_FORMAT_VERSION} "
                f"(found {state_dict.get('format_version')}); check the file, or upgrade torchlmc"
            )
        super().load_state_dict(state_dict)
        if not self._is_in_sequence:  # else it may be another's turn; the sampler's state has it
            self._apply()


def _as_tuple(setting: str | tuple[str, ...]) -> tuple[str, ...]:
    return (setting,) if isinstance(setting, str) else tuple(setting)


class Schedule(_Schedule):
    """Multiplies the initial value of a setting, or of several, by `factor(step)`.

    Args:
        sampler: Any torchlmc sampler.
        factor: A function of the step's number, from 0.
        setting: `"lr"`, `"smoothing"` or another setting; or a tuple of them.

    Example:
        >>> import torch, torchlmc
        >>> sampler = torchlmc.SGLD([torch.zeros(1, requires_grad=True)], lr=1.0, num_data=1)
        >>> scheduler = torchlmc.schedulers.Schedule(sampler, lambda step: 0.5**step)
        >>> for _ in range(3):
        ...     sampler.step()
        ...     scheduler.step()
        >>> sampler.param_groups[0]["lr"]
        0.125
    """

    def __init__(
        self,
        sampler: Optimizer,
        factor: Callable[[int], float],
        setting: str | tuple[str, ...] = "lr",
    ) -> None:
        self.factor = factor
        super().__init__(sampler, _as_tuple(setting))

    def _factor(self, key: str) -> float:
        name = f"the factor at step {self.last_epoch}"
        return _checks.positive(name, self.factor(self.last_epoch), or_zero=key != "smoothing")


class PolynomialDecay(_Schedule):
    """The factor (1 + step / scale)^-power of Welling and Teh (2011).

    With a power in (0.5, 1] the bias of an unadjusted sampler vanishes in the limit.

    Args:
        sampler: Any torchlmc sampler.
        power: The exponent of the decay.
        scale: The number of steps after which the decay sets in.
        setting: `"lr"`, `"smoothing"` or another setting; or a tuple of them.

    Example:
        >>> import torch, torchlmc
        >>> sampler = torchlmc.SGLD([torch.zeros(1, requires_grad=True)], lr=1.0, num_data=1)
        >>> scheduler = torchlmc.schedulers.PolynomialDecay(sampler, power=1.0)
        >>> for _ in range(3):
        ...     sampler.step()
        ...     scheduler.step()
        >>> sampler.param_groups[0]["lr"]
        0.25
    """

    def __init__(
        self,
        sampler: Optimizer,
        power: float = 0.55,
        scale: float = 1.0,
        setting: str | tuple[str, ...] = "lr",
    ) -> None:
        self.power, self.scale = _checks.positive("power", power), _checks.positive("scale", scale)
        super().__init__(sampler, _as_tuple(setting))

    def _factor(self, key: str) -> float:
        return (1 + self.last_epoch / self.scale) ** -self.power


class Cyclical(_Schedule):
    """Cyclical SG-MCMC (Zhang, Li, Zhang, Chen and Wilson, 2020).

    In each cycle lr falls along half a cosine. The cycle first explores, at temperature 0, and
    then samples. Collect weights only while `sampling` is true.

    Args:
        sampler: Any torchlmc sampler.
        cycle_length: Steps in a cycle.
        exploration: The share of them spent exploring.

    Example:
        >>> import torch, torchlmc
        >>> sampler = torchlmc.SGLD([torch.zeros(1, requires_grad=True)], lr=1.0, num_data=1)
        >>> scheduler = torchlmc.schedulers.Cyclical(sampler, cycle_length=6, exploration=0.4)
        >>> for _ in range(3):
        ...     sampler.step()
        ...     scheduler.step()
        >>> round(sampler.param_groups[0]["lr"], 2), scheduler.sampling
        (0.5, True)
    """

    def __init__(self, sampler: Optimizer, cycle_length: int, exploration: float = 0.8) -> None:
        self.cycle_length = _checks.count("cycle_length", cycle_length)
        self.exploration = _checks.fraction("exploration", exploration)
        if (cycle_length - 1) / cycle_length < exploration:
            raise ValueError(
                f"exploration={exploration} leaves no step of {cycle_length} to sample; lower it"
            )
        super().__init__(sampler, ("lr", "temperature"))

    @property
    def sampling(self) -> bool:
        """Whether the current step belongs to the sampling phase."""
        return self.last_epoch >= 0 and self._phase() >= self.exploration

    def _phase(self) -> float:
        return self.last_epoch % self.cycle_length / self.cycle_length

    def _factor(self, key: str) -> float:
        return (1 + math.cos(math.pi * self._phase())) / 2 if key == "lr" else float(self.sampling)
