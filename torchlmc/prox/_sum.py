"""A sum of terms that each have a prox."""

from typing import Any

import torch
from torch import Tensor, nn

from .._constants import tensors_of
from ._base import Prox, Step
from ._constraints import NonNegative
from ._data import GaussianData, PoissonData
from ._iterative import Iterative
from ._norms import Norm


class Sum(Iterative):
    """g_1(x) + g_2(x) + ...

    The prox is found by Dykstra's algorithm, which calls each term's prox once in each iteration.
    Constraints come last, so the result always meets the last of them.

    Args:
        terms: Each is a `Prox`.
        iterations: By default 5, with a warning if that is too few.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.Sum(prox.NonNegative(), prox.L1(1.0))(torch.tensor([-3.0, 0.5, 3.0]), 1.0)
        tensor([0., 0., 2.])
    """

    def __init__(self, *terms: Prox, iterations: int | None = None) -> None:
        super().__init__()
        if not terms or not all(isinstance(term, Prox) for term in terms):
            raise TypeError(f"Sum needs one or more torchlmc.prox.Prox, not {terms!r:.80}")
        self.terms: Any = nn.ModuleList(sorted(terms, key=lambda term: not term.is_finite))
        self.elementwise = all(term.elementwise for term in terms)
        self.is_convex = all(term.is_convex for term in terms)
        self.is_finite = all(term.is_finite for term in terms)
        self.scene_shape = next((t.scene_shape for t in terms if t.scene_shape is not None), None)
        self._set_iterations(iterations, default=5)

    def _approximate(self, x: Tensor, step: Step, iterations: int) -> Tensor:
        moves = [torch.zeros_like(x)] * len(self.terms)
        for _ in range(iterations):
            for index, term in enumerate(self.terms):
                undone = x + moves[index]
                x = term(undone, step)
                moves[index] = undone - x
        return x

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        first, *others = (term.value(x, batch_dims) for term in self.terms)
        return sum(others, first)

    def log_normaliser(self, x: Tensor) -> Tensor | None:
        # A likelihood is normalised over its data, and so apart from the prior.
        data = [term for term in self.terms if isinstance(term, GaussianData | PoissonData)]
        if any(term.log_normaliser(x) is None for term in data):
            return None
        priors = [term for term in self.terms if term not in data]
        if not any(tensor.requires_grad for term in priors for tensor in tensors_of(term)):
            return x.real.new_zeros(())
        if len(priors) == 1:
            return priors[0].log_normaliser(x)
        # Scaling x leaves the positive orthant as it is, so a norm on it is still homogeneous.
        term, *others = (term for term in priors if not isinstance(term, NonNegative))
        norm = getattr(term, "g", term)
        is_centred = not torch.as_tensor(getattr(norm, "center", 0.0)).any()
        is_homogeneous = not others and isinstance(norm, Norm) and is_centred
        return term.log_normaliser(x) if is_homogeneous else None
