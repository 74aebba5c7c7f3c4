"""A sum of terms that each have a prox."""

from typing import Any

import torch
from torch import Tensor, nn

from ._base import Prox, Step
from ._constraints import NonNegative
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
        # Scaling x leaves the positive orthant as it is, so a norm on it is still homogeneous.
        terms = [term for term in self.terms if not isinstance(term, NonNegative)]
        norms = [getattr(term, "g", term) for term in terms]
        if len(terms) == 1 and isinstance(norms[0], Norm):
            center = torch.as_tensor(getattr(norms[0], "center", 0.0))
            return None if center.any() else terms[0].log_normaliser(x)
        return None
