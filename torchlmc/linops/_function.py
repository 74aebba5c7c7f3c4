"""Any linear function of torch as an operator, with its adjoint from autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _precision
from ._base import LinearOperator


class Function(LinearOperator):
    """A x = f(x).

    Args:
        f: A linear function of one scene, written with torch. Its result may be complex.
        shape: The scene's.
        dtype: The scene's, if it is complex.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Function(lambda x: x.sum(0), (2, 3)).adjoint(torch.arange(3.0))
        tensor([[0., 1., 2.],
                [0., 1., 2.]])
    """

    def __init__(
        self, f: Callable[[Tensor], Tensor], shape: Sequence[int], dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.f, self.shape, self.dtype = f, tuple(_checks.count("shape", n) for n in shape), dtype
        self._graphs: dict[Any, tuple[Tensor, Tensor]] = {}

    @_precision.no_autocast()
    def forward(self, x: Tensor) -> Tensor:
        images = torch.stack([self.f(scene) for scene in x.reshape(-1, *self.shape)])
        return images.view(*x.shape[: x.ndim - len(self.shape)], *images.shape[1:])

    @_precision.no_autocast()
    def adjoint(self, y: Tensor) -> Tensor:
        real = y.dtype.to_real()
        dtype = real.to_complex() if self.dtype is not None and self.dtype.is_complex else real
        if (key := (y.device, dtype)) not in self._graphs:  # a linear function has one Jacobian
            with torch.enable_grad():
                scene = torch.zeros(self.shape, dtype=dtype, device=y.device, requires_grad=True)
                image = self.f(scene)
            if not (isinstance(image, Tensor) and image.requires_grad):
                raise TypeError(
                    "f has no gradient, and so no adjoint; compute it from x with torch"
                )
            self._graphs[key] = scene, image
        scene, image = self._graphs[key]
        parts = y.reshape(-1, *image.shape).to(image.dtype)
        scenes = [torch.autograd.grad(image, scene, part, retain_graph=True)[0] for part in parts]
        return torch.stack(scenes).view(*y.shape[: y.ndim - image.ndim], *self.shape)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_graphs": {}}
