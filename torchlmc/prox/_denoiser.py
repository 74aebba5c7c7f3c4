"""A denoiser in the place of a prox: plug and play."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .. import _precision
from ._base import Prox, Step, checked, one_number


class Denoiser(Prox):
    """The prior whose score is (D(x) - x) / sigma^2 for a denoiser D, by Tweedie's formula.

    The result is x + (step / sigma^2) (D(x) - x), which is D(x) at a step of sigma^2. So `MYULA`
    with it is PnP-ULA (Laumont et al., 2022); give the sampler `smoothing=sigma**2`. It has no
    `value` and passes no gradient, so a Metropolis sampler cannot take it.

    Args:
        net: It takes (batch, channels, rows, columns), and sigma too if it has a second argument
            that is required, or is named `sigma` or, as in deepinv, `ths`. An x of three axes is a
            batch of grey images, so colour images need four axes.
        sigma: The standard deviation of the noise that it removes, in the units of x.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.Denoiser(lambda x: x / 2, sigma=0.5)(torch.ones(1, 2), 0.25)
        tensor([[0.5000, 0.5000]])
    """

    def __init__(self, net: Callable[..., Tensor], sigma: float | Tensor) -> None:
        super().__init__()
        if not callable(net):
            raise TypeError(f"net must be a module or a function, not {net!r:.80}")
        self.net = net
        self.hold_constant("sigma", one_number("sigma", sigma))

    def forward(self, x: Tensor, step: Step) -> Tensor:
        sigma, planes = self.constant_like("sigma", x), torch.atleast_2d(x).shape[-2:]
        images = x.reshape(-1, x.shape[-3] if x.ndim > 3 else 1, *planes)
        return x + checked(step) / sigma**2 * (denoised(self.net, images, sigma).view_as(x) - x)

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        raise NotImplementedError("a Denoiser has no value; use a sampler such as MYULA or SKROCK")


@torch.no_grad()
def denoised(denoiser: Callable[..., Tensor], images: Tensor, level: float) -> Tensor:
    """Denoise (batch, channels, Y, X) in the network's dtype, passing sigma if it takes it."""
    weights = denoiser.parameters() if isinstance(denoiser, nn.Module) else ()
    given = images.to(next((w.dtype for w in weights), images.dtype), copy=True)
    arguments = (given, level) if _takes_level(denoiser) else (given,)
    clean = _precision.as_caller(denoiser)(*arguments)
    if not isinstance(clean, Tensor) or clean.shape != images.shape:
        found = tuple(clean.shape) if isinstance(clean, Tensor) else type(clean).__name__
        raise ValueError(f"the denoiser must return the shape {tuple(images.shape)}, not {found}")
    return clean.to(images.dtype)


def _takes_level(denoiser: Callable[..., Tensor]) -> bool:
    function = denoiser.forward if isinstance(denoiser, nn.Module) else denoiser
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, ValueError):
        return False
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return positional and (second.default is second.empty or second.name in ("sigma", "ths"))
