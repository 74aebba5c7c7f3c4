"""The Fisher information on an operator's parameters, with the scene marginalised."""

import torch
from torch import Tensor

from ...linops import Gradient
from ..model import Model

_ITERATIONS = 40  # of conjugate gradients; they reach about as far as a short chain does


def unabsorbed(model: Model, scene: Tensor, changes: Tensor) -> Tensor:
    """The part of each residual change, (count, *data), that a change of scene cannot explain.

    The inner products of the changes with these remainders are the Fisher information of the
    marginal likelihood. The prior is approximated by a Gaussian on the scene's gradient, with the
    variance that this draw has.
    """
    operator, gradient = model.observation.operator, Gradient(model.observation.dims)
    weights = model.likelihood.sensitivity(scene)
    stiffness = scene.numel() / gradient(scene).square().sum()

    def dots(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(tuple(range(1, a.ndim)), keepdim=True) + 1e-30

    direction = rest = operator.adjoint(weights * changes)
    response = torch.zeros_like(rest)
    for _ in range(_ITERATIONS):
        pull = operator.adjoint(weights**2 * operator(direction))
        pull = pull + stiffness * gradient.adjoint(gradient(direction))
        before = dots(rest, rest)
        step = before / dots(direction, pull)
        response, rest = response + step * direction, rest - step * pull
        direction = rest + dots(rest, rest) / before * direction
    return changes - weights * operator(response)
