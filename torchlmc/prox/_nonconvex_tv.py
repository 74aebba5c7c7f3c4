"""The paper's two non-convex forms of total variation, each split in two."""

import torch
from torch import Tensor, nn

from .. import _complex
from .._constants import ConstantsModule
from ..linops import Gradient
from ._base import one_number, total
from ._tv import TV, add_huber_gradient


class _Concave(ConstantsModule):
    """Minus the weight times a smoothed isotropic TV, whose smoothing is gamma."""

    def __init__(self, weight: float | Tensor, gamma: float | Tensor) -> None:
        super().__init__()
        self.hold_constant("weight", weight)
        self.hold_constant("gamma", one_number("gamma", gamma))

    def forward(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        """Its value, summed over all but the first `batch_dims` axes."""
        smoothed = self._smoothed(x, self.constant_like("gamma", x))[..., None, None]
        return -total((self.constant_like("weight", x) * smoothed)[..., 0, 0], batch_dims)

    def _smoothed(self, x: Tensor, gamma: float | Tensor) -> Tensor:
        """The smoothed TV of each image, without the weight."""
        raise NotImplementedError

    def add_gradient(self, out: Tensor, x: Tensor, scale: float = 1.0) -> Tensor:
        """Add `scale` times its gradient to `out`, without autograd. Its settings are numbers."""
        raise NotImplementedError


class _Huber(_Concave):
    def _smoothed(self, x: Tensor, gamma: float | Tensor) -> Tensor:
        squares = _complex.squared_moduli(Gradient()(x)).sum(-3)
        sizes = squares.clamp_min(gamma**2).sqrt()
        return (squares.clamp_max(gamma**2) / (2 * gamma) + (sizes - gamma)).sum((-2, -1))

    def add_gradient(self, out: Tensor, x: Tensor, scale: float = 1.0) -> Tensor:
        weight, gamma = (float(self.constant_like(name, x)) for name in ("weight", "gamma"))
        return add_huber_gradient(out, x, -scale * weight, gamma)


class _Envelope(_Concave):
    def __init__(self, weight: float | Tensor, gamma: float | Tensor, unit: TV) -> None:
        super().__init__(weight, gamma)
        self.unit = unit

    def _smoothed(self, x: Tensor, gamma: float | Tensor) -> Tensor:
        return self.unit.envelope(x, gamma, x.ndim - 2)

    @torch.no_grad()
    def add_gradient(self, out: Tensor, x: Tensor, scale: float = 1.0) -> Tensor:
        weight, gamma = (float(self.constant_like(name, x)) for name in ("weight", "gamma"))
        return out.add_(self.unit(x, gamma).sub_(x), alpha=scale * weight / gamma)


class _Split(nn.Module):
    convex: TV
    concave: _Concave

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        """The value of the whole prior, summed over all but the first `batch_dims` axes."""
        return self.convex.value(x, batch_dims) + self.concave(x, batch_dims)


class MCTV(_Split):
    """Minimax-concave TV (section 6.4 of the paper): weight times (TV - Huber's function of |Dx|).

    It stops growing at differences of gamma, so it keeps the height of an edge.

    Args:
        weight: The paper's tau.
        gamma: The width of Huber's function.
        isotropic: `False` makes the convex part the anisotropic TV.

    Attributes:
        convex: The `TV`, to pass as a sampler's prox.
        concave: A smooth term to add to the potential, as `concave(x, batch_dims=0)`.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prior, edge = prox.MCTV(1.0, gamma=2.0), torch.tensor([[0.0, 50.0]])
        >>> prior.convex.value(edge) + prior.concave(edge)
        tensor(1.)
    """

    def __init__(
        self, weight: float | Tensor, gamma: float | Tensor, *, isotropic: bool = True
    ) -> None:
        super().__init__()
        self.convex, self.concave = TV(weight, isotropic=isotropic), _Huber(weight, gamma)


class METV(_Split):
    """Moreau-envelope TV (section 6.4 of the paper): weight times (TV - its Moreau envelope).

    Args:
        weight: The paper's tau.
        gamma: The smoothing of the envelope.
        isotropic: `False` makes the convex part the anisotropic TV.
        iterations: The number of iterations for the prox inside the envelope, whose step, gamma, is
            large. The paper used 20.

    Attributes:
        convex, concave: As for `MCTV`.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prior, edge = prox.METV(1.0, gamma=2.0), torch.tensor([[0.0, 50.0]])
        >>> prior.convex.value(edge) + prior.concave(edge)
        tensor(2.)
    """

    def __init__(
        self,
        weight: float | Tensor,
        gamma: float | Tensor,
        *,
        isotropic: bool = True,
        iterations: int = 100,
    ) -> None:
        super().__init__()
        self.convex = TV(weight, isotropic=isotropic)
        self.concave = _Envelope(weight, gamma, TV(1.0, iterations))
