"""The check of a potential, for `sample` and `smc`, where the user has chosen the sampler."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ... import _distributed, _fast
from ...samplers import Metropolis, Sampler
from ..models import Space
from ..running import named_params
from ._potential import find_slip
from ._probing import RandomPotential, Slip

_MOST_VALUES = 2**20


class _AllChains:
    """The sampler's chains as one vector, and the sum of their potentials."""

    def __init__(self, sampler: Sampler, potential: Callable[..., Tensor], eps: float) -> None:
        self._params, self._potential, self.eps = named_params(sampler), potential, eps
        self.parameter_eps = eps
        live = sampler.live_params()
        self.space = Space(
            {n: p for n, p in self._params.items() if any(p is q for q in live)}, None
        )

    @torch.enable_grad()
    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, grads = [], list[Tensor]()
        for row in x.detach().unbind():
            own = self.space.constrain(row.requires_grad_()[None])[0]
            params = self._params | {name: value[0] for name, value in own.items()}
            values.append(self._potential(*params.values()).to(x.dtype).sum())
            grads += torch.autograd.grad(values[-1], row)
        return torch.stack(values).detach(), torch.stack(grads)


def warn_of_slips(
    sampler: Sampler, potential: Callable[..., Tensor] | None, start: Tensor
) -> list[str]:
    """Warn of mistakes in the potential, and return the messages.

    They are not errors, because a pseudo-marginal or a surrogate U may be intended.

    Args:
        start: The potential's first value.
    """
    if potential is None or not _applies(sampler):
        return []
    is_exact = isinstance(sampler, Metropolis)
    others = "prox", "mirror", "reflect"
    is_whole = not any(group.get(key) for group in sampler.param_groups for key in others)
    is_whole &= not isinstance(sampler, Metropolis) or sampler.has_density
    try:
        with torch.random.fork_rng([start.device] if start.is_cuda else []):
            find_slip(_AllChains(sampler, potential, torch.finfo(start.dtype).eps), 1, is_whole)
    except Slip as slip:
        if is_exact or not isinstance(slip, RandomPotential):  # else a stochastic gradient
            words = f"{str(slip)[0].upper()}{str(slip)[1:]}."
            warnings.warn(words, stacklevel=4)
            return [words]
    except Exception:  # it takes only the sampler's own tensors; the run will show any real error
        pass
    return []


def _applies(sampler: Sampler) -> bool:
    """Whether to check: not with minibatches, a large network, or several ranks.

    Ranks might call the potential a different number of times.
    """
    live = sampler.live_params()
    is_plain = all(type(p) in _fast.TYPES and p.dtype in _fast.DTYPES for p in live)
    is_small = sum(p.numel() for p in live) <= _MOST_VALUES
    is_alone = _distributed.world_size() == 1
    return is_plain and is_small and is_alone and "num_data" not in sampler.defaults
