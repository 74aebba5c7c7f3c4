"""A bare `step()` on the weights of a network."""

import math
from collections.abc import Iterator

import torch
import torch_sgld
import torchvision

import torchlmc

from .timing import check_same, race, row

LR = 1e-4
OPTIMIZERS = {
    "ours": lambda params: torchlmc.SGLD(params, LR, num_data=1, seed=0),
    "`torch.optim.SGD`": lambda params: torch.optim.SGD(params, LR),
    "torch-sgld": lambda params: torch_sgld.SGLD(params, LR),
}


def with_gradients(tensors):
    params = [tensor.detach().clone().requires_grad_() for tensor in tensors]
    for p in params:
        p.grad = torch.full_like(p, 100.0)
    return params


def check(name, tensors):
    """Every optimizer has the same drift, and both samplers have the same noise."""
    params = with_gradients(tensors)
    OPTIMIZERS[name](params).step()
    moves = torch.cat([(p.detach() - t).ravel() for p, t in zip(params, tensors, strict=True)])
    noise, error = math.sqrt(2 * LR), 5 * math.sqrt(2 * LR / len(moves))
    check_same(f"the drift of {name}", abs(float(moves.mean()) + 100 * LR), error)
    check_same(f"the noise of {name}", abs(float(moves.std()) - noise * ("SGD" not in name)), error)


def rows() -> Iterator[str]:
    torch.manual_seed(0)
    models = {
        "ResNet-18": [p.detach() for p in torchvision.models.resnet18().parameters()],
        "200 tensors of 256 values": [torch.randn(256) for _ in range(200)],
    }
    for model, tensors in models.items():
        steps = [build(with_gradients(tensors)).step for build in OPTIMIZERS.values()]
        ours, *peers = race(*steps, turns=21, turn=0.15)
        for name in OPTIMIZERS:
            check(name, tensors)
        for name, peer in zip(list(OPTIMIZERS)[1:], peers, strict=True):
            note = f"{ours.median / peer.median:.2f} SGD steps" if "SGD" in name else ""
            yield row(f"`SGLD.step()`, {model}", name, peer, ours, note)
        adam = torchlmc.AdamSGHMC(with_gradients(tensors), num_data=50_000, seed=0)
        ours, peer = race(adam.step, torch.optim.AdamW(with_gradients(tensors)).step, turn=0.15)
        note = f"{ours.median / peer.median:.2f} AdamW steps"
        yield row(f"`AdamSGHMC.step()`, {model}", "`torch.optim.AdamW`", peer, ours, note)
