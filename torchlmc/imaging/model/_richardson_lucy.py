"""Richardson and Lucy's iteration, with Nesterov's momentum on the log of the scene."""

from collections.abc import Callable

from torch import Tensor

# This is in photons. Multiplicative updates could not raise a far darker pixel again.
_DARKEST = 0.01


def richardson_lucy(
    gradient: Callable[[Tensor], Tensor], scene: Tensor, weight: Tensor, steps: int
) -> Tensor:
    """From a scene in photons, with its Poisson energy's gradient and the adjoint of 1."""
    before = scene
    for step in range(steps):
        ahead = (scene / before).log_().clamp_(-1, 1).mul_(step / (step + 3)).exp_().mul_(scene)
        before, scene = (
            scene,
            (1 - gradient(ahead) / weight).clamp_(0.2, 5).mul_(ahead).clamp_min_(_DARKEST),
        )
    return scene
