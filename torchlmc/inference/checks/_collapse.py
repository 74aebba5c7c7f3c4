"""Particle degeneracy in SMC: collapse, unsettled modes and unmixed moves."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_MOST_ERROR, _LEAST_EVENNESS = 0.5, 0.3
_LARGE_FAMILY, _TIMES_THE_USUAL = 0.02, 14  # of the particles, and of the mean family
_MOST_SHIFT = 0.02


def collapse(
    shares: Tensor, error: float, ancestors: list[Tensor], ranks: Sequence[Any]
) -> list[str]:
    """Warnings, from the islands' shares of the evidence, its error, and each rank's progress."""
    stages, unmixed = max(own.stages for own in ranks), max(own.unmixed for own in ranks)
    found, evenness = [], float(1 / shares.square().sum()) / len(shares)
    if evenness < _LEAST_EVENNESS or error > _MOST_ERROR:
        found.append(
            f"The particles have collapsed: of {len(shares)} independent groups, about "
            f"{evenness * len(shares):.0f} carry the weight. The evidence is probably too low by "
            "more than its error, and modes may be lost or have the wrong weights. Use more "
            "particles."
        )
    families = torch.cat([own.unique(return_counts=True)[1] for own in ancestors])
    largest, usual = int(families.max()), float(families.double().mean())
    is_large = largest > max(_LARGE_FAMILY * int(families.sum()), _TIMES_THE_USUAL * usual)
    if (shift := max(own.unsettled_shift for own in ranks)) > _MOST_SHIFT:
        found.append(
            f"A mode's weight is off by {shift:.2f} or more, and so is the evidence: jumps "
            "between the modes moved it that far, but were too rare to settle it. Use more "
            "particles, or reparameterise so that each mode is closer to a Gaussian."
        )
    if is_large and not (found or min(own.weighed_modes for own in ranks)):
        found.append(
            f"The particles have partly collapsed: {largest} of them descend from one ancestor, "
            "which happens when few particles find a narrow mode. That mode's weight and the "
            "evidence may be far off. Use more particles."
        )
    if unmixed:
        found.append(
            f"At {unmixed} of {stages + 1} temperatures the particles had not mixed when the "
            "moves reached their cap. Check that the prior has a finite integral; if it does, "
            "use HMC, or reparameterise."
        )
    return found
