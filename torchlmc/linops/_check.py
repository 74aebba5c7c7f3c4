"""Whether an operator is linear and has the right adjoint, by a few seeded probes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _complex
from ._base import LinearOperator, seeded_normals

Map = Callable[[Tensor], Tensor]


def _share(difference: Tensor, *wholes: Tensor) -> float:
    return float(difference.norm() / max(whole.norm() for whole in wholes).clamp_min(1e-30))


@torch.no_grad()
def nonlinearity(forward: Map, like: Tensor) -> float:
    """The relative difference of A(a - 2 b) and A a - 2 A b, for scenes like this one."""
    a, b = seeded_normals(like, 2)
    whole, parts = forward(a - 2 * b), forward(a) - 2 * forward(b)
    return _share(whole - parts, parts) if parts.any() else 0.0


@torch.no_grad()
def adjoint_error(forward: Map, adjoint: Map, like: Tensor) -> float:
    """The relative difference of <A x, y> and <x, A'y>, for x and y that make both large."""
    (first,) = seeded_normals(like, 1)
    image = forward(first)
    scene = _complex.restricted(adjoint(image), first)
    pairs = (
        (_complex.inner(image, image), _complex.inner(first, scene)),
        (_complex.inner(forward(scene), image), _complex.inner(scene, scene)),
    )
    return max(_share(a - b, a, b) for a, b in pairs)


@torch.no_grad()
def check(
    operator: LinearOperator, shape: Sequence[int], *, dtype: Any = None, device: Any = None
) -> None:
    """Raise unless an operator is linear and its adjoint is right, to rounding.

    Args:
        operator: A `LinearOperator`.
        shape: The shape of one input.
        dtype, device: The dtype and device of an input; by default, those of the operator's own
            tensors. The scene is complex if the adjoint's result is.

    Raises:
        ValueError: It names the property that fails, and by how much.

    Example:
        >>> from torchlmc import linops
        >>> linops.check(linops.Fourier() @ linops.Wavelet("db2", 2).T, (16, 16))
    """
    if not isinstance(operator, LinearOperator):
        raise TypeError(f"operator must be a linops.LinearOperator, not {operator!r:.80}")
    name = type(operator).__name__.lstrip("_")
    (x,) = seeded_normals(operator._empty_scene(shape).to(device, dtype), 1)
    allowed = 3 * torch.finfo(x.dtype).eps ** 0.5
    if not (image := operator(x)).isfinite().all():
        raise ValueError(f"{name} gives values that are not finite for a finite input")
    y = seeded_normals(image, 3)[-1]
    if (back := operator.adjoint(y)).shape != x.shape:
        raise ValueError(f"{name}'s adjoint has the shape {tuple(back.shape)}, not {tuple(shape)}")
    x = x.to(back.dtype) if back.is_complex() and dtype is None else x
    for what, function, like in ((name, operator, x), (f"{name}'s adjoint", operator.adjoint, y)):
        if not (error := nonlinearity(function, like)) <= allowed:
            raise ValueError(
                f"{what} is not linear: it is {100 * error:.2g}% off on a sum of two inputs. Take "
                "any offset, clipping, magnitude or noise out of it"
            )
    # A fault in a few pixels, as at a boundary, shows only on data that are independent of x.
    image = operator(x := seeded_normals(x, 1)[0])
    gap = _complex.inner(image, y) - _complex.inner(x, back)
    error = max(adjoint_error(operator, operator.adjoint, x), _share(gap, image, back))
    if not error <= allowed:
        raise ValueError(
            f"{name}'s adjoint is wrong: <A x, y> and <x, adjoint(y)> differ by "
            f"{100 * error:.2g}%. It must be the conjugate transpose, not the inverse; "
            "linops.Function makes one from the forward map alone"
        )
