"""What each of two ranks runs for `test_distributed`. It saves its findings in a folder."""

import sys
from pathlib import Path

import torch
from torch import distributed
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer

import torchlmc as lmc
from tests.helpers import sample, skewed
from tests.samplers import zoo


def outcome(act):
    try:
        return act()
    except (ValueError, RuntimeError) as error:
        return str(error)


def replicated(name, rank):
    net = zoo.model()
    wrapped = torch.nn.parallel.DistributedDataParallel(net)
    sampler = zoo.build(name, wrapped.parameters(), zoo.long_step(name))
    for _ in range(12):
        sampler.step(lambda: zoo.loss(wrapped, slice(4 * rank, 4 * rank + 4)))
    return zoo.weights(net)


def sharded(name):
    layer = torch.nn.Linear(100, 100, bias=False)
    torch.nn.init.zeros_(layer.weight)
    fully_shard(layer, mesh=distributed.init_device_mesh("cpu", (2,)))
    sampler = zoo.build(name, layer.parameters())
    sampler.step(lambda: layer(torch.zeros(1, 100)).sum())
    return layer.weight.detach().to_local().clone()


def under_zero(name):
    params = [torch.zeros(3000, requires_grad=True) for _ in range(2)]
    sampler = ZeroRedundancyOptimizer(params, zoo.SAMPLERS[name], lr=0.1, seed=0)
    sum(p.square().sum() for p in params).backward()
    sampler.step()
    return torch.stack(params).detach()


def chains(seed, **options):
    x = torch.zeros(2, 2, requires_grad=True)
    found = sample(lmc.MALA([x], 0.4, seed=seed), skewed, 50, **options)[x]
    return {"mean": found.mean, "std": found.std, "rhat": found.rhat, "stored": found.stored}


def inferred():
    return lmc.infer(skewed, {"x": torch.zeros(2)}, chains=8, progress=False)["x"].draws


def network():
    x, model = torch.linspace(-1, 1, 20)[:, None], torch.nn.Linear(1, 1)
    options = {"chains": 3, "steps": 100, "progress": False}
    return lmc.sample_network(model, torch.nn.functional.mse_loss, x, x, **options).outputs(x)


def tempered(rank):
    torch.manual_seed(rank)
    x = torch.randn(300, 2, requires_grad=True)
    run = lmc.smc(
        lmc.MALA([x], 0.1, seed=rank), skewed, lambda x: x.square().sum(1) / 2, progress=False
    )
    return run[x].draws, run.log_evidence, run.log_evidence_error


if __name__ == "__main__":
    distributed.init_process_group("gloo")
    rank = distributed.get_rank()
    findings = {
        "ddp": {name: outcome(lambda n=name: replicated(n, rank)) for name in zoo.SAMPLERS},
        "fsdp": {name: outcome(lambda n=name: sharded(n)) for name in zoo.SAMPLERS},
        "zero": {name: outcome(lambda n=name: under_zero(n)) for name in ("SGHMC", "MALA")},
        "infer": inferred(),
        "smc": tempered(rank),
        "network": network(),
        "no seed": outcome(lambda: chains(None)),
        "one seed": outcome(lambda: chains(5)),
        "alone": chains(rank, across_ranks=False),
        "pooled": chains(rank),
        "streamed": chains(rank, keep_draws=False),
    }
    torch.save(findings, Path(sys.argv[1], f"{rank}.pt"))
    distributed.destroy_process_group()
