"""Detecting a potential that averages over the chains, which raises their temperature."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...samplers import Sampler


def averaging(sampler: Sampler, potential: Callable[..., Tensor]) -> Iterator[str]:
    """A warning, if a scalar potential is a mean over the chains."""
    if chains := _averaged(sampler, potential):
        yield (
            f"U is one scalar, and a mean over the first axis, of length {chains}. If that axis "
            f"holds chains, each is sampled at {chains} times the temperature: return one value "
            "for each chain."
        )


@torch.enable_grad()
def _averaged(sampler: Sampler, potential: Callable[..., Tensor]) -> int:
    """The length of the parameters' first axis, if a second copy along it halves the gradients."""
    params = [p.detach().requires_grad_() for p in sampler.all_params()]
    lengths = {p.shape[:1].numel() for p in params}
    if len(lengths) > 1 or lengths == {1} or "num_data" in sampler.defaults:
        return 0
    try:
        with torch.random.fork_rng([]):
            doubled = [torch.cat((p, p.detach())) for p in params]
            once, twice = (
                torch.autograd.grad(potential(*x), params[0])[0] for x in (params, doubled)
            )
    except Exception:  # it takes no other shape, so that axis is part of the model
        return 0
    return lengths.pop() if (once - 2 * twice).norm() < 1e-3 * once.norm() else 0
