"""Any linear function of torch as an operator, with its adjoint from autograd."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import _checks, _complex, _precision
from ._base import LinearOperator, batch_shape


class Function(LinearOperator):
    """A x = f(x).

    Args:
        f: A linear function of one scene, written with torch. Its result may be complex. It
            may change between calls, and gradients reach the tensors that it reads.
        shape: The shape of one scene.
        dtype: The scene's dtype, if it is complex or if f takes only one precision.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Function(lambda x: x.sum(0), (2, 3)).adjoint(torch.arange(3.0))
        tensor([[0., 1., 2.],
                [0., 1., 2.]])
    """

    # Set once f has taken a complex input. An adjoint for real scenes would then drop the imaginary
    # part.
    _takes_complex = False

    def __init__(
        self, f: Callable[[Tensor], Tensor], shape: Sequence[int], dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.f, self.shape, self.dtype = f, tuple(_checks.count("shape", n) for n in shape), dtype

    @property
    def input_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.shape

    def _scene_dtype(self, like: Tensor) -> torch.dtype:
        is_complex = self._takes_complex or (self.dtype is not None and self.dtype.is_complex)
        return like.dtype.to_complex() if is_complex else like.dtype.to_real()

    @_precision.no_autocast()
    def forward(self, x: Tensor) -> Tensor:
        batch = batch_shape("Function", x, self.shape)
        if x.is_complex():
            self._takes_complex = True
        scenes = x.reshape(-1, *self.shape)
        scenes = scenes if x.is_complex() else scenes.to(self._scene_dtype(x))
        images = torch.stack([self.f(scene) for scene in scenes])
        return images.view((*batch, *images.shape[1:]))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.fixed_adjoint(y)(y)

    @_precision.no_autocast()
    def fixed_adjoint(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """The adjoint of the current f, for data like these. Reusing it avoids calls of f."""
        with torch.inference_mode(False), torch.enable_grad():
            scene = torch.zeros(self.shape, dtype=self._scene_dtype(like), device=like.device)
            image = self.f(scene.requires_grad_())
        if not (isinstance(image, Tensor) and image.requires_grad):
            raise TypeError("f has no gradient, and so no adjoint; compute it from x with torch")

        @_precision.no_autocast()
        def adjoint(y: Tensor) -> Tensor:
            parts = _complex.restricted(y, image).reshape(-1, *image.shape).to(image.dtype)
            options = {"retain_graph": True, "create_graph": torch.is_grad_enabled()}
            scenes = [torch.autograd.grad(image, scene, part, **options)[0] for part in parts]
            return torch.stack(scenes).view((*y.shape[: y.ndim - image.ndim], *self.shape))

        return adjoint
