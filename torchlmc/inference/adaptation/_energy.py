"""Adapting each chain's step of `MCLMC` to its energy error."""

from typing import Any

import torch

from ...samplers import MCLMC

EXACT = 5e-4  # the squared energy error for each value, under which Robnik et al. find no bias
# Caps the ratio of one step's error to the target, so that a rare outlier does not dominate.
_MOST_RATIO = 10.0
_FIRST_GAIN, _LEAST_GAIN, _QUICK_STEPS = 0.1, 0.01, 30


class EnergyTuner:
    """A `Tuner`: Robbins and Monro's recursion on the log of the step, towards the target."""

    def __init__(self, sampler: MCLMC, target: float = EXACT) -> None:
        self.sampler, self.target = sampler, target

    def update(self, step: int) -> None:
        """Move each chain's step."""
        error = self.sampler.chain_state["energy_error"]
        size = sum(p.numel() for p in self.sampler.live_params()) // len(error)
        ratio = (
            (error.square() / (size * self.target)).nan_to_num(_MOST_RATIO).clamp_max(_MOST_RATIO)
        )
        gain = max(_FIRST_GAIN * min(_QUICK_STEPS / step, 1), _LEAST_GAIN)
        factor = (gain * (1 - ratio)).exp()
        for group in self.sampler.param_groups:
            group["lr"] = torch.as_tensor(group["lr"]).to(factor) * (
                factor if len(factor) > 1 else factor[0]
            )

    def state_dict(self) -> dict[str, Any]:
        """Nothing: the sampler holds the steps."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """There is nothing to load."""
