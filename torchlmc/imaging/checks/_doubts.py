"""The mask of the pixels at which the result is unreliable."""

import torch
from torch import Tensor

from ...noise import NoiseStream
from ..model import Trait, local_mean
from ._base import CheckInputs, Findings

_PROBES = 4
_UNSEEN = 0.01  # of the usual weight of the data on a pixel
_LEAST_CAUGHT = 0.6  # of the usual share of a pixel's light; with less, a star there came out faint


def doubts(inputs: CheckInputs, found: Findings) -> Tensor:
    """True at the pixels that a failed check flags, or that the data barely constrain."""
    marked = (_uncaught if Trait.PSF | Trait.PICTURE in inputs.traits else _unseen)(inputs)
    for name, record in found.records.items():
        if found.fails(name):
            place = record.where(inputs, found)
            marked |= (
                place.to(marked.device)
                if place is not None and place.shape == marked.shape
                else True
            )
    return marked


def _uncaught(inputs: CheckInputs) -> Tensor:
    """True where a pixel is saturated, or much of its light falls on missing pixels."""
    observation, likelihood = inputs.model.observation, inputs.model.likelihood
    is_full = observation.y >= inputs.term.clipping.high
    if observation.keep is None:
        return is_full
    known = likelihood.kept(torch.ones_like(likelihood.data))
    caught, whole = (
        local_mean(observation.operator.adjoint(x[None])[0][observation.frame], 2)
        for x in (known, torch.ones_like(known))
    )
    return (is_full & observation.keep) | (caught < _LEAST_CAUGHT * known.mean() * whole)


def _unseen(inputs: CheckInputs) -> Tensor:
    """True where the data have little weight, measured as the variance of back-projected noise."""
    observation, likelihood = inputs.model.observation, inputs.model.likelihood
    noise = NoiseStream(0)
    probes = (likelihood.kept(noise.normal(likelihood.data))[None] for _ in range(_PROBES))
    weight = torch.cat([observation.operator.adjoint(probe) for probe in probes]).square().sum(0)
    weight = local_mean(weight[observation.frame], 2)
    return weight < _UNSEEN * weight.mean()
