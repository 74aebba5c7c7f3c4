"""Summing discrete variables out of a product of factors, and drawing them given the rest.

This is tensor variable elimination (Obermeyer et al., 2019). Pyro's own does not run under
`torch.vmap`, so it could serve only one chain at a time.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._sites import Refusal


class Variable(NamedTuple):
    """A discrete site, which has an independent copy at each place along its `plates`."""

    name: str
    plates: frozenset[int]


class Factor(NamedTuple):
    """A log density, with an axis for each of its variables and then one for each plate."""

    terms: Tensor
    variables: tuple[Variable, ...]

    def over(self, variables: Sequence[Variable]) -> Tensor:
        """The terms, with an axis for each of these variables."""
        order = [self.variables.index(v) for v in variables if v in self.variables]
        terms = self.terms.permute([*order, *range(len(order), self.terms.ndim)])
        return terms[tuple(slice(None) if v in self.variables else None for v in variables)]

    def given(self, choices: Mapping[Variable, Tensor]) -> "Factor":
        """The factor at the chosen index of some variables, at each place of the plates."""
        chosen = [v for v in self.variables if v in choices]
        rest = tuple(v for v in self.variables if v not in choices)
        terms = self.over([*chosen, *rest])
        for variable in chosen:
            terms, index = torch.broadcast_tensors(terms, choices[variable])
            terms = terms.gather(0, index[:1])[0]
        return Factor(terms, rest)

    def within(self, variable: Variable) -> "Factor":
        """The product over the plates that the variable is not in."""
        axes = range(len(self.variables) - self.terms.ndim, 0)
        others = [a for a in axes if a not in variable.plates and self.terms.shape[a] > 1]
        for rival in self.variables:
            if not rival.plates.isdisjoint(others):
                raise Refusal(
                    f"the discrete sites {variable.name!r} and {rival.name!r} lie in plates that "
                    "cross, so they cannot be summed out; nest one plate in the other"
                )
        return self._replace(terms=self.terms.sum(others, keepdim=True)) if others else self


class Elimination:
    """The sum over all variables, which are given in the model's order.

    Attributes:
        log_total: The log of that sum.
    """

    def __init__(self, factors: Sequence[Factor], variables: Sequence[Variable]) -> None:
        self._joints: list[Factor] = []  # each variable's first, with those eliminated after it
        outermost_first = sorted(variables, key=lambda v: len(v.plates))
        for variable in reversed(outermost_first):
            own = [f.within(variable) for f in factors if variable in f.variables]
            joined = tuple(dict.fromkeys([variable, *(v for f in own for v in f.variables)]))
            joint = functools.reduce(torch.add, (f.over(joined) for f in own))
            self._joints.append(Factor(joint, joined))
            # A floor, since the gradient of a sum of impossible values would be NaN.
            summed = joint.clamp_min(-(torch.finfo(joint.dtype).max ** 0.5)).logsumexp(0)
            factors = [f for f in factors if variable not in f.variables]
            factors.append(Factor(summed, joined[1:]))
        self.log_total = functools.reduce(torch.add, (f.terms.sum() for f in factors))

    def draw(self) -> dict[Variable, Tensor]:
        """Draw an index for each variable from their joint distribution."""
        choices: dict[Variable, Tensor] = {}
        for joint in reversed(self._joints):
            logits = joint.given(choices).terms
            gumbels = -(-torch.rand_like(logits).log()).log()
            choices[joint.variables[0]] = (logits + gumbels).argmax(0)
        return choices


_DEEPEST = 300.0  # nats below a datum's best value; its posterior odds stay within float64


def held_out(factors: Sequence[Factor], variables: Sequence[Variable], at: int) -> Tensor:
    """For each datum of one factor, its log density given all the other data.

    That is a harmonic mean of its density, under the posterior of its variables. The gradient of
    the log of the sum is that posterior.
    """
    axes = list(range(len(factors[at].variables)))
    if not axes:
        return factors[at].terms
    wide = [f._replace(terms=f.terms.double()) for f in factors]
    terms = wide[at].terms.maximum(wide[at].terms.amax(axes, keepdim=True) - _DEEPEST)

    def log_total(terms: Tensor) -> Tensor:
        own = wide[at]._replace(terms=terms)
        return Elimination([*wide[:at], own, *wide[at + 1 :]], variables).log_total

    with torch.enable_grad():
        posterior = torch.func.grad(log_total)(terms)
    return -(posterior.log() - terms).logsumexp(axes).to(factors[at].terms.dtype)
