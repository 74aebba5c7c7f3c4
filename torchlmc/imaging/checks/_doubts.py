"""Where in a scene the result may not be believed."""

import torch
from torch import Tensor

from ...noise import NoiseStream
from ..model import Trait, local_mean
from ._base import CheckInputs, Findings

_PROBES = 4
_UNSEEN = 0.01  # of the usual weight of the data on a pixel


def doubts(inputs: CheckInputs, found: Findings) -> Tensor:
    """True where a check that failed points, or where the data say next to nothing."""
    marked = _unseen(inputs)
    for name, record in found.records.items():
        if found.fails(name):
            place = record.where(inputs, found)
            marked |= (
                place.to(marked.device)
                if place is not None and place.shape == marked.shape
                else True
            )
    return marked


def _unseen(inputs: CheckInputs) -> Tensor:
    """The data's weight on each pixel is the variance there of noise that is projected back."""
    observation, likelihood = inputs.model.observation, inputs.model.likelihood
    if observation.keep is None and Trait.PSF in inputs.traits:
        return torch.zeros(observation.framed, dtype=torch.bool, device=observation.y.device)
    noise = NoiseStream(0)
    probes = (likelihood.kept(noise.normal(likelihood.data))[None] for _ in range(_PROBES))
    weight = torch.cat([observation.operator.adjoint(probe) for probe in probes]).square().sum(0)
    weight = local_mean(weight[observation.frame], 2)
    return weight < _UNSEEN * weight.mean()
