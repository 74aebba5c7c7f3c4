"""Minus the joint log density of the data and the chains' states, as a function of the unknowns."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._constants import tensors_of
from ...prox import GaussianData, Prox
from ...samplers import Sampler

_UNDER_A_FLAT_START = 0.01
# A potential has a normaliser if its slope in the log of an unknown is at least this for each value
# of x. The normaliser of a weighted norm has a slope of 1.
_LEAST_NORMALISER = 0.02


class JointEnergy:
    """U with its normalisers, averaged over the chains, at their present states.

    By Fisher's identity, its mean gradient is that of minus the log marginal likelihood. The
    unknowns are taken as one float64 vector on the CPU.
    """

    def __init__(
        self,
        sampler: Sampler,
        potential: Callable[..., Tensor] | None,
        unknowns: Sequence[Tensor],
        chains: int | None,
    ) -> None:
        self._sampler, self._potential, self._chains = sampler, potential, chains
        self.unknowns, live = unknowns, set(sampler.live_params())
        self._terms = [
            (term, p.detach())
            for group in sampler.param_groups
            for term in sampler.terms(group)
            for p in group["params"]
            if p in live and self._held_by(term)
        ]
        self.eps = max(torch.finfo(t.dtype).eps for t in (*unknowns, *live))
        self._check()

    def _held_by(self, term: Prox) -> list[int]:
        held = set(tensors_of(term))
        return [index for index, unknown in enumerate(self.unknowns) if unknown in held]

    def position(self) -> Tensor:
        """The unknowns."""
        return _joined(self.unknowns).detach()

    def split(self, vectors: Tensor) -> list[Tensor]:
        """A last axis like `position`, as a tensor like each unknown."""
        parts = vectors.split([unknown.numel() for unknown in self.unknowns], -1)
        pairs = zip(parts, self.unknowns, strict=True)
        return [part.reshape(part.shape[:-1] + like.shape).to(like) for part, like in pairs]

    @torch.no_grad()
    def move_to(self, position: Tensor) -> None:
        """Set the unknowns."""
        for unknown, value in zip(self.unknowns, self.split(position), strict=True):
            unknown.copy_(value)

    def _smooth_part(self) -> Tensor:
        arguments = [p.detach() for p in self._sampler.all_params()]
        return arguments[0].new_zeros(1) if self._potential is None else self._potential(*arguments)

    def _total(self) -> Tensor:
        total = self._smooth_part().sum()
        for term, x in self._terms:
            normaliser = term.log_normaliser(x)
            total = total + term.value(x) + (0 if normaliser is None else normaliser)
        return total / (self._chains or 1)

    @torch.no_grad()
    def value(self) -> float:
        """The energy."""
        return float(self._total())

    def _slopes(self, value: Tensor, create_graph: bool = False) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(self.position())
        grads = torch.autograd.grad(
            value, self.unknowns, None, True, create_graph, materialize_grads=True
        )
        return _joined(grads)

    @torch.enable_grad()
    def gradient(self) -> tuple[float, Tensor]:
        """The energy and its gradient."""
        return (total := self._total()).item(), self._slopes(total)

    @torch.enable_grad()
    def hessian(self) -> Tensor:
        """The second derivatives, which take one backward pass for each value."""
        return torch.stack([self._slopes(slope) for slope in self._slopes(self._total(), True)])

    @torch.no_grad()
    def size(self) -> float:
        """The value of the terms that hold an unknown; NaN if none does."""
        return sum(term.value(x).item() for term, x in self._terms) if self._terms else math.nan

    @torch.enable_grad()
    def lower_weights(self) -> None:
        """Lower each norm's weight to the value that suits the current state, or far if flat.

        With too large a weight the chain shrinks to 0, which favours an even larger weight, and the
        marginal likelihood is flat in that region. A weight that is too small recovers in a few
        steps.
        """
        for term, x in self._terms:
            if (normaliser := term.log_normaliser(x)) is not None:
                up, down = -self._slopes(normaliser), self._slopes(term.value(x))
                factors = (up / down).clamp_max(1).where(down > 0, _UNDER_A_FLAT_START)
                self.move_to(self.position() * factors.where(up > 0, 1.0))

    @torch.no_grad()
    def smoothed_share(self) -> float:
        """The share of the fitted terms' values that the sampler's Moreau envelope takes away."""
        sampler, shares = self._sampler, [0.0]
        for group in sampler.param_groups if sampler.can_temper else ():
            if group.get("prox") is not None and self._held_by(group["prox"]):
                for x in group["params"]:
                    whole = group["prox"].value(x)
                    shares.append(float(1 - sampler.extra_energy(group, x, 0) / whole))
        return max(shares)

    @torch.enable_grad()
    def _check(self) -> None:
        smooth = self._smooth_part().reshape(-1)
        seen = [None] * len(self.unknowns)
        if smooth.requires_grad:
            seen = torch.autograd.grad(smooth.sum(), self.unknowns, None, True, allow_unused=True)  # type: ignore[assignment]
        held = {index for term, _ in self._terms for index in self._held_by(term)}
        for index, grad in enumerate(seen):
            if grad is None and index not in held:
                raise ValueError(
                    f"nothing depends on parameters[{index}]. Compute the potential from it, or "
                    "give the tensor itself to a prox or an operator once it has requires_grad=True"
                )
        for term, x in self._terms:
            name = type(term).__name__
            if not term.value(x).requires_grad:
                raise ValueError(f"{name} has no gradient in its parameter, so it cannot be fitted")
            if term.log_normaliser(x) is None:
                self._require_normaliser(term, x, seen)
        if self._chains and self._chains > 1:
            each = smooth + sum(term.value(x, 1) for term, x in self._terms)
            first, last = (self._slopes(each[chain]) != 0 for chain in (0, -1))
            if (first & ~last).any() and (last & ~first).any() and not (first & last).any():
                raise ValueError(
                    "each chain has its own entries of the parameters, but the chains must be "
                    "copies of one problem; sum the potential, so that they count as one chain"
                )

    def _require_normaliser(self, term: Prox, x: Tensor, slopes: Sequence[Tensor | None]) -> None:
        """Raise if a normaliser is missing. Unlike a prior's, its slope grows with x's size."""
        data_terms = (part for part in term.modules() if isinstance(part, GaussianData))
        in_operators = {tensor for part in data_terms for tensor in tensors_of(part.operator)}
        for index in self._held_by(term):
            unknown, slope = self.unknowns[index], slopes[index]
            size = 0.0 if slope is None else (unknown * slope).abs().sum()
            if unknown not in in_operators and size < _LEAST_NORMALISER * x.numel():
                raise ValueError(
                    f"the normaliser of this {type(term).__name__} in parameters[{index}] is not "
                    "known, and the potential has none; add the log of the integral of exp(-g)"
                )


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1).cpu().double() for tensor in tensors])
