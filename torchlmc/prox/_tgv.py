"""Total generalised variation of the second order."""

import math

import torch
from torch import Tensor

from .. import _complex, _fast
from ..linops import Gradient
from ._base import Step, one_number, total
from ._iterative import Iterative
from ._norms import Norm, lengths, project_lengths

# The slope field's step, in rms differences of x, and the share of the dual steps that the first
# order takes. These gave the least error on photographs, phantoms and noise.
_FIELD_STEP, _FIRST_SHARE = 0.05, 0.15
_GRADIENT = Gradient()


class TGV(Norm, Iterative):
    """Total generalised variation (Bredies, Kunisch and Pock, 2010) of the last two axes.

        g(x) = weight times the least, over fields v, of sum |Dx - v| + ratio sum |Ev|

    E is the symmetrised gradient. A plane of any slope costs nothing, so unlike `TV` it does not
    turn ramps into stairs. The prox and the value are both found by primal-dual iteration, and the
    value is an upper bound.

    Args:
        weight: A number, or a tensor that is 1 long along the last two axes.
        ratio: The weight of the second order, over that of the first.
        iterations: By default 100, with a warning if that is too few.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> ramp = torch.arange(8.0).expand(8, 8)
        >>> print(f"{prox.TGV(1.0).value(ramp):.1f} {prox.TV(1.0).value(ramp):.1f}")
        0.0 56.0
    """

    def __init__(
        self, weight: float | Tensor, ratio: float | Tensor = 2.0, *, iterations: int | None = None
    ) -> None:
        super().__init__(weight)
        self.hold_constant("ratio", one_number("ratio", ratio))
        self._require_one_weight(-2, -1)
        self._set_iterations(iterations, default=100)

    def _growing_share(self, x: Tensor) -> float:
        return 1 - (1 + sum(side > 1 for side in x.shape[-2:])) / x.shape[-2:].numel()

    def log_normaliser(self, x: Tensor) -> Tensor | None:
        ratio = self.constant_like("ratio", x)
        return None if getattr(ratio, "requires_grad", False) else super().log_normaliser(x)

    def _approximate(self, x: Tensor, step: Step, iterations: int) -> Tensor:
        return self._solve(x, self._threshold(x, step), iterations)[0]

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        with torch.no_grad():  # The field is a minimiser, so a derivative may hold it fixed.
            field = self._solve(x, 0.0, self.iterations)[1]
        bends = lengths(_symmetrised(field, _masks(x)), -3)
        sizes = lengths(_GRADIENT(x) - field, -3) + self.constant_like("ratio", x) * bends
        terms = self.constant_like("weight", x) * sizes[..., 0, :, :].sum((-2, -1), True)
        return total(terms[..., 0, 0], batch_dims)

    def _solve(self, x: Tensor, radius: Step, iterations: int) -> tuple[Tensor, Tensor]:
        """The prox of `radius` times the unweighted TGV, and its field."""
        if x.ndim < 2:
            raise ValueError(f"x of shape {tuple(x.shape)} is not an image, which TGV needs")
        slopes, ratio = _GRADIENT(x), self.constant_like("ratio", x)
        squares = _complex.squared_moduli(slopes.detach()).mean((-3, -2, -1), True)
        field_step = _FIELD_STEP * (squares + torch.finfo(x.dtype).tiny).sqrt()
        radii = (radius + torch.zeros_like(field_step[..., 0, :, :])).unsqueeze(-3)
        # Condat and Vu's steps: D D' has a norm of 8, and so has E E'.
        first_rate = 1 / (4 * radii + field_step / _FIRST_SHARE)
        second_rate = (1 - _FIRST_SHARE) / (8 * field_step)
        # The field starts at the mean slope, which makes a plane exact.
        inside = _GRADIENT(torch.ones_like(x.real).cumsum(-1).cumsum(-2)) != 0
        field = inside * (slopes.sum((-2, -1), True) / inside.sum((-2, -1), True).clamp_min(1))
        settings = radii, field_step, first_rate, second_rate, ratio + 0 * radii
        if _fast.usable(x, *settings):
            out, table = x.new_empty(x.shape), torch.stack(settings, -1).view(-1, 5)
            arrays = (
                _fast.images(x),
                _fast.images(out),
                _fast.images(field := field.contiguous(), 3),
            )
            _fast.run("tgv.solve", x.numel() * iterations, *arrays, table, iterations)
            return out, field
        masks, ahead, y = _masks(x), field, x
        first, second = torch.zeros_like(field), torch.zeros_like(_symmetrised(field, masks))
        for _ in range(iterations):
            first = project_lengths(first + first_rate * (_GRADIENT(y) - ahead), 1.0, -3)
            second = project_lengths(second + second_rate * _symmetrised(ahead, masks), ratio, -3)
            move = field_step * (first - _symmetrised_adjoint(second))
            field, ahead = field + move, field + 2 * move
            y = x - radius * _GRADIENT.adjoint(first)
        return y, field


def _masks(x: Tensor) -> Tensor:
    """Where each second difference lies wholly inside the image, as (3, rows, columns)."""
    height, width = x.shape[-2:]
    rows, columns = (torch.arange(n, device=x.device) for n in (height, width))
    reaches = (2, 0), (0, 2), (1, 1)
    return torch.stack([(rows < height - i)[:, None] & (columns < width - j) for i, j in reaches])


def _symmetrised(field: Tensor, masks: Tensor) -> Tensor:
    """E v as three components, whose length is the Frobenius norm of the symmetric matrix."""
    down, mixed, other, across = _GRADIENT(field).flatten(-4, -3).unbind(-3)
    return masks * torch.stack((down, across, (mixed + other) / math.sqrt(2)), -3)


def _symmetrised_adjoint(second: Tensor) -> Tensor:
    """For components that are zero outside their masks."""
    down, across, mixed = second.unbind(-3)
    mixed = mixed / math.sqrt(2)
    return _GRADIENT.adjoint(torch.stack((down, mixed, mixed, across), -3).unflatten(-3, (2, 2)))
