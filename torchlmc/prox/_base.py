"""The base class of proximal operators, and the Moreau envelope."""

from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks, _complex
from .._constants import ConstantsModule

Step = float | Tensor


def total(values: Tensor, batch_dims: int) -> Tensor:
    """Sum over all but the first `batch_dims` axes."""
    if not 0 <= batch_dims <= values.ndim:
        raise ValueError(
            f"batch_dims={batch_dims} does not fit: this term leaves {values.ndim} batch axes"
        )
    return values if batch_dims == values.ndim else values.flatten(batch_dims).sum(-1)


def checked(step: Step) -> Step:
    """Refuse a negative step. A tensor is not checked, to avoid a device synchronisation."""
    return step if isinstance(step, Tensor) else _checks.positive("step", step, or_zero=True)


def one_number(name: str, value: Any) -> Any:
    """A positive number as a float. A tensor whose value may change is returned as it is."""
    if isinstance(value := _checks.positive(name, value), Tensor) and value.numel() != 1:
        raise ValueError(f"{name} must be one number, but has shape {tuple(value.shape)}")
    is_followed = isinstance(value, nn.Parameter) or getattr(value, "requires_grad", False)
    return value if is_followed else float(value)


def aligned(step: Step, x: Tensor, other: Tensor) -> Step:
    """A step for each chain of x, in a form that broadcasts against `other`, such as A x."""
    if not isinstance(step, Tensor) or not step.ndim:
        return step
    if step.ndim != x.ndim or step.numel() != len(step):
        raise ValueError(
            f"this prox couples entries, so its step must be a number or one for each chain, not "
            f"of shape {tuple(step.shape)} beside x of shape {tuple(x.shape)}"
        )
    return step.reshape(-1, *[1] * (other.ndim - 1))


class Prox(ConstantsModule):
    """A function g, usually convex, with its proximal operator.

    A subclass writes `forward` and `value`. `step` is a number, or a tensor that broadcasts
    against x, such as one step per chain. A result depends on the arguments alone.

    If a weight is a `Parameter`, or a tensor that requires a gradient, each call reads its current
    value and passes gradients back to it. Any other tensor is copied.

    Attributes:
        elementwise: Whether g is the same function of every entry, summed. Only then can it act
            on the shards of a parameter.
        is_convex: If not, its prox is unique only at short steps, and it has no `conjugate`.
        is_finite: Whether g is finite everywhere, which a constraint is not.
        scene_shape: The shape of one chain's x, if the term's data fix it.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> class Square(prox.Prox):
        ...     def forward(self, x, step):
        ...         return x / (1 + step)
        ...     def value(self, x, batch_dims=0):
        ...         return x.square().flatten(batch_dims).sum(-1) / 2
        >>> Square().envelope(torch.tensor([2.0]), 1.0)
        tensor(1.)
    """

    elementwise = False
    is_convex = True
    is_finite = True
    scene_shape: tuple[int, ...] | None = None

    def forward(self, x: Tensor, step: Step) -> Tensor:
        """The y that minimises g(y) + |y - x|^2 / (2 step)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x, step)")

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        """g(x), summed over all but the first `batch_dims` axes; 0 or inf for a constraint."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x, batch_dims=0)")

    def conjugate(self, u: Tensor, step: Step) -> Tensor:
        """The prox of step times the convex conjugate of g, by Moreau's identity."""
        if not self.is_convex:
            raise ValueError(
                f"{type(self).__name__} is not convex, so a primal-dual method cannot take it; "
                "use MYULA, on the values themselves or on an orthogonal transform of them"
            )
        return u - step * self(u / step, 1 / step)

    def envelope(self, x: Tensor, step: Step, batch_dims: int = 0) -> Tensor:
        """The Moreau envelope, min over y of g(y) + |y - x|^2 / (2 step). It is differentiable."""
        if not isinstance(step, Tensor):
            _checks.positive("step", step)
        held = (*self.named_parameters(), *self.named_buffers())
        if any(tensor.requires_grad and not name.endswith("weight") for name, tensor in held):
            # A centre or a bound moves a kink, and a minimiser that lies on the kink moves with it.
            distance = _complex.squared_moduli(x - (nearest := self(x, step)))
        else:
            with torch.no_grad():
                nearest = self(x, step).detach()
            distance = _SquaredDistance.apply(x, nearest, self, step)
        return self.value(nearest, batch_dims) + total(distance / (2 * step), batch_dims)

    def log_normaliser(self, x: Tensor) -> Tensor | None:
        """The log of the integral of exp(-g) over all of x, up to a constant; `None` if unknown.

        For a homogeneous term it is a known function of the weight, which `empirical_bayes` needs.
        """
        return None

    def subgradient(self, x: Tensor) -> Tensor:
        """An element of the subdifferential of g at x, by differentiating `value`."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self.value(x)
        if not value.requires_grad:
            raise ValueError(
                f"{type(self).__name__} has no subgradient to follow; "
                "use a sampler that takes its prox, such as SPGLD"
            )
        return torch.autograd.grad(value, x)[0]


class _SquaredDistance(torch.autograd.Function):
    """(x - nearest)^2. Its derivative holds `nearest` fixed, since that is a minimiser."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, nearest: Tensor, prox: Prox, step: Step) -> Tensor:
        return _complex.squared_moduli(x - nearest)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, nearest, ctx.prox, ctx.step = inputs
        ctx.save_for_backward(x, nearest)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        x, nearest = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative does see the minimiser move
            nearest = ctx.prox(x, ctx.step)
        return 2 * grad * (x - nearest), None, None, None


class MoreauEnvelope(nn.Module):
    """The smooth function `prox.envelope(x, smoothing)`, to be added to a potential.

    Args:
        prox: The nonsmooth term g, as a `prox.Prox`.
        smoothing: The paper's lambda. Smaller is closer to g.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.MoreauEnvelope(prox.L1(), 1.0)(torch.tensor([0.5, 3.0]))  # Huber's function
        tensor(2.6250)
    """

    def __init__(self, prox: Prox, smoothing: float) -> None:
        super().__init__()
        self.prox = prox
        self.smoothing = _checks.positive("smoothing", smoothing)

    def forward(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        """The envelope at x, summed over all but the first `batch_dims` axes."""
        return self.prox.envelope(x, self.smoothing, batch_dims)
