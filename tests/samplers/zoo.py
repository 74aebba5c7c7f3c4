"""Every sampler, built so that it fits any parameters."""

from functools import partial

import pytest
import torch

import torchlmc as lmc
from torchlmc import geometry, linops, prox


class DMALA(lmc.DMALA):
    """It rounds its parameters to 0 or 1, and takes a step that is long enough to flip them."""

    def __init__(self, params, lr, **settings):
        super().__init__(params, lr and 40 * lr, **settings)

    def check_group(self, group):
        for p in group["params"]:
            p.data.copy_(p.data > 0)
        super().check_group(group)


L1, MIRROR = prox.L1(0.05), geometry.HyperbolicEntropy(1.5)
SMOOTHED = {"prox": L1, "smoothing": 0.3}
SAMPLERS = {
    "ULA": lmc.ULA,
    "KLMC": partial(lmc.KLMC, friction=1.0),
    "MCLMC": partial(lmc.MCLMC, length=1.0),
    "PULA": partial(lmc.PULA, preconditioner=[0.7]),
    "IHPULA": lmc.IHPULA,
    "MLA": partial(lmc.MLA, mirror=MIRROR),
    "MYULA": partial(lmc.MYULA, **SMOOTHED),
    "ProxULA": partial(lmc.ProxULA, prox=L1),
    "PGLD": partial(lmc.PGLD, prox=L1),
    "PPULA": partial(lmc.PPULA, preconditioner=[0.7], metric=[1.2], **SMOOTHED),
    "FBULA": partial(lmc.FBULA, **SMOOTHED),
    "BMUMLA": partial(lmc.BMUMLA, mirror=MIRROR, envelope_mirror=MIRROR, **SMOOTHED),
    "ULPDA": partial(
        lmc.ULPDA, data_prox=prox.ElasticNet(0, 0.1), prox=L1, operator=linops.Gradient(1)
    ),
    "SKROCK": partial(lmc.SKROCK, stages=3),
    "ZigZag": lmc.ZigZag,
    "BouncyParticle": lmc.BouncyParticle,
    "IMLA": partial(lmc.IMLA, prox=L1),
    "SplitGibbs": partial(
        lmc.SplitGibbs, data_prox=prox.GaussianData(0.0, 3.0), coupling=0.3, **SMOOTHED
    ),
    "MALA": lmc.MALA,
    "MYMALA": partial(lmc.MYMALA, **SMOOTHED),
    "ProxMALA": partial(lmc.ProxMALA, prox=L1),
    "HMC": partial(lmc.HMC, steps=2, jitter=0.3),
    "NUTS": partial(lmc.NUTS, max_depth=3),
    "MMALA": lmc.MMALA,
    "PCNL": partial(lmc.PCNL, covariance=[0.7]),
    "DMALA": DMALA,
    "SGNHT": partial(lmc.SGNHT, num_data=10, rate=0.05),
    "ContourSGLD": partial(lmc.ContourSGLD, num_data=10, weight_decay=0.01),
    "SGLD": partial(lmc.SGLD, num_data=10, weight_decay=0.01),
    "PSGLD": partial(lmc.PSGLD, num_data=10, eps=0.1),
    "SGHMC": partial(lmc.SGHMC, num_data=10),
    "AdamSGHMC": partial(lmc.AdamSGHMC, num_data=10, temperature=1.0, eps=0.1),
    "SPGLD": partial(lmc.SPGLD, num_data=10, prox=L1),
    "SSGLD": partial(lmc.SSGLD, num_data=10, prox=L1),
}
METROPOLIS = ["MALA", "MYMALA", "ProxMALA", "HMC", "NUTS", "MMALA", "PCNL", "DMALA"]
SECOND_ORDER = ["IHPULA", "FBULA", "MMALA"]
BARE = [n for n in SAMPLERS if n not in (*METROPOLIS, *SECOND_ORDER, "SKROCK", "ContourSGLD")]
STOCHASTIC = [
    name for name, kind in SAMPLERS.items() if "num_data" in getattr(kind, "keywords", ())
]
GRADIENT_FREE = ["ProxULA", "ProxMALA", "ULPDA", "IMLA", "SplitGibbs"]


def over(names=SAMPLERS, without=()):
    return pytest.mark.parametrize("name", [name for name in names if name not in without])


def build(name, params, lr=0.01, seed=1, **settings):
    return SAMPLERS[name](params, lr, seed=seed, **settings)


def long_step(name):
    """Long enough for a Metropolis sampler to reject some proposals."""
    return 0.3 if name in METROPOLIS else 0.03


def model(dtype=torch.float32, device="cpu"):
    """The same small network on every call."""
    layers = torch.nn.Linear(3, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1)
    network = torch.nn.Sequential(*layers)
    torch.nn.utils.vector_to_parameters(torch.arange(11.0).sin(), network.parameters())
    for p in network.parameters():
        p.data = p.data.clone()
    return network.to(device, dtype)


def loss(network, rows=slice(None)):
    inputs = torch.arange(24.0).cos().view(8, 3).to(next(network.parameters()))[rows]
    return (network(inputs)[:, 0] - inputs[:, 0]).square().mean()


def advance(sampler, network, steps=3):
    for _ in range(steps):
        sampler.step(lambda: loss(network))
    return weights(network)


def weights(network):
    return torch.cat([p.detach().flatten() for p in network.parameters()])
