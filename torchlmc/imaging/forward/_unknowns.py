"""The tensors of an operator that are fitted to the data, and copies of it at other values."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ...linops import LinearOperator, Radon

# Larger tensors are not fitted, because each value costs up to a third of a trial run.
MOST_VALUES = 32


def unknowns(operator: nn.Module) -> dict[str, Tensor]:
    """The unknowns by name: each small real `Parameter` with a gradient, and any `Radon`'s axis."""
    found: dict[str, Tensor] = {
        name: tensor
        for name, tensor in operator.named_parameters()
        if tensor.requires_grad and tensor.is_floating_point() and 0 < tensor.numel() <= MOST_VALUES
    }
    for path, part in operator.named_modules():
        # A user fixes the axis by making it a `Parameter` that needs no gradient.
        if isinstance(part, Radon) and not isinstance(part.axis, nn.Parameter):
            found[f"{path}.axis".lstrip(".")] = torch.as_tensor(part.axis)
    return {name: tensor.detach().cpu().double() for name, tensor in found.items()}


def with_values(operator: LinearOperator, values: Mapping[str, Tensor]) -> LinearOperator:
    """A copy with other values of its `unknowns`. It shares all the other tensors."""
    # `deepcopy` puts these in the place of the originals, wherever the operator refers to them.
    copies = {id(tensor): tensor for tensor in (*operator.parameters(), *operator.buffers())}
    for name, tensor in operator.named_parameters():
        if name in values:
            copies[id(tensor)] = nn.Parameter(values[name].to(tensor))
    other = copy.deepcopy(operator, copies)
    for name in values.keys() - dict(operator.named_parameters()):
        radon = other.get_submodule(name.rpartition(".")[0])
        del radon.axis
        radon.axis = float(values[name])  # type: ignore[assignment]
    return other


def first_guesses(operator: nn.Module, data: Tensor) -> dict[str, Tensor]:
    """Estimate the rotation axis of a `Radon` that was given none, from each view's centroid.

    The centroids follow a sinusoid about the axis. Without this estimate, a local fit could start
    many bins away and stall.
    """
    guesses = {}
    for name, axis in unknowns(operator).items():
        radon = operator.get_submodule(name.rpartition(".")[0])
        if not (isinstance(radon, Radon) and name.endswith("axis")) or axis != 0:
            continue
        views, angles = data.cpu().double(), radon.angles.detach().cpu().double()
        if views.shape != (len(angles), radon.bins):
            continue
        views = views.nan_to_num(0)
        bins = torch.arange(radon.bins, device="cpu") - (radon.bins - 1) / 2
        waves = torch.stack((angles**0, angles.cos(), angles.sin()), 1)
        # Weight each view by its sum, so that a masked view has no effect.
        fit = torch.linalg.pinv(waves * views.sum(1, keepdim=True)) @ (views * bins).sum(1)
        if fit[0].abs() < radon.bins / 2:
            guesses[name] = fit[0].reshape(axis.shape)
    return guesses
